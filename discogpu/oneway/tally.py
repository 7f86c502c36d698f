"""Testing each data set of a stack, here or on an executor, and adjusting the p-values."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Floats
from discogpu.backend.devices import on_all_devices
from discogpu.backend.settings import Settings
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.batch import Chunk, Outcomes, Wanted, run_batch
from discogpu.engine.procedures.max_t import StepDown
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.ties import share_reaching
from discogpu.engine.progress import SILENT, Meter, progress_bar
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.session import Session, run
from discogpu.engine.slices import pieces
from discogpu.pvalues.multiplicity import adjusted


class Tally:
    """Collects the outcomes of a stack, or of a `part` of one, as they come."""

    def __init__(self, part: bool = False) -> None:
        self.step_down = StepDown(part)
        self._parts: list[Outcomes] = []

    def add(self, chunk: Chunk) -> None:
        outcomes, maxima = chunk
        self._parts.append(outcomes)
        if maxima is not None:
            self.step_down.add(maxima)

    def outcomes(self) -> Outcomes:
        return Outcomes.joined(self._parts)

    def pvalues(self, arrangements: Arrangements) -> Floats:
        hits = np.concatenate([part.hits for part in self._parts])
        return share_reaching(hits, arrangements.count, arrangements.exact)


def adjusted_tests(
    test: OneWayTest, stack: Stack, settings: Settings, adjust: str | None, keep_null: bool
) -> tuple[Outcomes, Floats, Floats]:
    """Test each data set. Gives the outcomes, the p-values and the adjusted ones, each (B,).

    Max-T takes two passes, since it needs the data sets in rising order of F.
    """
    arrangements = test.arrangements
    with (
        progress_bar(settings.progress) as meter,
        on_all_devices(settings, stack.array) as settings,
    ):
        if adjust != "max-t" or not arrangements.count:
            tally = tally_of(test, stack, settings, meter, Wanted(null=keep_null))
            pvalues = tally.pvalues(arrangements)
            return tally.outcomes(), pvalues, adjusted(pvalues, adjust)
        table = replace(test, arrangements=Shuffles(0, 0, stack.n))
        ratio = tally_of(table, stack, settings, meter.part(0.2), Wanted()).outcomes().ratio
        order = np.argsort(np.fmax(ratio, -np.inf), kind="stable")
        rising, wanted = replace(stack, sets=stack.sets[order]), Wanted(null=keep_null, max_t=True)
        tally = tally_of(test, rising, settings, meter.part(0.8), wanted)
    outcomes, pvalues, back = tally.outcomes(), tally.pvalues(arrangements), np.argsort(order)
    steps = share_reaching(tally.step_down.hits(), arrangements.count, arrangements.exact)
    steps = np.maximum.accumulate(np.maximum(steps, pvalues)[::-1])[::-1]
    outcomes = Outcomes(*(getattr(outcomes, field.name)[back] for field in fields(outcomes)))
    return outcomes, pvalues[back], steps[back]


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
        meter.advance(len(chunk[0].total) / count)

    work = partial(_task, test, executors.for_tasks(settings), wanted)
    executors.spread(settings.executor, work, parts, receive)
    return tally


def _task(test: OneWayTest, settings: Settings, wanted: Wanted, stack: Stack) -> Chunk:
    tally = tally_of(test, stack, settings, SILENT, wanted, part=True)
    return tally.outcomes(), tally.step_down.as_one_chunk() if wanted.max_t else None
