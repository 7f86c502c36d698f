"""Finding the table in a sheet: its header, and the rows that are data."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from discogpu.backend.base import Integers
from discogpu.cli.reading.blocks import Block, Sheet, marks, tidy, trimmed
from discogpu.diagnostics.patterns import ID_LIKE, UNNAMED
from discogpu.messages import InputWarning, nearest, warn

SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|mittelwert):?", re.I)
BESIDE_A_SUMMARY = re.compile(
    r"(median|s\.?[de]\.?m?|st(an)?d.*|var(iance)?|min(imum)?|max(imum)?|n|count|cv):?", re.I
)


@dataclass(frozen=True)
class Grid:
    """The header and the data rows of one table."""

    sheet: Sheet
    names: list[str]
    blocks: list[Block]

    @cached_property
    def numbers(self) -> Integers:
        return np.concatenate([block.numbers for block in self.blocks])

    @cached_property
    def _positions(self) -> dict[str, int | None]:
        counts = Counter(self.names)
        return {name: at if counts[name] == 1 else None for at, name in enumerate(self.names)}

    def position(self, name: str) -> int:
        if (at := self._positions[name]) is None:
            raise ValueError(f"{self.sheet.name} has several columns named {name!r}. Rename them.")
        return at

    def text(self, at: int) -> pa.Array:
        return pa.concat_arrays([block.columns([at]).text for block in self.blocks])

    def place(self, row: int) -> str:
        return self.sheet.place(self.numbers[row])

    def rows(self, wanted: Integers) -> Grid:
        """The grid with only those rows, in that order."""
        columns = [self.text(at).take(wanted) for at in range(len(self.names))]
        typed = np.hstack([block.typed for block in self.blocks])[:, wanted]
        return replace(self, blocks=[Block(self.numbers[wanted], pa.concat_arrays(columns), typed)])


def find_grid(sheets: Sequence[Sheet], wanted: Sequence[str], flag: str = "--sheet") -> Grid:
    """The table under the first row that names all `wanted` columns. `flag` picks a sheet."""
    candidates = [(sheet, at) for sheet in sheets if (at := _header(sheet, wanted)) is not None]
    if not candidates:
        raise _no_such_column(sheets, wanted)
    visible = [(sheet, at) for sheet, at in candidates if not sheet.hidden] or candidates[:1]
    tables = [(sheet, at) for sheet, at in visible if wanted or _filled(sheet, at) > 1] or visible
    sheet, at = tables[0]
    if sheet.hidden:
        warn(InputWarning(f"Only a hidden sheet has these columns, so {sheet.name} was read."))
    if len({sheet.name for sheet, _ in tables}) > 1:
        several = f"Several sheets have these columns, and {sheet.name} was read. See {flag}."
        warn(InputWarning(several))
    header = list(map(tidy, sheet.top[at][1]))
    if sheet.top[at + 1 :] and sheet.top[at + 1][1][:1] == ["#q2:types"]:  # as QIIME 2 declares
        at += 1
        kinds = zip(_as_asked(header, wanted), map(tidy, sheet.top[at][1]), strict=False)
        declared = frozenset(name for name, kind in kinds if kind.lower() != "numeric" and kind)
        sheet = replace(sheet, categorical=declared)
    header = ["", *header] if _has_row_names(sheet, at, header) else header

    blocks = [_data_rows(sheet, block, header) for block in sheet.below(sheet, at, len(header))]
    blocks = _without_footnotes(sheet, [block for block in blocks if len(block.numbers)])
    if not blocks:
        raise ValueError(f"{sheet.name} has no rows below its header.")
    pa.default_memory_pool().release_unused()
    released = replace(sheet, top=[], below=lambda *_: iter(()))  # and with it the file's bytes
    grid = Grid(released, _as_asked(header, wanted), blocks)
    _refuse_summary(grid)
    return grid


def are_numbers(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", cell) for cell in cells)


def without_a_header(sheets: Sequence[Sheet], read: Grid) -> Grid:
    """The same table, with what was `read` as its header as its first row."""
    key = read.sheet.name, read.sheet.delimiter
    sheet = next(sheet for sheet in sheets if (sheet.name, sheet.delimiter) == key)
    at, width = _header(sheet, []) or 0, len(read.names)
    names = [f"column {k + 1}" for k in range(width)]
    blocks = [sheet.block_of([sheet.top[at]], width), *sheet.below(sheet, at, width)]
    blocks = [_data_rows(sheet, block, names) for block in blocks]
    return replace(read, names=names, blocks=[block for block in blocks if len(block.numbers)])


def _as_asked(header: list[str], wanted: Sequence[str]) -> list[str]:
    """The header, with a name that was asked for in another case spelled as it was asked for."""
    absent = {name.casefold(): name for name in wanted if name not in header}
    return [name if name in wanted else absent.get(name.casefold(), name) for name in header]


def _header(sheet: Sheet, wanted: Sequence[str]) -> int | None:
    """Of the first rows that name those columns, the fullest: a title may be one of the names."""
    first = None
    if not wanted:  # then it is the first that is about as full as those below
        counts = [_filled(sheet, at) for at in range(min(30, len(sheet.top)))]
        least = max(2, min(max(counts, default=0) - 1, 0.7 * max(counts, default=0)))
        below = (at for at, count in enumerate(counts) if count >= least)
        return next(below, next((at for at, count in enumerate(counts) if count), None))
    for at, (_, row) in enumerate(sheet.top):
        names = set(_as_asked(list(map(tidy, row)), wanted)) - {""}
        if names.issuperset(wanted):
            if len(names) > 1:
                return at
            first = at if first is None else first
    return first


def _filled(sheet: Sheet, at: int) -> int:
    """The cells of a row that are not blank. A header's blank corner counts too."""
    row = sheet.top[at][1]
    filled = sum(cell is not None and bool(str(cell).strip()) for cell in row)
    return 2 if filled == 1 and len(row) == 2 and not row[0] else filled


