"""The result of `pairwise`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, distance_text, number, probability

if TYPE_CHECKING:
    import pandas as pd

HEADER = ("Groups", "Distance", "F-ratio", "p-value", "95% interval", "adjusted")


@dataclass(frozen=True, eq=False)
class Comparison(Stored, MonteCarlo):
    """The test of two `groups`. `distance` is their d_α; other fields are as in `DiscoResult`."""

    groups: tuple[Hashable, Hashable]
    distance: float
    statistic: float
    pvalue: float
    adjusted_pvalue: float
    null_distribution: Floats = field(repr=False)
    permutations: int
    exact: bool


class Comparisons(dict[tuple[Hashable, Hashable], Comparison]):
    """Holds each pair once, and finds it in either order."""

    def __missing__(self, pair: tuple[Hashable, Hashable]) -> Comparison:
        if pair not in self:
            raise KeyError(pair)
        return self[pair[1], pair[0]]

    def __contains__(self, pair: object) -> bool:
        has = super().__contains__
        return isinstance(pair, tuple) and (has(pair) or has(pair[::-1]))

    def get(self, pair: Any, default: Any = None) -> Any:
        return self[pair] if pair in self else default  # noqa: SIM401


@dataclass(frozen=True, eq=False)
class PairwiseResult(Result):
    """Two-sample tests of pairs of groups.

    Attributes
    ----------
    comparisons : dict of (label, label) to Comparison
        Each has `distance` (d_α), `statistic` (F), `pvalue`, `pvalue_interval` and
        `adjusted_pvalue`. A pair is found in either order.
    labels : tuple
        The groups, sorted if they can be.
    distances : ndarray, shape (K, K)
        d_α, in the order of `labels`. It is NaN for pairs that were not compared.
    control, adjust, index, seed, dropped, notes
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

    def distance_frame(self) -> pd.DataFrame:
        """`distances` as a pandas DataFrame, with the groups as its index and columns."""
        import pandas as pd

        labels = pd.Index(self.labels, tupleize_cols=False)
        return pd.DataFrame(self.distances, index=labels, columns=labels, copy=True)

    def _table(self) -> Table:
        rows = [
            [
                f"{a} vs {b}",
                number(pair.distance, 5),
                number(pair.statistic, 3),
                probability(pair.pvalue),
                pair._interval_text(),
                probability(pair.adjusted_pvalue),
            ]
            for (a, b), pair in self.comparisons.items()
        ]
        count = max(pair.permutations for pair in self.comparisons.values())
        notes = [f"{count} permutations, seed {self.seed}."] if count else []
        title = f"Pairwise Distance Components: {distance_text(self.index, self.metric)}"
        return Table(title, HEADER, rows, [*notes, *self.notes, *dropped_note(self.dropped)])

    def _records(self) -> list[dict[str, Any]]:
        names = ("distance", "statistic", "pvalue", "adjusted_pvalue")
        return [
            {"first": a, "second": b}
            | {name: getattr(pair, name) for name in names}
            | pair._interval_columns()
            for (a, b), pair in self.comparisons.items()
        ]
