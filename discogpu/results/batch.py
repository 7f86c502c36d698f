"""The result of `disco_batch`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, distance_text, number, probability

SHOWN = 20
"""The most data sets that a printed table lists."""


@dataclass(frozen=True, eq=False)
class BatchResult(Result, MonteCarlo):
    """One-way tests of B data sets.

    Attributes
    ----------
    statistic, pvalue, between, within, total, r2 : ndarray, shape (B,)
        As in `DiscoResult`.
    adjusted_pvalue : ndarray, shape (B,)
        Equal to `pvalue` if `adjust` is None.
    null_distribution : ndarray of shape (B, R), or None
        Kept only with ``keep_null=True``.
    df_between, df_within, seed, exact, permutations, index, adjust, dropped, notes
        Common to all data sets.

    Examples
    --------
    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> dg.disco_batch(x.T, species).statistic.shape
    (4,)
    """

    statistic: Floats
    pvalue: Floats
    adjusted_pvalue: Floats
    between: Floats
    within: Floats
    total: Floats
    r2: Floats
    df_between: int
    df_within: int
    null_distribution: Floats | None = field(repr=False)
    seed: int
    exact: bool
    permutations: int
    index: float
    adjust: str | None
    dropped: int
    notes: tuple[str, ...]
    metric: str | None = since(2, None)

    def _table(self) -> Table:
        count = len(self.statistic)
        shown = (
            np.lexsort([-self.statistic, self.pvalue])[:SHOWN] if count > SHOWN else range(count)
        )
        header = ["Data set", "Between", "Within", "F-ratio", "p-value", "adjusted"]
        rows = [
            [
                str(b),
                number(self.between[b], 5),
                number(self.within[b], 5),
                number(self.statistic[b], 3),
            ]
            + [probability(p[b]) for p in (self.pvalue, self.adjusted_pvalue)]
            for b in shown
        ]
        width = 6 if self.adjust else 5
        notes = [f"The {SHOWN} smallest p-values of {count} are shown."] if count > SHOWN else []
        notes += [f"Df: {self.df_between} and {self.df_within}.", *self._source(self.seed)]
        return Table(
            f"Distance Components of {count} data sets: {distance_text(self.index, self.metric)}",
            header[:width],
            [row[:width] for row in rows],
            [*notes, *self.notes, *dropped_note(self.dropped)],
        )

    def _records(self) -> dict[str, Any]:
        names = ("between", "within", "total", "statistic", "r2", "pvalue", "adjusted_pvalue")
        return {name: getattr(self, name) for name in names} | self._interval_columns()
