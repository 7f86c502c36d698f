"""One test of whether groups differ in any way: several statistics on one set of permutations.

Each statistic is put on the scale of −log p, by a fit that treats the observed value like any
replicate. So any function of those values is a statistic whose permutation test is exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.diagnostics.design import unexchangeable_clusters
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.aspects import Aspects
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.ties import share_reaching
from discogpu.engine.refinement import refine
from discogpu.engine.session import Session
from discogpu.engine.sharing import run_sharing_tiles
from discogpu.hints import BackendName, LabelsLike, Metric, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments
from discogpu.messages import InputWarning
from discogpu.oneway.preparation import prepare
from discogpu.results.omnibus import Aspect, OmnibusResult

NO_COLUMNS = "Location, shape, correlation and few columns need the columns, and were left out."
WEIGHTS = {
    "overall": (5.0, 7.0),
    "location": (1.5, 0.3),
    "spread": (1.0, 0.3),
    "shape": (0.5, 0.3),
    "correlation": (1.0, 0.3),
    "few columns": (1.0, 0.1),
    "local": (0.5, 8.0),
}
"""Each aspect's share of the level, with many columns and with one or two.

Fine detail can be seen only in few dimensions, where the other aspects add little. The weights were
chosen on the first 13 cases of ``python -m bench power``.
"""
WORTH_SCREENING = 2e8
"""The flops of one aspect's product below which a second pass costs more than float32 saves."""
NEAR = 1e-3
"""A float32 replicate whose −log p is this close to the observed one is made again in float64."""


