"""The one-way test of many data sets with one design, here or on an executor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.design import (
    SIGNIFICANT,
    model_test,
    unequal_spreads,
    unexchangeable_clusters,
)
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.batch import Chunk, StepDown, Wanted, run_batch
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome, in_user_units
from discogpu.engine.procedures.ties import share_reaching
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.session import Session, progress_and_devices, run
from discogpu.engine.sizes import pieces
from discogpu.hints import Adjustment, BackendName, LabelsLike, Metric, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import (
    check_arguments,
    check_flag,
)
from discogpu.messages import InputWarning, ValidityWarning, option
from discogpu.oneway.preparation import OneWay, prepare_batch
from discogpu.pvalues.multiplicity import (
    ADJUSTMENTS,
    adjusted,
    adjustment_note,
    check_adjust,
    too_few_permutations,
)
from discogpu.results.batch import BatchResult


def disco_batch(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    missing: Missing = "raise",
    adjust: Adjustment | None = None,
    keep_null: bool = False,
    backend: BackendName | None = None,
) -> BatchResult:
    """Run `disco` on each of B data sets, genes or voxels that share one design.

    All get the same permutations, so entry b equals ``disco(x[b], groups, ...)`` with that seed.

    Parameters
    ----------
    x : array_like, shape (B, N, p) or (B, N)
        With ``distance=True``, B square or condensed matrices. The columns of a pandas DataFrame
        are aligned with the index of a pandas `groups`.
    groups, index, permutations, seed, distance, metric, strata, clusters, backend
        As in `disco`.
    missing : {"raise", "drop"}
        There is one design, so ``"drop"`` leaves a row out of all data sets if any lacks it.
    adjust : {"holm", "bh", "max-t"}, optional
        Adjust the p-values by Holm, Benjamini–Hochberg or Westfall–Young's step-down max-T.
    keep_null : bool
        Whether to keep the B × R replicates, as ``null_distribution``.

    Returns
    -------
    BatchResult

    Examples
    --------
    Each of the four iris measurements by itself:

    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> dg.disco_batch(x.T, species, adjust="holm", seed=1).adjusted_pvalue
    array([0.004, 0.004, 0.004, 0.004])
    """
    arguments = check_arguments(index, permutations, seed, None, backend)
    adjustment, keep_null = check_adjust(adjust, ADJUSTMENTS), check_flag(keep_null, "keep_null")
    sample = prepare_batch(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    stack, notes, (df_between, df_within) = sample.response, sample.notes, sample.df
    test = OneWayTest(sample.codes, arguments.index, sample.choose_permutations())
    outcome, raw, corrected = adjusted_tests(test, stack, sample.settings, adjustment, keep_null)
    if constant := np.count_nonzero(outcome.total == 0):
        notes.add(
            InputWarning(f"In {constant} data set(s) all rows are equal: F is undefined, p = 1.")
        )
    notes.extend(check_findings(sample, corrected))
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(adjustment_note(adjustment))

    between, within, total = (
        in_user_units(dispersion, outcome.scale, arguments.index)
        for dispersion in (outcome.between, outcome.within, outcome.total)
    )
    return BatchResult(
        statistic=outcome.ratio * (df_within / df_between),
        pvalue=raw,
        adjusted_pvalue=corrected,
        between=between,
        within=within,
        total=total,
        r2=outcome.r2,
        df_between=df_between,
        df_within=df_within,
        null_distribution=np.asarray(outcome.null) * (df_within / df_between)
        if keep_null
        else None,
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        index=arguments.index,
        adjust=adjustment,
        dropped=sample.dropped,
        notes=tuple(notes),
        metric=stack.metric if stack.p else "precomputed",
    )


def check_findings(
    sample: OneWay[Stack], pvalues: Floats, one_set: str = "x[b]"
) -> Iterator[ValidityWarning]:
    """Check the clusters, or else at index 2 the spreads in a few findings of all strengths.

    `one_set` is how the user picks data set b out of the response.
    """
    codes, restrictions = sample.codes, sample.restrictions
    if sample.arguments.index != 2 or restrictions.clusters is not None:
        yield from unexchangeable_clusters(codes, restrictions, pvalues.min())
        return
    of_distances = [] if sample.response.p else ["distance=True"]
    test = model_test("wild", restrictions, False, *of_distances, "index=2", response=one_set)
    findings = np.argsort(pvalues, kind="stable")[: np.count_nonzero(pvalues <= SIGNIFICANT)]
    for b in findings[:: max(1, len(findings) // 6)]:
        remedy = f"{test}, on each finding b by itself, beginning with b = {b}, counting from 0"
        response, among = sample.response.response(b), len(pvalues)
        for warning in unequal_spreads(response, codes, pvalues[b], sample.settings, remedy, among):
            yield warning
            return


def check_enough_permutations(
    test: OneWayTest, raw: Floats, corrected: Floats, adjust: str | None
) -> Iterator[ValidityWarning]:
    """Check that the permutations are enough for a finding to survive the adjustment."""
    random = 0 if test.arrangements.exact else test.arrangements.count
    remedy = f", or use {option('adjust', 'max-t')}"
    return too_few_permutations(raw, corrected, random, adjust, remedy)


class Tally:
    """Collects the chunks of a stack, or of a `part` of one, as they come."""

    def __init__(self, part: bool = False) -> None:
        self.step_down = StepDown(part)
        self._chunks: list[Chunk] = []

    def add(self, chunk: Chunk) -> None:
        self._chunks.append(replace(chunk, maxima=None))
        if chunk.maxima is not None:
            self.step_down.add(chunk.maxima)

    def outcome(self, order: Integers | slice = slice(None)) -> Outcome:
        """The outcome of all data sets, in that order."""
        parts = [chunk.outcome for chunk in self._chunks]
        columns = zip(
            *((o.between, o.within, o.total, o.scale, o.null) for o in parts), strict=True
        )
        between, within, total, scale, null = (np.concatenate(c)[order] for c in columns)
        return Outcome(between, within, total, scale, null)

    def hits(self) -> Integers:
        return np.concatenate([chunk.hits for chunk in self._chunks])

    def pvalues(self, arrangements: Arrangements) -> Floats:
        return share_reaching(self.hits(), arrangements.count, arrangements.exact)


def adjusted_tests(
    test: OneWayTest, stack: Stack, settings: Settings, adjust: str | None, keep_null: bool
) -> tuple[Outcome, Floats, Floats]:
    """Test each data set. Gives the outcome, the p-values and the adjusted ones, each (B,).

    Max-T takes two passes, since it needs the data sets in rising order of F.
    """
    arrangements = test.arrangements
    with progress_and_devices(settings, stack.array) as (meter, settings):
        if adjust != "max-t" or not arrangements.count:
            tally = tally_of(test, stack, settings, meter, Wanted(null=keep_null))
            pvalues = tally.pvalues(arrangements)
            return tally.outcome(), pvalues, adjusted(pvalues, adjust)
        table = replace(test, arrangements=Shuffles(0, 0, stack.n))
        ratio = tally_of(table, stack, settings, meter.part(0.2), Wanted()).outcome().ratio
        order = np.argsort(np.fmax(ratio, -np.inf), kind="stable")
        rising, wanted = replace(stack, sets=stack.sets[order]), Wanted(null=keep_null, max_t=True)
        tally = tally_of(test, rising, settings, meter.part(0.8), wanted)
    pvalues, back = tally.pvalues(arrangements), np.argsort(order)
    steps = share_reaching(tally.step_down.hits(), arrangements.count, arrangements.exact)
    steps = np.maximum.accumulate(np.maximum(steps, pvalues)[::-1])[::-1]
    return tally.outcome(back), pvalues[back], steps[back]


def tally_of(
    test: OneWayTest,
    stack: Stack,
    settings: Settings,
    meter: Meter,
    wanted: Wanted,
    part: bool = False,
) -> Tally:
    """Test each data set. An executor's task gets its own data sets and no others."""

    def here(session: Session) -> Tally:
        tally = Tally(part)
        for slab, share in stack.slabs(session):
            session.part(
                partial(run_batch, test=test, stack=slab, wanted=wanted, receive=tally.add), share
            )
        return tally

    if settings.executor is None:
        return run(here, stack.array, settings, meter)
    tally, count, tasks = Tally(), len(stack.sets), executors.pieces_for(settings.executor)
    most = 2**22 // (test.arrangements.count + stack.n * (stack.p or stack.n))
    parts = (stack.part(few) for few in pieces(count, min(most, -(-count // tasks))))

    def receive(chunk: Chunk) -> None:
        tally.add(chunk)
        meter.advance(len(chunk.hits) / count)

    work = partial(_task, test, executors.for_tasks(settings), wanted)
    executors.spread(settings.executor, work, parts, receive)
    return tally


def _task(test: OneWayTest, settings: Settings, wanted: Wanted, stack: Stack) -> Chunk:
    tally = tally_of(test, stack, settings, SILENT, wanted, part=True)
    maxima = tally.step_down.as_one_chunk() if wanted.max_t else None
    return Chunk(tally.outcome(), tally.hits(), maxima)
