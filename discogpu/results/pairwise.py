"""The result of `pairwise`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored, since
from discogpu.results.monte_carlo import RANGE, RANGE_NOTE, MonteCarlo, dropped_note, floor_note
from discogpu.results.order import natural_order
from discogpu.results.table import Table, distance_text, number, probability

if TYPE_CHECKING:
    import pandas as pd

HEADER = ("Groups", "Distance", "Energy", "omega2", "F-ratio", "p-value", RANGE, "adjusted")
LONG, SHOWN = 50, 20


@dataclass(frozen=True, eq=False)
class Comparison(Stored, MonteCarlo):
    """The test of two `groups`. Fields that are not listed are as in `DiscoResult`.

    Attributes
    ----------
    distance : float
        Their d_α, which grows with their sizes.
    energy_distance : float
        Their ℰ, which does not. It is NaN in a result stored before it was recorded.
    omega2 : float
        As `effect_size` gives it for these two groups, and likewise NaN in older results.
    """

    groups: tuple[Hashable, Hashable]
    distance: float
    statistic: float
    pvalue: float
    adjusted_pvalue: float
    null_distribution: Floats = field(repr=False)
    permutations: int
    exact: bool
    energy_distance: float = since(2, float("nan"))
    stop_after: int | None = since(2, None)
    by: Hashable = since(3, None)
    omega2: float = since(3, float("nan"))


class Comparisons(dict[tuple[Hashable, ...], Comparison]):
    """Holds each pair once, and finds it in either order. A level of ``by`` follows the pair."""

    def __missing__(self, pair: tuple[Hashable, ...]) -> Comparison:
        if pair not in self:
            raise KeyError(pair)
        return self[(*pair[1::-1], *pair[2:])]

    def __contains__(self, pair: object) -> bool:
        has = super().__contains__
        return isinstance(pair, tuple) and (has(pair) or has((*pair[1::-1], *pair[2:])))

    def get(self, pair: Any, default: Any = None) -> Any:
        return self[pair] if pair in self else default  # noqa: SIM401


@dataclass(frozen=True, eq=False)
class PairwiseResult(Result):
    """Two-sample tests of pairs of groups.

    Attributes
    ----------
    comparisons : dict of (label, label) to Comparison
        Each has `distance` (d_α), `energy_distance` (ℰ), `statistic` (F), `pvalue`,
        `pvalue_interval` and `adjusted_pvalue`. A pair is found in either order.
    labels : tuple
        The groups, sorted if they can be. With ``by`` they are tuples of a group and a level.
    by : str or None
        The name of the factor within whose levels the groups were compared.
    declared : tuple
        The categories of a categorical column, in whose order the groups are shown.
    distances : ndarray, shape (K, K)
        d_α, in the order of `labels`. It is NaN for pairs that were not compared.
    control, adjust, index, metric, method, seed, dropped, notes
        What was asked for, and as in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.pairwise(*dg.datasets.iris()).distance_frame().round(1)
                setosa  versicolor  virginica
    setosa         0.0       123.6      195.3
    versicolor   123.6         0.0       38.9
    virginica    195.3        38.9        0.0
    """

    comparisons: Comparisons
    labels: tuple[Hashable, ...]
    distances: Floats = field(repr=False)
    control: Hashable
    adjust: str | None
    index: float
    seed: int
    dropped: int
    notes: tuple[str, ...]
    metric: str | None = since(2, None)
    method: str = since(2, "permutation")
    by: str | None = since(3, None)
    declared: tuple[Hashable, ...] = since(3, ())

    def distance_frame(self) -> pd.DataFrame:
        """`distances` as a pandas DataFrame, with the groups as its index and columns."""
        import pandas as pd

        labels = pd.Index(self.labels, tupleize_cols=False)
        return pd.DataFrame(self.distances, index=labels, columns=labels, copy=True)

    def _as_shown(self) -> dict[Comparison, list[Hashable]]:
        """The comparisons in natural order, each with its groups in that order."""
        levels = list(dict.fromkeys(level for key in self.comparisons for level in key))
        place = {levels[k]: at for at, k in enumerate(natural_order(levels, self.declared))}
        place[self.control] = -1
        named = {p: sorted(p.groups, key=place.__getitem__) for p in self.comparisons.values()}

        def position(pair: Comparison) -> list[int]:
            levels = [pair.by, *named[pair]] if self.by else named[pair]
            return [place[level] for level in levels]

        return {pair: named[pair] for pair in sorted(named, key=position)}

    def _table(self) -> Table:
        named, notes = self._as_shown(), []
        pairs = list(named)
        count, stopped = max(p.permutations for p in pairs), sum(p.stopped for p in pairs)
        if len(pairs) > LONG:
            where = "in the last column" if self.adjust else "with no adjustment"
            significant = sum(pair.adjusted_pvalue <= 0.05 for pair in pairs)
            notes.append(
                f"The {SHOWN} strongest of {len(pairs)} comparisons are shown, and {significant} "
                f"reach 0.05 {where}. to_frame() and CSV output have them all."
            )
            pairs = sorted(pairs, key=_strength)[:SHOWN]
        rows = [
            [
                " vs ".join(map(str, named[pair])) + (f", {self.by} {pair.by}" if self.by else ""),
                number(pair.distance, 5),
                number(pair.energy_distance, 5),
                f"{pair.omega2:z.3f}",
                number(pair.statistic, 3),
                probability(pair.pvalue),
                pair._interval_text(),
                probability(pair.adjusted_pvalue),
            ]
            for pair in pairs
        ]
        if stopped:
            notes.append(
                f"Up to {count} permutations, seed {self.seed}; {stopped} test(s) stopped early."
            )
        elif count:
            notes.append(f"{count} permutations, seed {self.seed}.")
        if count and not all(pair.exact for pair in pairs):
            notes[-1] += f" {RANGE_NOTE}"
        if lowest := sum(pair._at_floor for pair in pairs):
            notes += floor_note(f" in {lowest} of these comparisons")
        title = f"Pairwise Distance Components: {distance_text(self.index, self.metric)}"
        width = len(HEADER) if self.adjust else len(HEADER) - 1
        header, rows = HEADER[:width], [row[:width] for row in rows]
        return Table(title, header, rows, [*notes, *self.notes, *dropped_note(self.dropped)])

    def _records(self) -> list[dict[str, Any]]:
        names = ("distance", "statistic", "pvalue", "adjusted_pvalue")
        return [
            dict(zip(("first", "second", "by"), key, strict=False))
            | {name: getattr(pair, name) for name in names}
            | pair._interval_columns()
            | {"energy_distance": pair.energy_distance, "permutations": pair.permutations}
            | {"omega2": pair.omega2}
            for key, pair in self.comparisons.items()
        ]


def _strength(pair: Comparison) -> tuple[float, float]:
    """The sort key of a comparison: its p-value and then ℰ, with what is missing last."""
    pvalue, energy = (2.0 if math.isnan(v) else v for v in (pair.pvalue, pair.energy_distance))
    return pvalue, -energy
