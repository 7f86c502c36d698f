"""Columns of cells as numbers or labels. What is ambiguous is refused or warned of."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from discogpu.backend.base import Floats
from discogpu.cli.reading.blocks import Block, marks, tidy, trimmed
from discogpu.cli.reading.grid import Grid
from discogpu.cli.reading.spelling import (
    NO_NUMBER,
    labels_spelled_alike,
    lone_label,
    unlikely_groups,
)
from discogpu.messages import in_a_formula, warn
from discogpu.models.roles import HEAD


def _pattern(mark: str, grouping: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '’]\d{{3}})+)"
    return rf"^[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+−]?\d+)?$"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""The pattern of a number, for each decimal mark."""


class Cells:
    """A table's cells, read as numbers or as labels."""

    def __init__(self, grid: Grid, na: Collection[str]) -> None:
        self.grid, self.na = grid, {"", *map(tidy, na)}

    def numeric(self, names: Sequence[str]) -> list[str]:
        """Those `with_numbers` that the file does not declare to be labels."""
        return self.with_numbers([n for n in names if n not in self.grid.sheet.categorical])

    def with_numbers(self, names: Sequence[str]) -> list[str]:
        """The columns in which most cells are numbers, of those that are not blank or the like."""
        first, shares = self.grid.blocks[0].row(0), dict[str, bool]()
        wordy = {name for name in names if first[self.grid.position(name)][:1].isalpha()}
        # Columns of plain numbers are quick, unless they are taken together with text.
        for group in ([n for n in names if n not in wordy], [n for n in names if n in wordy]):
            numbers, others = np.zeros((2, len(group)))
            for block in self._blocks(group):
                values, text = self._parsed(block, ".")
                is_number = ~np.isnan(values)
                if text.any():
                    is_number |= text & _matches(trimmed(block.text), ",").reshape(text.shape)
                numbers = numbers + is_number.sum(axis=1)
                others = others + (text & ~is_number).sum(axis=1)
            shares |= dict(zip(group, numbers > others, strict=True))
        return [name for name in names if shares[name]]

    def stored_as_text(self, name: str) -> bool:
        """Whether a file that has types stores none of the column's cells as a number."""
        if self.grid.sheet.delimiter is not None or name in self.grid.sheet.categorical:
            return False
        at = self.grid.position(name)
        return not any(block.typed[at].any() for block in self.grid.blocks)

    def head(self, name: str) -> list[str]:
        """The first cells, without the gaps. A name that several columns have gives none."""
        if self.grid.names.count(name) > 1:
            return []
        top = map(tidy, self.grid.text(self.grid.position(name))[:HEAD].to_pylist())
        return [cell for cell in top if cell not in self.na and cell.lower() not in NO_NUMBER]

    def categories(self, name: str) -> Any:
        """A column as it stands, with none of the checks of `labels`."""
        column = trimmed(self.grid.text(self.grid.position(name)))
        gaps = pc.or_(
            pc.is_in(column, pa.array(self.na)),
            pc.is_in(pc.utf8_lower(column), pa.array(NO_NUMBER)),
        )
        return pc.if_else(gaps, None, column).dictionary_encode().to_pandas().array

    def decimal_mark(self, names: Sequence[str]) -> str:
        """The mark that these columns use, which a value such as 1,234 does not tell."""
        commas = (pc.any(pc.match_substring(b.text, ",")).as_py() for b in self._blocks(names))
        if self.grid.sheet.delimiter != ";" and not any(commas):
            return "."
        telling: dict[str, str] = {}
        unclear: dict[str, str] = {}
        for block in self._blocks(names):
            text = trimmed(block.text)
            fits = {mark: _matches(text, mark) & ~block.typed.ravel() for mark in NUMBER}
            both = fits["."] & fits[","]
            for mark in NUMBER:
                marked = both & marks(pc.match_substring(text, mark))
                for seen, cells in ((telling, fits[mark] & ~both), (unclear, marked)):
                    if cells.any():
                        seen.setdefault(mark, self._first(block, cells)[1])
        if len(telling) == 2:
            raise ValueError(
                f"The decimal marks differ: {' but '.join(telling.values())}. Use one."
            )
        if telling:
            return next(iter(telling))
        if doubt := unclear.get(",") or (self.grid.sheet.delimiter == ";" and unclear.get(".")):
            raise ValueError(
                f"{doubt} is ambiguous: its mark may be a decimal mark or separate thousands. "
                "Give --decimal . or --decimal ,"
            )
        return "."

    def numbers(self, names: Sequence[str], mark: str, predictors: bool = False) -> Floats:
        """(rows, columns), with NaN for what is missing. In a response, true is 1 and false 0."""
        matrix, start = np.empty((len(self.grid.numbers), len(names))), 0
        for block in self._blocks(names):
            values, text = self._parsed(block, mark)
            if text.any() or (predictors and np.isnan(values).any()):
                words = marks(pc.utf8_lower(trimmed(block.text))).reshape(text.shape)
                if predictors:  # a dose of none is a level, and no gap
                    text |= (words == "none") & ("none" not in map(str.lower, self.na))
                else:
                    truths = text & ((words == "true") | (words == "false"))
                    values, text = np.where(truths, words == "true", values), text & ~truths
            if text.any():
                at, cell = self._first(block, text)
                name = in_a_formula(names[at])
                remedy = f"write C({name}) for a factor" if predictors else "name it with --na"
                raise ValueError(
                    f"Column {names[at]!r} holds {cell}, which is not a number. "
                    f"Correct it, or {remedy}."
                )
            matrix[start : (start := start + len(block.numbers))] = values.T
        return matrix

    def response(self, names: Sequence[str], decimal: str | None) -> Floats:
        """`numbers`, with the mark that these columns use unless one is given."""
        return self.numbers(names, decimal or self.decimal_mark(names))

    def refuse_gaps(self, names: Sequence[str], values: Floats) -> None:
        """Name the first gap in those (rows, columns), if there is one."""
        for k in np.flatnonzero(np.isnan(values.sum(axis=0)))[:1]:
            self.refuse_gaps_in(names[k], np.isnan(values[:, k]))

    def refuse_gaps_in(self, name: str, gaps: Any) -> None:
        if (rows := np.flatnonzero(gaps)).size:
            raise ValueError(
                f"Column {name!r} has {rows.size} missing value(s), first in "
                f"{self.grid.place(rows[0])}. Give --missing drop to leave those rows out."
            )

    def ids(self, at: int) -> list[str]:
        return list(map(tidy, self.grid.text(at).to_pylist()))

    def labels(self, name: str, declared: bool = True) -> Any:
        """Text, with None for what is missing. A formula may have `declared` it a factor."""
        column = self.grid.text(self.grid.position(name)).dictionary_encode()
        cells, codes = column.dictionary.to_pylist(), column.indices.to_numpy()
        as_text = self.stored_as_text(name)
        typed = not as_text and not self.grid.sheet.delimiter
        lacking = self.na | {"nan", "inf", "-inf"} if typed else self.na
        distinct = [None if text in lacking else text for text in map(tidy, cells)]
        labels = np.array(distinct, dtype=object)[codes]
        spellings, counts = defaultdict(set), Counter[str]()
        for cell, label, count in zip(cells, distinct, np.bincount(codes).tolist(), strict=True):
            if label is not None:
                spellings[label].add(cell)
                counts[label] += count
        warn(*labels_spelled_alike(name, spellings, as_text))
        warn(*unlikely_groups(name, counts, declared))
        warn(
            *lone_label(
                name, counts, lambda label: self.grid.place(int(np.argmax(labels == label)))
            )
        )
        return labels

    def _blocks(self, names: Sequence[str]) -> Iterator[Block]:
        columns = list(map(self.grid.position, names))
        return (block.columns(columns) for block in self.grid.blocks if columns)

    def _first(self, block: Block, cells: Any) -> tuple[int, str]:
        """The column of the first of those cells, and words for it and its place."""
        column, row = divmod(at := int(np.argmax(cells)), len(block.numbers))
        place = self.grid.sheet.place(block.numbers[row])
        return column, f"{tidy(block.text[at].as_py())!r} in {place}"

    def _parsed(self, block: Block, mark: str) -> tuple[Floats, Any]:
        """The values, and which cells are text that means neither a number nor a gap."""
        text, shape, nothing = block.text, block.typed.shape, pa.scalar(None, pa.string())
        if (gaps := pc.is_in(text, pa.array([*self.na, "NA"]))).true_count:
            text = pc.if_else(gaps, nothing, text)
        if mark == ".":
            with suppress(pa.ArrowInvalid):
                return _floats(text).reshape(shape), np.zeros(shape, bool)
        text, typed = trimmed(block.text), block.typed.ravel()
        gaps = marks(pc.is_in(text, pa.array(self.na)))
        gaps |= marks(pc.is_in(pc.utf8_lower(text), pa.array(NO_NUMBER)))
        numbers, plain = (_matches(text, mark) | typed) & ~gaps, text
        for sign, meaning in {".,".replace(mark, ""): "", mark: ".", "−": "-"}.items():
            plain = pc.replace_substring(plain, sign, meaning)
        plain = pc.if_else(typed, text, pc.replace_substring_regex(plain, "[ '’]", ""))
        values = _floats(pc.if_else(numbers, plain, nothing))
        return values.reshape(shape), (~numbers & ~gaps).reshape(shape)


def _floats(text: pa.Array) -> Floats:
    values = marks(text.cast(pa.float64()))
    return np.where(np.isinf(values), np.nan, values)


def _matches(text: pa.Array, mark: str) -> Any:
    return marks(pc.match_substring_regex(text, NUMBER[mark]))
