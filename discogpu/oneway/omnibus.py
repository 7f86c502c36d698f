"""One test of whether groups differ in any way: several statistics on one set of permutations."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.diagnostics.blocks import check_the_blocks
from discogpu.diagnostics.design import SIGNIFICANT
from discogpu.engine.codes import are_pairs, crossed, rows_of_each
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.alignment import response_of
from discogpu.engine.procedures.aspects import OF_SHIFTS, Aspects, PairedAspects
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.stacked_aspects import StackedAspects
from discogpu.engine.refinement import refine
from discogpu.engine.session import Session
from discogpu.engine.sharing import run_sharing_tiles
from discogpu.engine.sizes import pieces
from discogpu.hints import (
    Align,
    AspectName,
    BackendName,
    LabelsLike,
    Metric,
    Missing,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import check_arguments, check_choice
from discogpu.messages import InputWarning, listed
from discogpu.models.one_factor import check_a_miss
from discogpu.oneway.confirmation import second_looks
from discogpu.oneway.preparation import align_response, prepare
from discogpu.pvalues.joint import WEIGHTS, JointTest, joined, rounding_on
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
    aspects: AspectName | Iterable[AspectName] | None = None,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> OmnibusResult:
    """Test whether K samples differ in any way, and see in which.

    At usual sizes `disco` sees little besides a shift. This joins it with statistics for location,
    spread, shape, correlation, a few columns and local detail, on one set of permutations. The
    joint test is exact. After a finding, an aspect that may only follow from another, as a spread
    may from a shift, is tested again without that. The aspects are leads and not separate findings.

    Parameters
    ----------
    x, groups, permutations, seed, distance, metric, strata, clusters, align, missing, backend
        As in `disco`. With distances, the aspects that need columns are left out.
    aspects : sequence of str, optional
        Some of "overall", "location", "spread", "shape", "correlation", "few columns", "local" and
        "whitened", chosen before seeing the data. By default all are used, but the last only if the
        columns are clearly correlated. That needs 2 to 256 columns, and three rows for each.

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
    arguments = check_arguments(1.0, permutations, seed, None, backend, align)
    wanted = _check_aspects(aspects)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
        minds_units=False,
    )  # fmt: skip
    response, notes = sample.response, sample.notes
    test = OneWayTest(sample.codes, 1.0, sample.choose_permutations())
    aligned = align_response(sample)
    pairs = response if aligned and sample.blocks is not None and are_pairs(sample.blocks) else None
    job = partial(
        _with_true_labels, response=aligned or response, test=test, wanted=wanted, pairs=pairs
    )
    joint, lines, is_constant = run_sharing_tiles(job, response, sample.settings)
    pvalue = float(joint.pvalue)
    if is_constant and pairs is None:
        within = "" if aligned is None else " That is once the blocks' means are taken out."
        notes.add(InputWarning(f"All rows of the response are equal, so p = 1.{within}"))
    if left_out := [name for name in wanted or () if name not in lines]:
        notes.add(f"The response does not have the columns for {listed(left_out)}.")
    elif response.distance and wanted is None:
        notes.add(NO_COLUMNS)
    notes.extend(
        check_the_blocks(response, sample.codes, sample.restrictions, pvalue, sample.settings)
    )
    notes.extend(
        check_a_miss(
            response, sample.codes, sample.restrictions, pvalue, arguments, aligned is not None
        )
    )

    statistic, null = joint.statistic[0], joint.statistic[1:]
    return OmnibusResult(
        statistic=float(statistic),
        pvalue=pvalue,
        aspects=lines,
        null_distribution=np.where(np.abs(null - statistic) <= joint.rounding, statistic, null),
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        metric=response.metric_name,
        dropped=sample.dropped,
        notes=tuple(notes),
    )


def _check_aspects(aspects: str | Iterable[str] | None) -> list[str] | None:
    if aspects is None:
        return None
    if isinstance(aspects, str) or not isinstance(aspects, Iterable):
        aspects = [aspects]
    names = list(aspects)
    if not names:
        raise ValueError("aspects must name at least one aspect, or be None for all.")
    return [check_choice(name, "Each of aspects", WEIGHTS) for name in names]


