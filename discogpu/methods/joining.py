"""Joining several statistics on one set of permutations into one exact test.

Each statistic becomes a *surprise*, −log p, by a fit that treats the observed value like any
replicate. So any function of the surprises is a statistic whose permutation test is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.aspects.statistics import Aspects
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.null import WORTH_SCREENING
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.ties import share_reaching
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session

WEIGHTS = {  # with many columns, and with one or two
    "overall": (5.0, 7.0),
    "location": (1.5, 0.3),
    "spread": (1.0, 0.3),
    "shape": (0.5, 0.3),
    "correlation": (1.0, 0.3),
    "few columns": (1.0, 0.1),
    "local": (0.5, 8.0),
}
"""Each aspect's share of the level. Fine detail can be seen only in few dimensions, where the
other aspects add little. These were chosen on the first 13 cases of ``python -m bench power``."""
NEAR = 1e-3
"""A screened replicate this close to an observed surprise is found again in float64."""


@dataclass(frozen=True)
class Joined:
    """Surprises, with the observed value in column 0 and then the replicates."""

    names: list[str]
    weights: Floats
    surprises: Floats
    strengths: Floats
    """Each observed value, in standard deviations of its replicates above their mean."""
    exact: bool
    rounding: float
    constant: bool = False

    @property
    def joint(self) -> Floats:
        """The weighted soft maximum."""
        return np.logaddexp.reduce(self._weighted, axis=0)

    @property
    def margins(self) -> Floats:
        """How far each replicate lies above the observed value: jointly, alone and at each step."""
        weighted = self._weighted[np.argsort(self._weighted[:, 0], kind="stable")]
        steps = np.maximum.accumulate(weighted, axis=0)
        every = np.vstack([self.joint, self.surprises, steps])
        return every[:, 1:] - every[:, :1]

    def pvalues(self) -> tuple[float, Floats, Floats]:
        """The joint one, each aspect's own, and those by Westfall and Young's step-down."""
        margins, k = self.margins, len(self.names)
        hits = np.count_nonzero(margins >= -self.rounding, axis=1)
        joint, own, steps = np.split(share_reaching(hits, margins.shape[1], self.exact), [1, 1 + k])
        order = np.argsort(self._weighted[:, 0], kind="stable")
        steps = np.maximum.accumulate(np.maximum(steps, own[order])[::-1])[::-1]
        return float(joint[0]), own, np.maximum(steps, joint)[np.argsort(order)]

    @property
    def _weighted(self) -> Floats:
        return self.surprises + np.log(self.weights / self.weights.sum())[:, None]


def joined_test(session: Session, response: Response, test: OneWayTest) -> Joined:
    aspects, backend = Aspects(session, response, test), session.backend
    count, meter = test.arrangements.count, session.meter
    observed, replicates = aspects.statistics(None, backend.real, Meter()), np.arange(count)

    def joined(null: Floats) -> Joined:
        rounding = 1e-7 if backend.has_float64 else 1e-3
        return _joined(aspects, np.hstack([observed, null]), test.arrangements.exact, rounding)

    if not count:
        return joined(observed[:, :0])
    wanted = response.n**2 * count > 4 * WORTH_SCREENING or session.settings.precision == "mixed"
    if wanted and backend.has_float64 and session.may_screen and not backend.compiles_shapes:
        null = aspects.statistics(replicates, session.xp.float32, meter.part(0.9))
        # The first replicate is checked in any case, to see how far float32 has erred.
        near = np.union1d(0, np.flatnonzero(np.any(np.abs(joined(null).margins) < NEAR, axis=0)))
        settled = aspects.statistics(near, backend.real, meter.part(0.1))
        if np.all(np.abs(settled - null[:, near]) <= NEAR / 20 * null.std(axis=1, keepdims=True)):
            null[:, near] = settled
            return joined(null)
    return joined(aspects.statistics(replicates, backend.real, meter))


def _joined(aspects: Aspects, values: Floats, exact: bool, rounding: float) -> Joined:
    rows = dict(zip(aspects.names, values, strict=True))
    found = {name: _surprise(row, exact, rounding) for name, row in rows.items()}
    strengths = {name: _strength(row, rounding) for name, row in rows.items()}
    found["local"] = np.logaddexp(
        found["local"] + np.log(0.3), found.pop("very local") + np.log(0.7)
    )
    strengths["local"] = max(strengths["local"], strengths["very local"])
    few = min(1.0, 2 / (aspects.columns or 4)) ** 4  # distances count as four columns
    weights = {name: many + few * (two - many) for name, (many, two) in WEIGHTS.items()}
    if "correlation" not in found:  # a single column is all of the columns
        found.pop("few columns", None)
    names = [name for name in WEIGHTS if name in found]
    a, b, c = (np.array([table[name] for name in names]) for table in (weights, found, strengths))
    return Joined(names, a, b, c, exact, rounding, not aspects.total)


def _surprise(values: Floats, exact: bool, rounding: float) -> Floats:
    """By a Pearson III fit. An enumeration holds the observed value already.

    The two largest values count as the third, or else a strong effect would hide in its own fit.
    """
    from scipy.special import gammaincc

    every = np.sort(values[1:] if exact else values)
    fitted = np.minimum(every, every[-3]) if len(every) > 15 else every
    if fitted.std() <= (noise := rounding / 100 * max(1.0, np.abs(every).max())):
        fitted = every
    if fitted.std() <= noise:
        return np.zeros_like(values)
    z, skewness = (values - fitted.mean()) / fitted.std(), np.mean((fitted - fitted.mean()) ** 3)
    shape = 4 / max(skewness / fitted.std() ** 3, 0.05) ** 2
    tail = gammaincc(shape, np.maximum(0, shape + z * shape**0.5))
    return -np.log(np.maximum(tail, 1e-300)) + 1e-2 * z  # rising throughout


def _strength(values: Floats, rounding: float) -> float:
    null = values[1:]
    if not null.size or null.std() <= rounding / 100 * max(1.0, np.abs(null).max()):
        return float("nan")
    return float((values[0] - null.mean()) / null.std())
