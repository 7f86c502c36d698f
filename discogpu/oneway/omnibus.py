"""One test of whether groups differ in any way: several statistics on one set of permutations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.diagnostics.design import unexchangeable_clusters
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.aspects import Aspects
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.stacked_aspects import StackedAspects
from discogpu.engine.refinement import refine
from discogpu.engine.session import Session
from discogpu.engine.sharing import run_sharing_tiles
from discogpu.engine.sizes import pieces
from discogpu.hints import BackendName, LabelsLike, Metric, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments
from discogpu.messages import InputWarning
from discogpu.oneway.preparation import prepare
from discogpu.pvalues.joint import JointTest, joined
from discogpu.results.omnibus import Aspect, OmnibusResult

NO_COLUMNS = "Location, shape, correlation and few columns need the columns, and were left out."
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
    joint, z_scores, is_constant = run_sharing_tiles(job, response, sample.settings)
    pvalue, raw, corrected = joint.pvalues()
    if is_constant:
        notes.add(InputWarning("All rows of the response are equal, so p = 1."))
    if response.distance:
        notes.add(NO_COLUMNS)
    notes.extend(unexchangeable_clusters(sample.codes, sample.restrictions, pvalue))

    lines = zip(joint.names, z_scores, raw.tolist(), corrected.tolist(), strict=True)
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


def joint_test(
    session: Session, response: Response, test: OneWayTest
) -> tuple[JointTest, list[float], bool]:
    """The joint test, the z-score of each of its aspects, and whether all rows are equal."""
    aspects, rounding = Aspects(session, response, test), _rounding(session)

    def statistics(null: Floats) -> dict[str, Floats]:
        return dict(zip(aspects.names, np.hstack([aspects.observed, null]), strict=True))

    def join(null: Floats) -> JointTest:
        return joined(statistics(null), aspects.columns, test.arrangements.exact, rounding)

    null = _replicates(aspects, join)
    z_scores = {name: _z_score(values, rounding) for name, values in statistics(null).items()}
    z_scores["local"] = max(z_scores["local"], z_scores["very local"])
    joint = join(null)
    return joint, [z_scores[name] for name in joint.names], not aspects.total


def joint_pvalues(session: Session, stack: Stack, test: OneWayTest) -> Floats:
    """The p-value that `omnibus` gives each of B data sets: (B,)."""
    count = len(stack.sets)
    if not StackedAspects.suit(session, stack, test):
        jobs = (partial(joint_test, response=stack.response(b), test=test) for b in range(count))
        return np.array([session.part(job, 0)[0].pvalue for job in jobs])
    aspects = StackedAspects(session, stack, test)

    def of_sets(few: slice) -> Floats:
        statistics, columns = aspects.statistics(stack.some(few))
        pvalues = np.empty(len(columns))
        for varying in np.unique(columns).tolist():
            alike = {name: values[columns == varying] for name, values in statistics.items()}
            joint = joined(alike, varying, test.arrangements.exact, _rounding(session))
            pvalues[columns == varying] = joint.pvalue
        return pvalues

    return np.concatenate(session.map(of_sets, pieces(count, aspects.sets_at_a_time)))


def _rounding(session: Session) -> float:
    return 1e-7 if session.backend.has_float64 else 1e-3


def _replicates(aspects: Aspects, join: Callable[[Floats], JointTest]) -> Floats:
    """The statistics under each permutation, in float64 wherever that matters: (aspects, R)."""
    session, backend, meter = aspects.session, aspects.session.backend, aspects.session.meter
    replicates = np.arange(aspects.test.count)
    if not replicates.size:
        return aspects.observed[:, :0]
    flops = aspects.n**2 * len(replicates)
    if session.screens(flops > WORTH_SCREENING) and not backend.compiles_shapes:
        approximate = aspects.statistics(replicates, session.xp.float32, meter.part(0.9))
        is_near = np.any(np.abs(join(approximate).margins) < NEAR, axis=0)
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
            return null
    return aspects.statistics(replicates, backend.real, meter)


def _z_score(values: Floats, rounding: float) -> float:
    """The observed value, in standard deviations of the replicates above their mean."""
    null = values[1:]
    if not null.size or null.std() <= rounding / 100 * max(1.0, np.abs(null).max()):
        return float("nan")
    return float((values[0] - null.mean()) / null.std())
