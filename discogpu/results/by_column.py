"""The result of `by_column`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, distance_text, number, probability

SHOWN = 20
"""The most columns that a printed table lists."""


@dataclass(frozen=True, eq=False)
class ByColumnResult(Result, MonteCarlo):
    """A one-way test of each column. Fields are in the columns' order, and tables are ranked.

    Attributes
    ----------
    columns : tuple
        Their names, or their numbers from 0.
    statistic, pvalue, adjusted_pvalue : ndarray
        As in `BatchResult`.
    omega2 : ndarray
        As in `EffectSizeResult`.
    stands_out : tuple
        The group that differs most from all the others. Of two groups it is the higher or wider
        one.
    direction : tuple of {"higher", "lower", "wider", "narrower", ""}
        How that group's mean compares with theirs, or its spread where that is the difference.
    df_between, df_within, adjust, index, seed, exact, permutations, dropped, notes
        Common to all columns.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.by_column(*dg.datasets.iris(), seed=1).ranking
    array([2, 3, 0, 1])
    """

    columns: tuple[Hashable, ...] = field(repr=False)
    statistic: Floats
    pvalue: Floats
    adjusted_pvalue: Floats
    omega2: Floats
    stands_out: tuple[Hashable, ...] = field(repr=False)
    direction: tuple[str, ...] = field(repr=False)
    df_between: int
    df_within: int
    adjust: str | None
    seed: int
    exact: bool
    permutations: int
    dropped: int
    notes: tuple[str, ...]
    index: float = since(4, 1.0)

    @property
    def ranking(self) -> Integers:
        """The columns' numbers, by adjusted p-value and then by F."""
        return np.lexsort([-self.statistic, self.adjusted_pvalue])

    def _table(self) -> Table:
        pvalues = {"p-value": self.pvalue}
        if self.adjust:
            pvalues["adjusted"] = self.adjusted_pvalue
        rows = [
            [
                str(self.columns[k]),
                number(self.statistic[k], 3),
                f"{self.omega2[k]:z.3f}",
                *(probability(p[k]) for p in pvalues.values()),
                ""
                if self.stands_out[k] is None
                else f"{self.stands_out[k]}, {self.direction[k] or 'in spread'}",
            ]
            for k in self.ranking[:SHOWN]
        ]
        count, findings = len(self.columns), np.count_nonzero(self.adjusted_pvalue <= 0.05)
        kind = "an adjusted" if self.adjust else "an unadjusted"
        summary = f"{findings} of {count} columns have {kind} p-value of at most 0.05."
        if count > SHOWN:
            summary += f" The first {SHOWN} are shown."
        title = "Distance Components of each column"
        return Table(
            title if self.index == 1 else f"{title}: {distance_text(self.index, None)}",
            ("Column", "F-ratio", "omega2", *pvalues, "stands out"),
            rows,
            [summary, *self._source(self.seed), *self.notes, *dropped_note(self.dropped)],
            last_is_text=True,
        )

    def _records(self) -> list[dict[str, Any]]:
        names = ("statistic", "omega2", "pvalue", "adjusted_pvalue", "stands_out", "direction")
        fields = {"column": self.columns} | {name: getattr(self, name) for name in names}
        return [{name: values[k] for name, values in fields.items()} for k in self.ranking]
