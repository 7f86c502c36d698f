"""Text files. pyarrow parses each regular stretch, and Python's csv those that are ragged."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from discogpu.cli.reading.blocks import TOP, Block, Row, Sheet, block_of_columns

STRETCH = 2**21
"""Bytes that are parsed at a time, or more where rows are long."""


def readings(name: str, content: bytes, delimiter: str | None) -> list[Sheet]:
    """The file under each delimiter that it may have, the likeliest first."""
    start, content = 0, _with_a_header(content)
    if hint := re.match(rb'"?sep=(.)"?(?=[\r\n])', content):  # as Excel writes it
        delimiter, start = delimiter or hint[1].decode(), hint.end()
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")

    def reading(delimiter: str) -> Sheet:
        stream, top, ends = io.BytesIO(content), [], []
        stream.seek(start)
        with suppress(csv.Error):  # `_rows` explains it, if this is the delimiter
            for number, lines, row in islice(_records(stream, delimiter, 0), TOP):
                top.append((number, row))
                ends.append((stream.tell(), number + len(lines) - 1))
                if len(top) >= 5 and stream.tell() > 2**19:  # rows are very long
                    break
        quoted = re.search(rb'\n"\d+"', content[: ends[-1][0] if ends else 0])
        return Sheet(
            name, top, partial(_blocks, content, ends), delimiter, quoted_counters=bool(quoted)
        )

    def fit(sheet: Sheet) -> tuple[int, bool]:
        """How many of the first rows it cuts into the same number of cells."""
        widths = Counter(len(row) for _, row in sheet.top if len(row) > 1)
        return max(widths.values(), default=0), sheet.delimiter != ","  # may be a decimal mark

    head = content[: 2**20]
    if delimiter and delimiter.encode() in head:  # else it was meant for another file of this run
        return [reading(delimiter)]
    candidates = [reading(each) for each in "\t;,|" if each.encode() in head] or [reading("\t")]
    candidates.sort(key=fit, reverse=True)
    if b" " in head and fit(spaced := reading(" "))[0] > 0.7 * sum(bool(r) for _, r in spaced.top):
        between_quotes = re.search(rb'[^\t;,|]" "[^\t;,|]', head)
        candidates.insert(0 if between_quotes else len(candidates), spaced)
    return candidates


def _with_a_header(content: bytes) -> bytes:
    """PHYLIP's distances, as mothur writes them, are a table with a count for a header."""
    count = re.match(rb"\s*(\d+)[ \t\r]*\n", content)
    if not count or content.count(b"\n", count.end()) - int(count[1]) not in range(-1, 3):
        return content
    rows = [line.split() for line in content[count.end() :].splitlines() if line.strip()]
    if not rows or len(rows[-1]) not in (len(rows), len(rows) + 1):
        return content
    return b"\n".join(map(b"\t".join, [[b"", *(row[0] for row in rows)], *rows]))


def _records(
    stream: io.BytesIO, delimiter: str, before: int
) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each record's first line number, its lines and its cells."""
    lines: list[str] = []

    def noted() -> Iterator[str]:
        for line in stream:
            lines.append(line.decode())
            yield lines[-1]

    for row in csv.reader(noted(), delimiter=delimiter, skipinitialspace=True):
        yield before + 1, lines, row
        before += len(lines)
        lines = []


def _blocks(
    content: bytes, ends: list[tuple[int, int]], sheet: Sheet, header: int, width: int
) -> Iterator[Block]:
    (start, line), stream = ends[header], io.BytesIO(content)
    while start < len(content):
        stop = content.find(b"\n", start + min(8 * STRETCH, max(STRETCH, 2000 * width))) + 1
        stop = stop or len(content)
        if block := _regular(content[start:stop], str(sheet.delimiter), width, line):
            start, line = stop, line + len(block.numbers)
        else:
            stream.seek(start)
            rows, line = _rows(sheet, stream, stop, width, line)
            start, block = stream.tell(), sheet.block_of(rows, width)
        yield block


def _regular(text: bytes, delimiter: str, width: int, before: int) -> Block | None:
    """The block, if each line is one row of that width, with no padding before a quote."""
    odd_quotes = b'"' in text and (text.count(b'"') % 2 or b' "' in text)
    if delimiter == " " or not delimiter.isascii() or odd_quotes:
        return None
    names, count = list(map(str, range(width))), text.count(b"\n", 0, -1) + 1
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=len(text) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    columns = [chunk for column in table.columns for chunk in column.chunks]
    if len(columns) > width:  # the last line had no line feed
        columns = [column.combine_chunks() for column in table.columns]
    return block_of_columns(np.arange(before + 1, before + count + 1), columns)


def _rows(
    sheet: Sheet, stream: io.BytesIO, stop: int, width: int, line: int
) -> tuple[list[Row], int]:
    """The rows up to the first that ends at or after `stop`, and the number of its last line."""
    rows, delimiter = [], str(sheet.delimiter)
    with suppress(csv.Error):  # a cell that never ends
        for number, lines, row in _records(stream, delimiter, line):
            if len(lines) > 1 and _swallows_rows(lines, delimiter, width):
                break
            rows.append((number, row))
            line += len(lines)
            if stream.tell() >= stop:
                return rows, line
    raise ValueError(
        f"A quote opens in {sheet.place(line + 1)} and takes in the rows below it. "
        "Close it, or remove it."
    )


def _swallows_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell of several lines is left open, or holds what looks like rows of the table."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    cut = (line.split(delimiter) for line in lines)
    number = re.compile(r"\s*-?[\d.,]+\s*")
    return sum(len(cells) == width and any(map(number.fullmatch, cells)) for cells in cut) > 1
