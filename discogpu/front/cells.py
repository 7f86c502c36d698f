"""Columns of cells as numbers or labels. What is ambiguous is refused or warned of."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from decimal import Decimal
from statistics import median
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.front.grid import Grid, tidy
from discogpu.inputs.warn import warn

NO_NUMBER = frozenset(
    ["", "na", "n/a", "nan", "null", "none", "-", "–", "—", ".", "?", "#n/a", "<na>", "inf", "-inf"]
)
"""In a column of numbers these mean missing. In a column of labels only the first does."""


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '’]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+−]?\d+)?", re.ASCII)


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""For each decimal mark."""


def _is_typed_number(cell: Any) -> bool:
    return isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)


class Cells:
    def __init__(self, grid: Grid, na: Collection[str]) -> None:
        self.grid, self.na = grid, {"", *map(tidy, na)}

    def numeric_share(self, name: str) -> float:
        """The share of numbers among the cells that are not blank or the like."""
        cells = [cell for cell in self.grid.column(name) if not self._lacks_number(cell)]
        count = sum(
            _is_typed_number(cell) or any(n.fullmatch(tidy(cell)) for n in NUMBER.values())
            for cell in cells
        )
        return count / len(cells) if cells and name not in self.grid.sheet.categorical else 0.0

    def decimal_mark(self, names: Sequence[str]) -> str:
        """The mark that these columns use, which a value such as 1,234 does not tell."""
        telling: dict[str, str] = {}
        unclear: dict[str, str] = {}
        for name in names:
            for row, cell in enumerate(self.grid.column(name)):
                if isinstance(cell, str) and ("," in cell or "." in cell):
                    marks = [mark for mark in NUMBER if NUMBER[mark].fullmatch(tidy(cell))]
                    seen = telling if len(marks) == 1 else unclear
                    key = marks[0] if len(marks) == 1 else "," if "," in cell else "."
                    if marks and key not in seen:
                        seen[key] = f"{cell.strip()!r} in {self.grid.place(row)}"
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

    def numbers(self, name: str, mark: str, predictor: bool) -> Floats:
        plain = str.maketrans(
            {mark: ".", ".,".replace(mark, ""): "", "−": "-"} | dict.fromkeys(" '’", "")
        )
        values = np.empty(len(self.grid.rows))
        for row, cell in enumerate(self.grid.column(name)):
            if self._lacks_number(cell):
                values[row] = np.nan
            elif _is_typed_number(cell):
                values[row] = cell
            elif NUMBER[mark].fullmatch(text := tidy(cell)):
                values[row] = float(text.translate(plain))
            else:
                mend = f"write C({name}) for a factor" if predictor else "name it with --na"
                raise ValueError(
                    f"Column {name!r} holds {text!r} in {self.grid.place(row)}, which is not a "
                    f"number. Correct it, or {mend}."
                )
        return values

    def labels(self, name: str) -> list[str | None]:
        cells = self.grid.column(name)
        labels = [None if self._lacks_label(cell) else tidy(cell) for cell in cells]
        spellings, alike = defaultdict(set), defaultdict(set)
        for cell, label in zip(cells, labels, strict=True):
            if label is not None:
                spellings[label].add(cell if isinstance(cell, str) else label)
                alike[_essence(label)].add(label)
        for group in spellings.values():
            if len(group) > 1:
                warn(
                    f"In column {name!r}, the labels {_listed(group)} differ only in spaces or in "
                    "how an accent is stored. They were taken as one group."
                )
        for group in alike.values():
            if len(group) > 1:
                warn(
                    f"In column {name!r}, the labels {_listed(group)} differ only in case, spaces "
                    "or how they are written. They were kept as separate groups."
                )
        for label in spellings:
            if label.casefold() in NO_NUMBER:
                warn(
                    f"In column {name!r}, {label!r} was kept as a group. "
                    f"If it means missing, give --na {label}."
                )
        counts = Counter(filter(None, labels))
        lone = [label for label, count in counts.items() if count == 1]
        if lone and median(counts.values()) >= 5:
            warn(
                f"In column {name!r}, {lone[0]!r} in {self.grid.place(labels.index(lone[0]))} is "
                "a group of one row. Is it mistyped?"
            )
        return labels

    def _lacks_label(self, cell: Any) -> bool:
        return tidy(cell) in self.na or (isinstance(cell, float) and not math.isfinite(cell))

    def _lacks_number(self, cell: Any) -> bool:
        text = tidy(cell)
        return text in self.na or text.casefold() in NO_NUMBER


def _essence(label: str) -> str | Decimal:
    if re.fullmatch(r"\d+(\.\d*)?", label, re.ASCII):
        return Decimal(label)
    return unicodedata.normalize("NFKC", label).casefold().replace(" ", "").rstrip(".,;")


def _listed(labels: Collection[str]) -> str:
    return " and ".join(map(repr, sorted(labels)))
