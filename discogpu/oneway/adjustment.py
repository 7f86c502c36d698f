"""The tests of a stack of data sets, here or on an executor, and their adjusted p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose
from discogpu.backend.settings import Settings
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.inspection import rows_from_all_over
from discogpu.engine.procedures.alignment import rescaled_to
from discogpu.engine.procedures.batch import Chunk, StepDown, Wanted, run_batch
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.ties import share_reaching
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.session import Session, progress_and_devices, run
from discogpu.engine.sizes import pieces
from discogpu.pvalues.joint import rounding_on
from discogpu.pvalues.min_p import Spans, are_alike
from discogpu.pvalues.multiplicity import SHARING, adjusted

PILOT = 256
"""Of over ten times as many data sets, so many are tried first. They may rule max-T out."""


class Tally:
    """Collects the chunks of a stack, or of a `part` of one, as they come."""

    def __init__(self, part: bool = False) -> None:
        self.step_down = StepDown(part)
        self.spans: Spans | None = None
        self._chunks: list[Chunk] = []

    def add(self, chunk: Chunk) -> None:
        self._chunks.append(replace(chunk, maxima=None, summary=None))
        if (spans := chunk.summary) is not None:
            self.spans = spans if self.spans is None else self.spans.followed_by(spans)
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

    def deviations(self) -> Floats:
        return np.concatenate([chunk.deviations for chunk in self._chunks])

    def pvalues(self, arrangements: Arrangements) -> Floats:
        return share_reaching(self.hits(), arrangements.count, arrangements.exact)


@dataclass(frozen=True)
class AdjustedTests:
    """The outcome of B tests, and their (B,) p-values before and after the adjustment."""

    outcome: Outcome
    raw: Floats
    corrected: Floats
    adjust: str | None


def adjusted_tests(
    test: OneWayTest, stack: Stack, settings: Settings, adjust: str | None, keep_null: bool
) -> AdjustedTests:
    """Test each data set. The table is that of the data sets as they are, aligned or not."""
    with progress_and_devices(settings, stack.array) as (meter, settings):
        if adjust is not None and adjust in SHARING and test.count:
            tests = _stepping_down(test, stack, settings, meter, adjust, keep_null)
        else:
            tally = tally_of(test, stack, settings, meter, Wanted(null=keep_null))
            raw, adjust = tally.pvalues(test.arrangements), "max-t" if adjust == "auto" else adjust
            tests = AdjustedTests(tally.outcome(), raw, adjusted(raw, adjust), adjust)
        if not stack.is_aligned.any():
            return tests
        as_given = replace(stack, blocks=None, aligns=None)
        table = tally_of(test.table_alone, as_given, settings, SILENT, Wanted()).outcome()
    null = np.asarray(tests.outcome.null)
    for b in range(len(null) if keep_null else 0):
        null[b] = rescaled_to(table.ratio[b], null[b], tests.outcome.ratio[b])
    return replace(tests, outcome=replace(table, null=null))


def _stepping_down(
    test: OneWayTest, stack: Stack, settings: Settings, meter: Meter, adjust: str, keep_null: bool
) -> AdjustedTests:
    """Max-T or min-P. "auto" keeps the first if its replicates show that the nulls are alike."""
    if adjust == "auto" and is_partly_aligned(stack):
        adjust = "min-p"
    if adjust == "auto" and (count := len(stack.sets)) > 10 * PILOT:
        _, alike = _max_t(
            test, stack.some(rows_from_all_over(count, PILOT)), settings, SILENT, False
        )
        adjust = "auto" if alike else "min-p"
    if adjust != "min-p":
        attempt, undo = meter.undoable()
        tests, alike = _max_t(test, stack, settings, attempt, keep_null)
        if alike or adjust == "max-t":
            return tests
        del tests
        undo()
    return _min_p(test, stack, settings, meter, keep_null)


def is_partly_aligned(stack: Stack) -> bool:
    """Whether only some data sets have lost the means of small blocks, which widens their nulls."""
    is_mixed = 0 < np.count_nonzero(stack.is_aligned) < len(stack.sets)
    return bool(is_mixed and stack.blocks is not None and 5 * (stack.blocks.max() + 1) > stack.n)


def _max_t(
    test: OneWayTest, stack: Stack, settings: Settings, meter: Meter, keep_null: bool
) -> tuple[AdjustedTests, bool]:
    """Two passes, since it needs the data sets in rising order of F. Also, are the nulls alike?"""
    ratio = tally_of(test.table_alone, stack, settings, meter.part(0.2), Wanted()).outcome().ratio
    order = np.argsort(np.fmax(ratio, -np.inf), kind="stable")
    wanted, back = Wanted(null=keep_null, max_t=True), np.argsort(order)
    tally = tally_of(test, stack.some(order), settings, meter.part(0.8), wanted)
    raw = tally.pvalues(test.arrangements)
    corrected = _in_steps(tally.step_down.hits(), raw, test.arrangements)
    tests = AdjustedTests(tally.outcome(back), raw[back], corrected[back], "max-t")
    return tests, are_alike(tally.deviations(), stack.n, test.count)


def _min_p(
    test: OneWayTest, stack: Stack, settings: Settings, meter: Meter, keep_null: bool
) -> AdjustedTests:
    rounding = rounding_on(choose(stack.array, settings))
    spans_of = partial(Spans.of_outcome, exact=test.arrangements.exact, rounding=rounding)
    tally = tally_of(test, stack, settings, meter, Wanted(null=keep_null, summarise=spans_of))
    assert tally.spans is not None
    raw, order = tally.pvalues(test.arrangements), np.argsort(tally.spans.observed, kind="stable")
    corrected = _in_steps(tally.spans.hits()[order], raw[order], test.arrangements)
    return AdjustedTests(tally.outcome(), raw, corrected[np.argsort(order)], "min-p")


def _in_steps(hits: Integers, raw: Floats, arrangements: Arrangements) -> Floats:
    """For data sets from weak to strong: none is below its own p-value, or a stronger set's."""
    steps = share_reaching(hits, arrangements.count, arrangements.exact)
    return np.maximum.accumulate(np.maximum(steps, raw)[::-1])[::-1]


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
    return Chunk(tally.outcome(), tally.hits(), tally.deviations(), maxima, tally.spans)
