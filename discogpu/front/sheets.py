"""A user's file as rows of cells, whatever its format, encoding and delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from discogpu.inputs.arguments import nearest
from discogpu.inputs.warn import warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[tuple[int, list[Any]]]
    """Each row's number as the user sees it, and its cells."""
    delimiter: str | None = None
    categorical: frozenset[str] = frozenset()
    """The columns that the file itself declares to be labels."""

    def place(self, number: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {number} of {self.name}"


def read_sheets(
    path: Path, sheet: str | None, encoding: str | None, delimiter: str | None
) -> list[Sheet]:
    """The sheets of a workbook, or the one table of another file. The content tells the format."""
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path.name, content, sheet)
    if content.startswith(b"PAR1"):
        return [_parquet(path.name, content)]
    if content.startswith(b"\x93NUMPY"):
        raise ValueError(f"{path.name} is an array. Give a table of labels, and it as --response.")
    return [_delimited(path.name, _decoded(path.name, content, encoding), delimiter)]


def _workbook(name: str, content: bytes, wanted: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"{name} has no sheet {wanted!r}. {nearest(wanted, book.sheet_names)}")
        return [
            Sheet(
                f"{name}, sheet {title!r}",
                list(enumerate(book.get_sheet_by_name(title).to_python(skip_empty_area=False), 1)),
            )
            for title in ([wanted] if wanted else book.sheet_names)
        ]
    except CalamineError as error:
        raise ValueError(f"{name} cannot be read as a workbook: {error}.") from None


def _parquet(name: str, content: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} cannot be read as Parquet: {error}") from None
    labels = frozenset(f.name for f in table.schema if pa.types.is_dictionary(f.type))
    rows = map(list, zip(*(column.to_pylist() for column in table.columns), strict=True))
    return Sheet(name, [(0, table.column_names), *enumerate(rows, 1)], categorical=labels)


def _decoded(name: str, content: bytes, encoding: str | None) -> str:
    stated = encoding or next((codec for mark, codec in MARKS if content.startswith(mark)), None)
    if stated is None and content[:400].count(0) > len(content[:400]) // 5:
        stated = (
            "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
        )
    try:
        text = content.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try one like cp1252.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if stated is not None:
            raise ValueError(f"Line {line} of {name} is not {stated}. Give --encoding.") from None
        text = content.decode("cp1252", errors="backslashreplace")
        if "\0" not in text:
            warn(
                f"{name} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
                "If names look wrong, give --encoding."
            )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text[: text.index("\0")].count("\n") + 1
        raise ValueError(f"{name} is not CSV, TSV, xlsx or Parquet: line {line} has a NUL byte.")
    return text


def _delimited(name: str, text: str, delimiter: str | None) -> Sheet:
    def rows_by(delimiter: str, text: str) -> list[tuple[int, list[Any]]]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            return [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ValueError(f"Line {reader.line_num} of {name} is not CSV: {error}.") from None

    def fit(delimiter: str) -> tuple[int, bool]:
        """How many of the first rows it cuts into the same number of cells."""
        widths = Counter(len(row) for _, row in rows_by(delimiter, text[:100_000]) if len(row) > 1)
        return max(widths.values(), default=0), delimiter != ","  # a comma may be a decimal mark

    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel writes it
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter or max("\t;,|", key=fit)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
    return Sheet(name, rows_by(delimiter, text), delimiter)