def _no_such_column(sheets: Sequence[Sheet], wanted: Sequence[str]) -> ValueError:
    rows = [
        (sheet, [name for name in _as_asked(list(map(tidy, row)), wanted) if name])
        for sheet in sheets
        for _, row in sheet.top
    ]
    usual = Counter(len(names) for sheet, names in rows if names and sheet is sheets[0])
    if not any(names for _, names in rows):
        return ValueError(f"{sheets[0].name} is empty.")
    width = max(usual, key=usual.__getitem__, default=0)
    sheet, names = max(rows, key=lambda r: (len(set(wanted) & set(r[1])), len(r[1]) >= width))
    name = next(name for name in wanted if name not in names)
    hint = " If that is several columns, give --delimiter." if len(names) == 1 else ""
    if any(re.search(rf"\b{re.escape(name)}[^\w.]", column) for column in names if len(names) > 1):
        hint = " In a formula, a name with spaces or signs goes in `backticks`."
    return ValueError(f"There is no column {name!r} in {sheet.name}. {nearest(name, names)}{hint}")


def _has_row_names(sheet: Sheet, at: int, header: list[str]) -> bool:
    """R gives row names no header. A delimiter at the end of each row looks much the same."""
    body = [row for _, row in sheet.top[at + 1 :] if any(map(tidy, row))]
    firsts = {row[0] for row in body}
    if not body or len(firsts) < len(body) or any(len(row) != len(header) + 1 for row in body):
        return False
    if any(tidy(row[-1]) for row in body):
        return True
    if ID_LIKE.fullmatch(header[0]) or UNNAMED.fullmatch(header[0]):
        return False
    if not sheet.quoted_counters and not any(re.fullmatch(r" *-?\d*[.,]\d+ *", c) for c in firsts):
        warn(
            InputWarning(
                f"The rows of {sheet.name} have one cell more than its header, and the last is "
                f"empty. The first was read as {header[0]!r}. If it holds row names, as R writes "
                "them, add a name for it to the header."
            )
        )
    return sheet.quoted_counters


def _data_rows(sheet: Sheet, block: Block, header: list[str]) -> Block:
    """Without the empty rows and the repeated headers."""
    if not len(block.numbers):
        return block
    key = next((at for at, name in enumerate(header) if name), 0)
    cells = trimmed(block.columns([key]).text)
    gone = marks(pc.equal(cells, ""))
    if gone.any():
        gone &= marks(pc.equal(trimmed(block.text), "")).reshape(len(header), -1).all(axis=0)
    spellings = pa.array([header[key], unicodedata.normalize("NFD", header[key])])
    for row in np.flatnonzero(marks(pc.is_in(cells, spellings)) & ~gone).tolist():
        if block.row(row) == header and not are_numbers(header):
            place = sheet.place(block.numbers[row])
            warn(InputWarning(f"The header is repeated in {place}, which was left out."))
            gone[row] = True
    return block.rows(np.flatnonzero(~gone)) if gone.any() else block


def _without_footnotes(sheet: Sheet, blocks: list[Block]) -> list[Block]:
    """A last row is a note if it is one cell of prose, where data rows begin with less."""
    while blocks and len(blocks[0].typed) > 1 and sheet.top[0][0] > 0:
        last, count = blocks[-1], len(blocks[-1].numbers)
        cells = [cell for cell in last.row(count - 1) if cell]
        prose = len(cells) == 1 and (cells[0].count(" ") >= 2 or cells[0].startswith("#"))
        if not prose or blocks[0].row(0)[0].count(" ") >= 2:
            break
        warn(InputWarning(f"The note in {sheet.place(last.numbers[-1])} was left out."))
        blocks[-1:] = [last.rows(np.arange(count - 1))] if count > 1 else []
    return blocks


def _refuse_summary(grid: Grid) -> None:
    """Rows at the bottom that are called Mean, SD or the like, as no other row is."""
    last, columns = grid.blocks[-1], list(range(len(grid.names)))
    for row in reversed(range(max(0, len(last.numbers) - 10), len(last.numbers))):
        cells = last.row(row)
        for at in (at for at in columns if SUMMARY.fullmatch(cells[at])):
            if pc.sum(pc.equal(trimmed(grid.text(at)), cells[at])).as_py() == 1:
                raise ValueError(
                    f"{cells[at]!r} in {grid.sheet.place(last.numbers[row])} looks like a "
                    "summary, not an observation. Delete that row and all below it."
                )
        if not (columns := [at for at in columns if BESIDE_A_SUMMARY.fullmatch(cells[at])]):
            return
