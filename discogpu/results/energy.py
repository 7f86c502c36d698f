"""The result of `energy_test`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, distance_text, number, probability


@dataclass(frozen=True, eq=False)
class EnergyResult(Result, MonteCarlo):
    """An energy test. Its `statistic` is the sum of d_α; other fields are as in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.energy_test(*dg.datasets.iris(), seed=1).pvalue
    0.001
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    seed: int
    exact: bool
    permutations: int
    index: float
    dropped: int
    notes: tuple[str, ...]
    metric: str | None = since(2, None)
    stop_after: int | None = since(2, None)

    def _table(self) -> Table:
        return Table(
            f"Energy test of equal distributions: {distance_text(self.index, self.metric)}",
            ("Statistic", "p-value"),
            [(number(self.statistic, 5), probability(self.pvalue))],
            [*self._how(self.seed), *self.notes, *dropped_note(self.dropped)],
        )

    def _records(self) -> list[dict[str, Any]]:
        return [{"statistic": self.statistic, "pvalue": self.pvalue} | self._interval_columns()]
