"""The result of `effect_size`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from discogpu.results.base import Result, since
from discogpu.results.monte_carlo import dropped_note
from discogpu.results.table import Table, distance_text


@dataclass(frozen=True, eq=False)
class EffectSizeResult(Result):
    """The share of the population's dispersion that lies between the groups.

    Attributes
    ----------
    omega2 : float
        Nearly unbiased, and so it can be a little below 0.
    interval : (float, float)
        For the population's ω², within 0 and 1.
    level, standard_error : float
    groups : int
    rows : int
    clusters, strata : int or None
        How many there are.
    index, metric, factor, dropped, notes
        As in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.effect_size(*dg.datasets.iris()).groups
    3
    """

    omega2: float
    interval: tuple[float, float]
    level: float
    standard_error: float
    groups: int
    rows: int
    clusters: int | None
    index: float
    metric: str
    factor: str
    dropped: int
    notes: tuple[str, ...]
    strata: int | None = since(4, None)

    def _table(self) -> Table:
        digits = 3 if not self.interval[1] < 0.02 else 5
        omega2, low, high = (f"{value:z.{digits}f}" for value in (self.omega2, *self.interval))
        units = f"{self.rows} rows"
        if self.clusters:
            units += f" in {self.clusters} clusters"
        meaning = f"omega2 is the share of the dispersion between the {self.groups} groups"
        if self.strata:
            meaning += f", within {self.strata} {'stratum' if self.strata == 1 else 'strata'}"
        return Table(
            f"Effect size: {distance_text(self.index, self.metric)}",
            ("Source", "omega2", f"{100 * self.level:g}% interval"),
            [(self.factor, omega2, f"{low} to {high}")],
            [f"{meaning}; {units}.", *self.notes, *dropped_note(self.dropped)],
        )

    def _records(self) -> list[dict[str, Any]]:
        ends = dict(zip(("omega2_low", "omega2_high"), self.interval, strict=True))
        return [{"source": self.factor, "omega2": self.omega2, **ends, "level": self.level}]
