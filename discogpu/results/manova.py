"""The result of `manova`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, number, probability


@dataclass(frozen=True, eq=False)
class ManovaResult(Result, MonteCarlo):
    """A one-way MANOVA.

    Attributes
    ----------
    name : {"pillai", "wilks"}
    statistic : float
    f : float
        The approximate F, on the two degrees of freedom in `df`.
    pvalue : float
        By permutation if ``permutations`` was given, and otherwise equal to `f_pvalue`.
    f_pvalue : float
        By the F approximation.
    df_between, df_within, null_distribution, seed, exact, permutations, dropped, factor, notes
        As in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.manova(*dg.datasets.iris(), statistic="wilks", permutations=999).pvalue
    0.001
    """

    name: str
    statistic: float
    f: float
    df: tuple[float, float]
    pvalue: float
    f_pvalue: float
    df_between: int
    df_within: int
    null_distribution: Floats = field(repr=False)
    seed: int
    exact: bool
    permutations: int
    dropped: int
    factor: str
    notes: tuple[str, ...]

    def _table(self) -> Table:
        header = ("Source", "Df", self.name.title(), "approx F", "num Df", "den Df", "Pr(>F)")
        test = [number(self.statistic, 3), number(self.f, 3), *(f"{df:g}" for df in self.df)]
        rows = [
            [self.factor, str(self.df_between), *test, probability(self.f_pvalue)],
            ["Residuals", str(self.df_within)],
        ]
        notes = [f"By permutation, p = {probability(self.pvalue)}."] if self.permutations else []
        notes += [*self._how(self.seed), *self.notes, *dropped_note(self.dropped)]
        return Table("MANOVA", header, rows, notes)

    def _records(self) -> list[dict[str, Any]]:
        names = ("name", "statistic", "f", "pvalue", "f_pvalue")
        record = {name: getattr(self, name) for name in names}
        return [{"source": self.factor, **record, "df_num": self.df[0], "df_den": self.df[1]}]
