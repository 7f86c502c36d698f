"""The results of `power` and `sweep`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored, since
from discogpu.results.table import Table


@dataclass(frozen=True, eq=False)
class PowerEstimate(Stored):
    """One test's share of rejections, its standard error, and the p-value of each simulation."""

    power: float
    standard_error: float
    pvalues: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class PowerResult(Result):
    """The power of some tests. ``result["disco"]`` is that test's `PowerEstimate`.

    Examples
    --------
    >>> import discogpu as dg
    >>> generate = dg.alternatives.NoncentralT(delta=2.0)
    >>> dg.power(generate, generate.groups, simulations=100)["disco"].power
    1.0
    """

    tests: dict[str, PowerEstimate]
    simulations: int
    level: float
    index: float
    permutations: int
    seed: int
    metric: str = since(2, "euclidean")
    draws: str = since(3, "host")

    def __getitem__(self, test: str) -> PowerEstimate:
        return self.tests[test]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)

    def _table(self) -> Table:
        return _power_table(self)

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"test": name, "power": estimate.power, "standard_error": estimate.standard_error}
            for name, estimate in self.tests.items()
        ]


@dataclass(frozen=True, eq=False)
class SweepResult(Result):
    """Power over a grid: `rows` has a record for each point of the `parameters`, and each test.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.sweep(dg.alternatives.NoncentralT, {"delta": [2.0]}, simulations=100).rows
    ({'delta': 2.0, 'test': 'disco', 'power': 1.0, 'standard_error': 0.0},)
    """

    parameters: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]
    simulations: int
    level: float
    seed: int
    metric: str = since(2, "euclidean")
    draws: str = since(3, "host")

    def _table(self) -> Table:
        return _power_table(self)

    def _records(self) -> list[dict[str, Any]]:
        return list(self.rows)


def _power_table(study: PowerResult | SweepResult) -> Table:
    records = study._records()
    rows = [
        [*(f"{v:g}" if isinstance(v, float) else str(v) for v in point), f"{rate:.3f}", f"{se:.3f}"]
        for *point, rate, se in (record.values() for record in records)
    ]
    header = [*list(records[0])[:-1], "std. error"]
    draws = "" if study.draws == "host" else ", device draws"
    note = f"{study.simulations} simulations, seed {study.seed}{draws}."
    return Table(f"Power at level {study.level:g}", header, rows, [note])
