"""One p-value from several aspects' statistics under the same permutations.

Each statistic is put on the scale of −log p, by a fit that treats the observed value like any
replicate. So any function of those values is a statistic whose permutation test is exact.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Backend, Floats
from discogpu.engine.procedures.ties import share_reaching

WEIGHTS = {
    "overall": (5.0, 7.0),
    "location": (1.5, 0.3),
    "spread": (1.0, 0.3),
    "shape": (0.5, 0.3),
    "correlation": (1.0, 0.3),
    "few columns": (1.0, 0.1),
    "local": (0.5, 8.0),
    "whitened": (2.5, 3.0),
}
"""Each aspect's share of the level, with many columns and with one or two.

Fine detail can be seen only in few dimensions, where the other aspects add little. The weights were
chosen on the first 13 cases of ``python -m bench power``.
"""


@dataclass(frozen=True)
class JointTest:
    """The statistics of A aspects. The observed value comes first, and R replicates follow."""

    names: list[str]
    weights: Floats
    neg_log_p: Floats
    """Each aspect's fitted −log p: (A, 1 + R), or for B data sets (A, B, 1 + R)."""
    exact: bool
    rounding: float
    """Values of −log p that differ by no more than this are tied."""

    @property
    def statistic(self) -> Floats:
        """The joint statistic log Σ wₐ / pₐ, a soft maximum over the aspects: (..., 1 + R)."""
        return np.logaddexp.reduce(self._weighted, axis=0)

    @property
    def pvalue(self) -> Floats:
        """The joint p-value of each data set."""
        statistic = self.statistic
        return self._share_reaching(statistic[..., 1:] - statistic[..., :1])

    @property
    def margins(self) -> Floats:
        """How far each replicate of one data set lies above the observed value: (1 + 2A, R).

        The rows are the joint statistic, each aspect alone, and the successive maxima.
        """
        weighted = self._weighted[np.argsort(self._weighted[:, 0], kind="stable")]
        maxima = np.maximum.accumulate(weighted, axis=0)
        statistics = np.vstack([self.statistic, self.neg_log_p, maxima])
        return statistics[:, 1:] - statistics[:, :1]

    def pvalues(self) -> tuple[float, Floats, Floats]:
        """The joint p-value, each aspect's, and those adjusted by Westfall and Young (1993)."""
        joint, raw, steps = np.split(self._share_reaching(self.margins), [1, 1 + len(self.names)])
        order = np.argsort(self._weighted[:, 0], kind="stable")
        steps = np.maximum.accumulate(np.maximum(steps, raw[order])[::-1])[::-1]
        return float(joint[0]), raw, np.maximum(steps, joint)[np.argsort(order)]

    def _share_reaching(self, margins: Floats) -> Floats:
        hits = np.count_nonzero(margins >= -self.rounding, axis=-1)
        return share_reaching(hits, margins.shape[-1], self.exact)

    @property
    def _weighted(self) -> Floats:
        return (self.neg_log_p.T + np.log(self.weights / self.weights.sum())).T


def rounding_on(backend: Backend) -> float:
    """By how much equal values of −log p may differ there."""
    return 1e-7 if backend.has_float64 else 1e-3


def joined(
    statistics: dict[str, Floats],
    columns: int,
    exact: bool,
    rounding: float,
    wanted: Collection[str] | None = None,
) -> JointTest:
    """The joint test of each aspect's (..., 1 + R) statistics, where so many `columns` vary.

    The two local kernels become one aspect. Aspects that are not `wanted` are left out.
    """
    fitted = fitted_neg_log_p(np.array(list(statistics.values())), exact, rounding)
    neg_log_p = dict(zip(statistics, fitted, strict=True))
    if "local" in neg_log_p:
        neg_log_p["local"] = np.logaddexp(
            neg_log_p["local"] + np.log(0.3), neg_log_p.pop("very local") + np.log(0.7)
        )
    if columns < 2:  # a single column has no partner, and is all of the columns
        neg_log_p.pop("correlation", None)
        neg_log_p.pop("few columns", None)
    narrowness = min(1.0, 2 / (columns or 4)) ** 4  # distances count as four columns
    weights = {name: many + narrowness * (two - many) for name, (many, two) in WEIGHTS.items()}
    names = [name for name in WEIGHTS if name in neg_log_p and name in (wanted or WEIGHTS)]
    if not names:
        raise ValueError(
            f"None of aspects={list(wanted or ())} can be tested in this response. "
            "It lacks the columns. 'overall', 'spread' and 'local' need none."
        )
    return JointTest(
        names,
        np.array([weights[name] for name in names]),
        np.array([neg_log_p[name] for name in names]),
        exact,
        rounding,
    )


def fitted_neg_log_p(values: Floats, exact: bool, rounding: float) -> Floats:
    """−log p of each of the (..., 1 + R) values, under a Pearson III fit along the last axis.

    Values that are all equal give 0.
    """
    z, shape, varies = pearson_fit(values, exact, rounding)
    return np.where(varies, neg_log_tail(z, shape), 0.0)


def pearson_fit(values: Floats, exact: bool, rounding: float) -> tuple[Floats, Floats, Floats]:
    """The values' z-scores, and for each fit the gamma's shape and whether the values vary.

    An enumeration holds the observed value already. The two largest values count as the third, or
    else a strong effect would hide in its own fit.
    """
    ranked = np.sort(values[..., 1:] if exact else values)
    noise = rounding / 100 * np.maximum(1.0, np.abs(ranked).max(axis=-1, keepdims=True))
    fitted = np.minimum(ranked, ranked[..., -3:-2]) if ranked.shape[-1] > 15 else ranked
    fitted = np.where(fitted.std(axis=-1, keepdims=True) <= noise, ranked, fitted)
    mean, deviation = fitted.mean(axis=-1, keepdims=True), fitted.std(axis=-1, keepdims=True)
    varies = deviation > noise
    deviation = np.where(varies, deviation, np.inf)
    z, standardised = (values - mean) / deviation, (fitted - mean) / deviation
    skewness = np.mean(standardised * standardised * standardised, axis=-1, keepdims=True)
    return z, 4 / np.maximum(skewness, 0.05) ** 2, varies


def neg_log_tail(z: Floats, shape: Floats) -> Floats:
    """−log of a standardised gamma's tail, and a little more that rises where that is flat."""
    from scipy.special import gammaincc

    tail = gammaincc(shape, np.maximum(0, shape + z * shape**0.5))
    return -np.log(np.maximum(tail, 1e-300)) + 1e-2 * z
