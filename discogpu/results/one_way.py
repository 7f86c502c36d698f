"""The result of `disco`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, distance_text, number, probability

HEADER = ("Source", "Df", "Sum Dist", "Mean Dist", "F-ratio", "p-value")


def dispersion_cells(name: str, df: int, dispersion: float) -> list[str]:
    return [name, str(df), number(dispersion, 5), number(dispersion / df if df else np.nan, 5)]


def dispersion_record(name: str, df: int, dispersion: float) -> dict[str, Any]:
    mean = dispersion / df if df else np.nan
    return {"source": name, "df": df, "dispersion": dispersion, "mean_dispersion": mean}


@dataclass(frozen=True, eq=False)
class DiscoResult(Result, MonteCarlo):
    """A one-way decomposition and its test. Printing it gives the paper's table.

    Attributes
    ----------
    statistic : float
        The ratio F = (S / `df_between`) / (W / `df_within`).
    pvalue : float
    between, within, total : float
        The dispersions S, W and T = S + W.
    df_between, df_within : int
    r2 : float
        S / T.
    null_distribution : ndarray
        F in each replicate. Those far from the observed F may have only float32's digits.
    seed : int
        Gives this result again.
    exact : bool
        Whether all distinct labelings were enumerated.
    permutations : int
        The number of replicates that were used.
    stop_after : int or None
        As it was given. `stopped` says whether the test ended early.
    index : float
    method : str
    bins : int or None
        The number of bins that were permuted in place of rows.
    dropped : int
        The number of rows that ``missing="drop"`` left out.
    factor : str
        The name of the grouping in the table.
    notes : tuple of str
        What else the printed table says.
    metric : str or None
        ``"precomputed"`` for given distances, and None in a result stored before it was recorded.

    Examples
    --------
    >>> import discogpu as dg
    >>> round(dg.disco(*dg.datasets.iris(), seed=1).r2, 3)
    0.629
    """

    statistic: float
    pvalue: float
    between: float
    within: float
    total: float
    df_between: int
    df_within: int
    r2: float
    null_distribution: Floats = field(repr=False)
    seed: int
    exact: bool
    permutations: int
    index: float
    method: str
    bins: int | None
    dropped: int
    factor: str
    notes: tuple[str, ...]
    metric: str | None = since(2, None)
    stop_after: int | None = since(2, None)

    def _table(self) -> Table:
        test = [number(self.statistic, 3), probability(self.pvalue)]
        rows = [
            ["Between:"],
            dispersion_cells(f"  {self.factor}", self.df_between, self.between) + test,
            dispersion_cells("Within", self.df_within, self.within),
            dispersion_cells("Total", self.df_between + self.df_within, self.total)[:3],
        ]
        notes = self._how(self.seed)
        title = f"Distance Components: {distance_text(self.index, self.metric)}"
        return Table(title, HEADER, rows, [*notes, *self.notes, *dropped_note(self.dropped)])

    def _records(self) -> list[dict[str, Any]]:
        test = {"statistic": self.statistic, "r2": self.r2, "pvalue": self.pvalue}
        return [
            dispersion_record(self.factor, self.df_between, self.between)
            | test
            | self._interval_columns(),
            dispersion_record("Within", self.df_within, self.within),
            dispersion_record("Total", self.df_between + self.df_within, self.total),
        ]
