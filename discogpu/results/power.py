"""The results of `power` and `sweep`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.inputs.arguments import check_level
from discogpu.messages import ValidityWarning, warn
from discogpu.results.base import Result, Stored, since
from discogpu.results.table import Table


@dataclass(frozen=True, eq=False)
class PowerEstimate(Stored):
    """One test's share of rejections, its standard error, and the p-value of each simulation."""

    power: float
    standard_error: float
    pvalues: Floats = field(repr=False)

    @classmethod
    def from_pvalues(cls, pvalues: Floats, level: float) -> PowerEstimate:
        rate = float(np.mean(pvalues <= level))
        return cls(rate, (rate * (1 - rate) / len(pvalues)) ** 0.5, pvalues)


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
    dropped: int = since(5, 0)
    """The simulations that were left out, since the metric was undefined in them."""
    smallest_pvalue: float = since(5, 0.0, repr=False)
    """The least that the built-in permutation tests can give."""
    notes: tuple[str, ...] = since(5, (), repr=False)

    def at_level(self, level: float) -> PowerResult:
        """The same study at another level, from its p-values.

        Examples
        --------
        >>> import discogpu as dg
        >>> generate = dg.alternatives.NoncentralT(delta=0.3)
        >>> result = dg.power(generate, generate.groups, simulations=100, seed=1)
        >>> result.at_level(0.01)["disco"].power < result["disco"].power
        True
        """
        level = check_level(level)
        warn(*level_out_of_reach(level, self.smallest_pvalue))
        tests = {
            name: PowerEstimate.from_pvalues(estimate.pvalues, level)
            for name, estimate in self.tests.items()
        }
        return replace(self, tests=tests, level=level)

    def __getitem__(self, test: str) -> PowerEstimate:
        return self.tests[test]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)

    def _table(self) -> Table:
        return _power_table(self, [self])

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
    studies: tuple[PowerResult, ...] = since(5, (), repr=False)
    """The result at each point, with its p-values."""

    def at_level(self, level: float) -> SweepResult:
        """The same sweep at another level, from its p-values.

        Examples
        --------
        >>> import discogpu as dg
        >>> result = dg.sweep(dg.alternatives.NoncentralT, {"delta": [2.0]}, simulations=100)
        >>> result.at_level(0.01).rows[0]["power"]
        1.0
        """
        if not self.studies:
            raise ValueError("This sweep was stored without its p-values. Run it again.")
        studies = tuple(study.at_level(level) for study in self.studies)
        tests = list(dict.fromkeys(row["test"] for row in self.rows))
        points = ({name: row[name] for name in self.parameters} for row in self.rows[:: len(tests)])
        pairs = zip(points, studies, strict=True)
        rows = tuple(row for point, study in pairs for row in rows_of(point, study, tests))
        return replace(self, rows=rows, level=studies[0].level, studies=studies)

    def _table(self) -> Table:
        return _power_table(self, self.studies)

    def _records(self) -> list[dict[str, Any]]:
        return list(self.rows)


def rows_of(
    point: dict[str, Any], study: PowerResult, tests: Iterable[str]
) -> list[dict[str, Any]]:
    """A sweep's record for each test at one point. A test that could not be made has NaN."""
    absent = PowerEstimate(float("nan"), float("nan"), np.empty(0))
    estimates = {name: study.tests.get(name, absent) for name in tests}
    return [
        point | {"test": name, "power": estimate.power, "standard_error": estimate.standard_error}
        for name, estimate in estimates.items()
    ]


def level_out_of_reach(level: float, smallest_pvalue: float) -> Iterator[ValidityWarning]:
    if smallest_pvalue > level:
        yield ValidityWarning(
            f"The smallest p-value that a permutation test can give here is {smallest_pvalue:.3g}, "
            f"so at level {level:g} its power is 0 whatever the effect. Raise permutations, or if "
            "those are all that the design has, use larger groups."
        )


def _power_table(study: PowerResult | SweepResult, points: Sequence[PowerResult]) -> Table:
    records = study._records()
    rows = [
        [*(f"{v:g}" if isinstance(v, float) else str(v) for v in point), f"{rate:.3f}", f"{se:.3f}"]
        for *point, rate, se in (record.values() for record in records)
    ]
    header = [*list(records[0])[:-1], "std. error"]
    draws = "" if study.draws == "host" else ", device draws"
    notes = [f"{study.simulations} simulations, seed {study.seed}{draws}."]
    if dropped := max((point.dropped for point in points), default=0):
        count = f"{dropped}" if len(points) == 1 else f"At a point, up to {dropped}"
        notes.append(f"{count} of them were left out, since the metric was undefined.")
    notes += dict.fromkeys(note for point in points for note in point.notes)
    return Table(f"Power at level {study.level:g}", header, rows, notes)