def omnibus(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> OmnibusResult:
    """Test whether K samples differ in any way, and see in which.

    At usual sizes `disco` sees little besides a shift. This joins it with statistics for location,
    spread, shape, correlation, a few columns and local detail, on one set of permutations. The
    joint test is exact. Its aspects overlap, so they are leads and not separate findings.

    Parameters
    ----------
    x, groups, permutations, seed, distance, metric, strata, clusters, missing, backend
        As in `disco`. With distances, the aspects that need columns are left out.

    Returns
    -------
    OmnibusResult

    Examples
    --------
    >>> import numpy as np
    >>> import discogpu as dg
    >>> x, groups = np.random.default_rng(1).normal(size=(200, 100)), np.arange(200) % 2
    >>> x[groups == 1] *= 1.06
    >>> result = dg.omnibus(x, groups, seed=1)
    >>> result.pvalue, result.lead, dg.disco(x, groups, seed=1).pvalue > 0.05
    (0.001, 'spread', True)
    """
    arguments = check_arguments(1.0, permutations, seed, None, backend)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    response, notes = sample.response, sample.notes
    test = OneWayTest(sample.codes, 1.0, sample.choose_permutations())
    job = partial(joint_test, response=response, test=test)
    joint = run_sharing_tiles(job, response, sample.settings)
    pvalue, raw, corrected = joint.pvalues()
    if joint.constant:
        notes.add(InputWarning("All rows of the response are equal, so p = 1."))
    if response.distance:
        notes.add(NO_COLUMNS)
    notes.extend(unexchangeable_clusters(sample.codes, sample.restrictions, pvalue))

    lines = zip(joint.names, joint.z_scores.tolist(), raw.tolist(), corrected.tolist(), strict=True)
    statistic, null = joint.statistic[0], joint.statistic[1:]
    return OmnibusResult(
        statistic=float(statistic),
        pvalue=pvalue,
        aspects={line[0]: Aspect(*line) for line in lines},
        null_distribution=np.where(np.abs(null - statistic) <= joint.rounding, statistic, null),
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        metric=response.origin,
        dropped=sample.dropped,
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class JointTest:
    """The statistics of A aspects. Column 0 is the observed value, and R replicates follow."""

    names: list[str]
    weights: Floats
    neg_log_p: Floats
    """Each aspect's fitted −log p: (A, 1 + R)."""
    z_scores: Floats
    """Each observed value, in standard deviations of its replicates above their mean: (A,)."""
    exact: bool
    rounding: float
    """Values of −log p that differ by no more than this are tied."""
    constant: bool
    """Whether all rows of the response are equal."""

    @property
    def statistic(self) -> Floats:
        """The joint statistic log Σ wₐ / pₐ, a soft maximum over the aspects: (1 + R,)."""
        return np.logaddexp.reduce(self._weighted, axis=0)

    @property
    def margins(self) -> Floats:
        """How far each replicate lies above the observed value: (1 + 2A, R).

        The rows are the joint statistic, each aspect alone, and the successive maxima.
        """
        weighted = self._weighted[np.argsort(self._weighted[:, 0], kind="stable")]
        maxima = np.maximum.accumulate(weighted, axis=0)
        statistics = np.vstack([self.statistic, self.neg_log_p, maxima])
        return statistics[:, 1:] - statistics[:, :1]

    def pvalues(self) -> tuple[float, Floats, Floats]:
        """The joint p-value, each aspect's, and those adjusted by Westfall and Young (1993)."""
        margins, count = self.margins, len(self.names)
        hits = np.count_nonzero(margins >= -self.rounding, axis=1)
        shares = share_reaching(hits, margins.shape[1], self.exact)
        joint, raw, steps = np.split(shares, [1, 1 + count])
        order = np.argsort(self._weighted[:, 0], kind="stable")
        steps = np.maximum.accumulate(np.maximum(steps, raw[order])[::-1])[::-1]
        return float(joint[0]), raw, np.maximum(steps, joint)[np.argsort(order)]

    @property
    def _weighted(self) -> Floats:
        return self.neg_log_p + np.log(self.weights / self.weights.sum())[:, None]


def joint_test(session: Session, response: Response, test: OneWayTest) -> JointTest:
    """Compute each aspect's statistic under the permutations of `test`, and join them."""
    aspects, backend, meter = Aspects(session, response, test), session.backend, session.meter
    replicates = np.arange(test.arrangements.count)
    observed = aspects.observed

    def joined(null: Floats) -> JointTest:
        rounding = 1e-7 if backend.has_float64 else 1e-3
        return _joined(aspects, np.hstack([observed, null]), test.arrangements.exact, rounding)

    if not replicates.size:
        return joined(observed[:, :0])
    flops = response.n**2 * len(replicates)
    if session.screens(flops > WORTH_SCREENING) and not backend.compiles_shapes:
        approximate = aspects.statistics(replicates, session.xp.float32, meter.part(0.9))
        is_near = np.any(np.abs(joined(approximate).margins) < NEAR, axis=0)
        is_near[0] = True  # one is checked in any case, to see how far float32 has erred
        # In the tails that matter, −log p rises by less than 10 for each standard deviation. So
        # an error within this bound moves it by less than NEAR.
        bound = NEAR / 10 * approximate.std(axis=1, keepdims=True)
        null = refine(
            approximate,
            bound,
            [np.flatnonzero(is_near)],
            lambda near: aspects.statistics(near, backend.real, meter.part(0.1)),
        )
        if null is not None:
            return joined(null)
    return joined(aspects.statistics(replicates, backend.real, meter))


def _joined(aspects: Aspects, statistics: Floats, exact: bool, rounding: float) -> JointTest:
    """The joint test of (aspects, 1 + R) statistics. The two local kernels become one aspect."""
    rows = dict(zip(aspects.names, statistics, strict=True))
    neg_log_p = {name: _fitted_neg_log_p(row, exact, rounding) for name, row in rows.items()}
    z_scores = {name: _z_score(row, rounding) for name, row in rows.items()}
    neg_log_p["local"] = np.logaddexp(
        neg_log_p["local"] + np.log(0.3), neg_log_p.pop("very local") + np.log(0.7)
    )
    z_scores["local"] = max(z_scores["local"], z_scores["very local"])
    narrowness = min(1.0, 2 / (aspects.columns or 4)) ** 4  # distances count as four columns
    weights = {name: many + narrowness * (two - many) for name, (many, two) in WEIGHTS.items()}
    if "correlation" not in neg_log_p:  # a single column is all of the columns
        neg_log_p.pop("few columns", None)
    names = [name for name in WEIGHTS if name in neg_log_p]
    return JointTest(
        names,
        np.array([weights[name] for name in names]),
        np.array([neg_log_p[name] for name in names]),
        np.array([z_scores[name] for name in names]),
        exact,
        rounding,
        constant=not aspects.total,
    )


def _fitted_neg_log_p(values: Floats, exact: bool, rounding: float) -> Floats:
    """−log p of each of the (1 + R,) values, under a Pearson III fit to all of them.

    An enumeration holds the observed value already. The two largest values count as the third, or
    else a strong effect would hide in its own fit.
    """
    from scipy.special import gammaincc

    ranked = np.sort(values[1:] if exact else values)
    noise = rounding / 100 * max(1.0, np.abs(ranked).max())
    fitted = np.minimum(ranked, ranked[-3]) if len(ranked) > 15 else ranked
    if fitted.std() <= noise:
        fitted = ranked
    mean, deviation = fitted.mean(), fitted.std()
    if deviation <= noise:
        return np.zeros_like(values)
    z, skewness = (values - mean) / deviation, np.mean((fitted - mean) ** 3) / deviation**3
    shape = 4 / max(skewness, 0.05) ** 2
    tail = gammaincc(shape, np.maximum(0, shape + z * shape**0.5))
    return -np.log(np.maximum(tail, 1e-300)) + 1e-2 * z  # which rises even where the tail is flat


def _z_score(values: Floats, rounding: float) -> float:
    """The observed value, in standard deviations of the replicates above their mean."""
    null = values[1:]
    if not null.size or null.std() <= rounding / 100 * max(1.0, np.abs(null).max()):
        return float("nan")
    return float((values[0] - null.mean()) / null.std())