def _with_true_labels(
    session: Session,
    response: Response,
    test: OneWayTest,
    wanted: Collection[str] | None,
    pairs: Response | None,
) -> tuple[JointTest, dict[str, Aspect], bool]:
    """`joint_test`, in which an aspect is no stronger than in the `second_looks`."""
    job = partial(joint_test, response=response, test=test, wanted=wanted, pairs=pairs)
    joint, lines, is_constant = session.part(job, 1)
    if not joint.pvalue <= SIGNIFICANT:
        return joint, lines, is_constant
    found = [name for name, line in lines.items() if line.pvalue <= SIGNIFICANT]
    least = 1 / (test.count + 1)
    for names, data in second_looks(session, pairs or response, test.codes, list(lines), found):
        if pairs is not None and not (names := names.difference(OF_SHIFTS)):
            continue
        job = partial(joint_test, response=data, test=test, wanted=["overall", *names])
        for name, second in session.part(job, 0)[1].items():
            if name in names and second.pvalue > lines[name].pvalue:
                bonferroni = min(1.0, least + len(lines) * (second.pvalue - least))
                adjusted = max(lines[name].adjusted_pvalue, bonferroni)
                lines[name] = replace(second, adjusted_pvalue=adjusted)
    return joint, lines, is_constant


def joint_test(
    session: Session,
    response: Response,
    test: OneWayTest,
    wanted: Collection[str] | None,
    pairs: Response | None = None,
) -> tuple[JointTest, dict[str, Aspect], bool]:
    """The joint test, each of its aspects, and whether all rows are equal.

    If the response is of aligned pairs, `pairs` is that response as it was given.
    """
    aspects: Aspects | PairedAspects
    aspects, rounding = Aspects(session, response, test, wanted), rounding_on(session.backend)
    if pairs is not None:
        aspects = PairedAspects(aspects, Aspects(session, pairs, test, wanted))

    def statistics(null: Floats) -> dict[str, Floats]:
        return dict(zip(aspects.names, np.hstack([aspects.observed, null]), strict=True))

    def join(null: Floats) -> JointTest:
        return joined(statistics(null), aspects.columns, test.arrangements.exact, rounding, wanted)

    null = _replicates(aspects, join)
    z_scores = {name: _z_score(values, rounding) for name, values in statistics(null).items()}
    if "local" in z_scores:
        z_scores["local"] = max(z_scores["local"], z_scores["very local"])
    joint = join(null)
    _, raw, corrected = joint.pvalues()
    lines = zip(joint.names, raw.tolist(), corrected.tolist(), strict=True)
    return joint, {name: Aspect(name, z_scores[name], *p) for name, *p in lines}, not aspects.total


def joint_pvalues(session: Session, stack: Stack, test: OneWayTest, whitens: bool) -> Floats:
    """The p-value that `omnibus` gives each of B data sets, with or without whitening: (B,)."""
    count, rounding = len(stack.sets), rounding_on(session.backend)
    wanted = None if whitens else [name for name in WEIGHTS if name != "whitened"]

    def alone(part: Session, b: int) -> Floats:
        is_paired = stack.blocks is not None and stack.is_aligned[b] and are_pairs(stack.blocks)
        pairs = stack.unaligned(part, b) if is_paired else None
        return joint_test(part, response_of(part, stack, b), test, wanted, pairs)[0].pvalue

    if not StackedAspects.suit(session, stack, test):
        return np.array([session.part(partial(alone, b=b), 0) for b in range(count)])
    aspects = StackedAspects(session, stack, test)

    def of_sets(few: slice) -> Floats:
        statistics, columns = aspects.statistics(stack.some(few), whitens)
        pvalues = np.empty(len(columns))
        lacks_whitened = np.isnan(statistics.get("whitened", statistics["overall"])[:, 0])
        for sets in rows_of_each(crossed(columns, 1 * lacks_whitened)):
            alike = {name: s[sets] for name, s in statistics.items() if not np.isnan(s[sets[0], 0])}
            joint = joined(alike, int(columns[sets[0]]), test.arrangements.exact, rounding)
            pvalues[sets] = joint.pvalue
        return pvalues

    return np.concatenate(session.map(of_sets, pieces(count, aspects.sets_at_a_time)))


def _replicates(aspects: Aspects | PairedAspects, join: Callable[[Floats], JointTest]) -> Floats:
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
