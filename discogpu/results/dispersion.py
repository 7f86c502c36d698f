"""The result of `dispersion_test`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats, Integers
from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.order import natural_order
from discogpu.results.table import Table, number, probability


@dataclass(frozen=True, eq=False)
class DispersionResult(Result, MonteCarlo):
    """A test of equal spreads.

    Attributes
    ----------
    statistic : float
        The F of ANOVA on `distances`, as vegan's ``betadisper`` gives it.
    corrected_statistic : float
        That F after the correction for the groups' sizes, which is what the p-value tests.
    null_distribution : ndarray
        Its replicates, shifted so that its observed value lands on `statistic`.
    distances : ndarray, shape (N,)
        Of each complete row to its group's centre.
    labels, sizes, mean_distances
        The groups, sorted if they can be.
    codes : ndarray, shape (N,)
        The place of each of those rows' groups in `labels`. It is None in older results.
    declared : tuple
        The categories of a categorical column, in whose order the groups are shown.
    centre : {"median", "mean"}
    pvalue, df_between, df_within, metric, seed, exact, permutations, dropped, notes
        As in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.dispersion_test(*dg.datasets.iris(), centre="mean").mean_distances.round(2)
    array([0.48, 0.71, 0.82])
    """

    statistic: float
    corrected_statistic: float
    pvalue: float
    distances: Floats = field(repr=False)
    labels: tuple[Hashable, ...]
    sizes: Integers
    mean_distances: Floats
    df_between: int
    df_within: int
    null_distribution: Floats = field(repr=False)
    centre: str
    metric: str
    seed: int
    exact: bool
    permutations: int
    dropped: int
    notes: tuple[str, ...]
    declared: tuple[Hashable, ...] = since(3, ())
    codes: Integers | None = since(3, None, repr=False)

    def _table(self) -> Table:
        rows = [
            [str(self.labels[k]), str(self.sizes[k]), number(self.mean_distances[k], 5)]
            for k in natural_order(self.labels, self.declared)
        ]
        corrected = f" ({number(self.corrected_statistic, 3)} corrected for the groups' sizes)"
        differs = not math.isclose(self.statistic, self.corrected_statistic, rel_tol=1e-9)
        test = (
            f"F = {number(self.statistic, 3)}{corrected if differs else ''} on "
            f"{self.df_between} and {self.df_within} df, p = {probability(self.pvalue)}."
        )
        metric = "" if self.metric in ("euclidean", "precomputed") else f": {self.metric}"
        return Table(
            f"Dispersion about each group's {self.centre}{metric}",
            ("Group", "Rows", "Mean distance"),
            rows,
            [test, *self._how(self.seed), *self.notes, *dropped_note(self.dropped)],
        )

    def _records(self) -> list[dict[str, Any]]:
        test = {"df": self.df_between, "statistic": self.statistic, "pvalue": self.pvalue}
        return [test | self._interval_columns()]
