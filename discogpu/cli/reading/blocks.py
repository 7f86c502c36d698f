"""A sheet's cells as blocks of Arrow text, so that no work is done cell by cell in Python."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from discogpu.backend.base import Integers

Row = tuple[int, list[Any]]
"""A row's number as the user sees it, and its cells."""
TOP = 100
"""The rows among which the header must be."""


def tidy(cell: Any) -> str:
    """A cell as text, with one way of writing each accent and space, and no spaces around it."""
    text = as_text(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "")
    return " ".join(text.split())


def as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():  # a workbook has no integers
        cell = int(cell)
    return "" if cell is None else str(cell)


def trimmed(text: pa.Array) -> pa.Array:
    """The cells without their surrounding spaces, which is all of `tidy` that numbers need."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.replace_substring(text, "\u200b", ""), r"\p{Zs}", " ")
    return pc.ascii_trim_whitespace(text)


def marks(array: pa.Array) -> Any:
    return array.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Block:
    """A run of a table's rows, with their cells as text or numbers."""

    numbers: Integers
    text: pa.Array
    """The cells, column after column."""
    typed: Any
    """(columns, rows): which cells the file itself stores as numbers."""

    def columns(self, wanted: Sequence[int]) -> Block:
        runs, n = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1), len(self.numbers)
        parts = [self.text.slice(int(run[0]) * n, len(run) * n) for run in runs]
        text = parts[0] if len(parts) == 1 else pa.concat_arrays(parts)
        return Block(self.numbers, text, self.typed[list(wanted)])

    def rows(self, wanted: Integers) -> Block:
        places = np.arange(len(self.typed))[:, None] * len(self.numbers) + wanted
        return Block(self.numbers[wanted], self.text.take(places.ravel()), self.typed[:, wanted])

    def row(self, at: int) -> list[str]:
        return [tidy(cell) for cell in self.rows(np.array([at])).text.to_pylist()]


def block_of_columns(numbers: Integers, columns: list[pa.Array], typed: Any = False) -> Block:
    shape = len(columns), len(numbers)
    return Block(numbers, pa.concat_arrays(columns), np.broadcast_to(typed, shape))


@dataclass(frozen=True)
class Sheet:
    """One table of a file: its first rows, and the means to read the rest."""

    name: str
    top: list[Row]
    below: Callable[[Sheet, int, int], Iterator[Block]]
    """``below(sheet, k, width)`` gives the rows after ``top[k]``, with that many cells each."""
    delimiter: str | None = None
    categorical: frozenset[str] = frozenset()
    """The columns that the file itself declares to be labels."""
    quoted_counters: bool = False
    """Whether rows begin with a whole number in quotes, as R writes row names."""
    hidden: bool = False

    def place(self, number: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {number} of {self.name}"

    def block_of(self, rows: list[Row], width: int) -> Block:
        """Short rows are filled up with blanks."""
        for number, row in rows:
            if self.delimiter == " " and len(row) < width and any(row):
                raise ValueError(
                    f"There are {len(row)} cells in {self.place(number)}, but the header has "
                    f"{width}. Between spaces, a blank cannot be placed: write NA for it."
                )
            if len(row) > width and any(map(tidy, row[width:])):
                raise ValueError(
                    f"There are {len(row)} cells in {self.place(number)}, but the header has "
                    f"{width}. Quote any cell that holds {self.delimiter!r}."
                )
        filled = (row if len(row) == width else (row + [""] * width)[:width] for _, row in rows)
        cells = [cell for column in zip(*filled, strict=True) for cell in column]
        typed = np.zeros(len(cells), bool)
        if self.delimiter is None:
            typed[:] = [type(cell) in (int, float, Decimal) for cell in cells]
            cells = list(map(as_text, cells))
        numbers = np.array([number for number, _ in rows], np.int64)
        return Block(numbers, pa.array(cells, pa.string()), typed.reshape(width, len(rows)))
