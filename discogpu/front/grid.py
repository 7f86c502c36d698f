"""Finding the table in a sheet: its header, and the rows that are data."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from discogpu.front.sheets import Sheet
from discogpu.inputs.arguments import nearest
from discogpu.inputs.warn import warn

HEADER_WITHIN = 100
SUMMARY = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def tidy(cell: Any) -> str:
    """A cell as text, with one way of writing each accent and space, and no spaces around it."""
    if isinstance(cell, float) and cell.is_integer():  # a workbook has no integers
        cell = int(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "")
    return " ".join(text.split())


@dataclass(frozen=True)
class Grid:
    sheet: Sheet
    names: list[str]
    numbers: list[int]
    rows: list[list[Any]]

    def column(self, name: str) -> list[Any]:
        if self.names.count(name) > 1:
            raise ValueError(f"{self.sheet.name} has several columns named {name!r}. Rename them.")
        at = self.names.index(name)
        return [row[at] if at < len(row) else None for row in self.rows]

    def place(self, row: int) -> str:
        return self.sheet.place(self.numbers[row])


def find_grid(sheets: Sequence[Sheet], wanted: Sequence[str]) -> Grid:
    """The table under the first row that names all `wanted` columns."""
    found = [(sheet, at) for sheet in sheets if (at := _header(sheet, wanted)) is not None]
    if not found:
        raise _no_such_column(sheets, wanted)
    if len(found) > 1:
        warn(f"Several sheets have these columns, and {found[0][0].name} was read. See --sheet.")
    sheet, at = found[0]
    header = _names(sheet.rows[at][1])
    names = _as_asked(header, wanted)
    body = [(number, row) for number, row in sheet.rows[at + 1 :] if any(map(tidy, row))]
    one_more = all(len(row) == len(names) + 1 and tidy(row[-1]) for _, row in body)
    if one_more and len({row[0] for _, row in body}) == len(body):  # R's row names have no header
        names = ["", *names]

    kept = []
    for number, row in body:
        if tidy(row[0]) == header[0] and _names(row) == header:
            warn(f"The header is repeated in {sheet.place(number)}, which was left out.")
        elif any(map(tidy, row[len(names) :])):
            raise ValueError(
                f"There are {len(row)} cells in {sheet.place(number)}, but the header has "
                f"{len(names)}. Quote any cell that holds {sheet.delimiter!r}."
            )
        else:
            kept.append((number, row))
    while kept and len(names) > 1 and _is_footnote(kept[-1][1], kept[0][1], sheet):
        warn(f"The note in {sheet.place(kept.pop()[0])} was left out.")
    if not kept:
        raise ValueError(f"{sheet.name} has no rows below its header.")
    _refuse_summary(sheet, kept)
    return Grid(sheet, names, [number for number, _ in kept], [row for _, row in kept])


def _names(row: list[Any]) -> list[str]:
    return [tidy(cell) for cell in row]


def _as_asked(header: list[str], wanted: Sequence[str]) -> list[str]:
    """The header, with a name that was asked for in another case spelled as it was asked for."""
    absent = {name.casefold(): name for name in wanted if name not in header}
    return [name if name in wanted else absent.get(name.casefold(), name) for name in header]


def _header(sheet: Sheet, wanted: Sequence[str]) -> int | None:
    """Of the first rows that name those columns, the fullest: a title may be one of the names."""
    top = [set(_as_asked(_names(row), wanted)) - {""} for _, row in sheet.rows[:HEADER_WITHIN]]
    matches = [at for at, names in enumerate(top) if names.issuperset(wanted)]
    return next((at for at in matches if len(top[at]) > 1), matches[0] if matches else None)


def _no_such_column(sheets: Sequence[Sheet], wanted: Sequence[str]) -> ValueError:
    rows = [
        (sheet, [name for name in _as_asked(_names(row), wanted) if name])
        for sheet in sheets
        for _, row in sheet.rows[:HEADER_WITHIN]
    ]
    usual = Counter(len(names) for _, names in rows if names).most_common(1)
    if not usual:
        return ValueError(f"{sheets[0].name} is empty.")
    sheet, names = max(rows, key=lambda r: (len(set(wanted) & set(r[1])), len(r[1]) >= usual[0][0]))
    name = next(name for name in wanted if name not in names)
    hint = " If that is several columns, give --delimiter." if len(names) == 1 else ""
    return ValueError(f"There is no column {name!r} in {sheet.name}. {nearest(name, names)}{hint}")


def _is_footnote(row: list[Any], first_row: list[Any], sheet: Sheet) -> bool:
    """Whether a last row is one cell of prose, where data rows begin with less."""
    cells = [cell for cell in _names(row) if cell]
    prose = len(cells) == 1 and (cells[0].count(" ") >= 2 or cells[0].startswith("#"))
    return prose and tidy(first_row[0]).count(" ") < 2 and sheet.rows[0][0] > 0


def _refuse_summary(sheet: Sheet, rows: list[tuple[int, list[Any]]]) -> None:
    number, last = rows[-1]
    for at, cell in enumerate(_names(last)):
        if SUMMARY.fullmatch(cell) and not any(
            _names(row[at : at + 1]) == [cell] for _, row in rows[:-1]
        ):
            raise ValueError(
                f"The last row, {sheet.place(number)}, says {cell!r} and looks like a summary, "
                "not an observation. Delete it."
            )
