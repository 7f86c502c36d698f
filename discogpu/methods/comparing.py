"""Running the two-sample tests of `pairwise`, here or on an executor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.engine.distances.invariants import Invariants, invariants
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.inference.control import Control, suits
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Outcome
from discogpu.engine.resampling.arrangements import rows_of_each, stopping
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session, run
from discogpu.engine.runtime.slices import pieces
from discogpu.inputs.intake import Sample
from discogpu.inputs.restrictions import varies_within

Pair = tuple[int, int]


@dataclass(frozen=True)
class Compared:
    arrangements: Arrangements
    outcome: Outcome
    invariants: Invariants | None = None


@dataclass(frozen=True)
class Comparing:
    sample: Sample
    control: int | None
    index: float
    permutations: int
    seed: int
    stop_after: int | None
    by_moments: bool

    @cached_property
    def rows(self) -> list[Integers]:
        return rows_of_each(self.sample.groups.codes)

    def run(self, pairs: list[Pair], settings: Settings, meter: Meter) -> dict[Pair, Compared]:
        if settings.executor is None:
            return run(partial(self._here, pairs), self.sample.response.array, settings, meter)
        found: dict[Pair, Compared] = {}

        def receive(part: dict[Pair, Compared]) -> None:
            found.update(part)
            meter.advance(len(part) / len(pairs))

        by_size = sorted(pairs, key=lambda pair: len(self.rows[pair[1]]))  # which share work
        most = -(-len(pairs) // executors.pieces_for(settings.executor))
        work = partial(self.run, settings=executors.for_tasks(settings), meter=Meter())
        tasks = [by_size[few] for few in pieces(len(pairs), most)]
        executors.spread(settings.executor, work, tasks, receive)
        return found

    def _here(self, pairs: list[Pair], session: Session) -> dict[Pair, Compared]:
        resident = Reader(session, self.sample.response).resident  # uploaded once for all pairs
        found, share = {}, (0.05 if self.by_moments else 1) / len(pairs)
        if self.control is not None and self.sample.restrictions.row_blocks is None:
            n = len(self.rows[self.control])
            if small := [(a, b) for a, b in pairs if suits(session, n, len(self.rows[b]))]:
                job = partial(self._against_control, resident, small)
                found = session.part(job, share * len(small))
        for pair in pairs:
            if pair not in found:
                test, rows = self._test(pair)
                outcome = session.part(partial(test, response=resident.select(rows)), share)
                found[pair] = Compared(test.arrangements, outcome)
            if self.by_moments and found[pair].outcome.total:
                response = resident.select(self._test(pair)[1])
                sums = session.part(
                    partial(invariants, response=response, index=self.index), 19 * share
                )
                found[pair] = replace(found[pair], invariants=sums)
        return found

    def _test(self, pair: Pair) -> tuple[OneWayTest, Integers]:
        parts = [self.rows[k] for k in (sorted(pair) if self.control is None else pair)]
        rows, codes = np.concatenate(parts), np.repeat([0, 1], list(map(len, parts)))
        restrictions = self.sample.restrictions.select(rows)
        moves = restrictions.moves(partial(varies_within, codes))
        arrangements = restrictions.arrangements(moves, codes, self.permutations, self.seed)
        return OneWayTest(codes, self.index, stopping(arrangements, self.stop_after)), rows

    def _against_control(
        self, resident: Response, pairs: list[Pair], session: Session
    ) -> dict[Pair, Compared]:
        parts = [self.rows[pairs[0][0]], *(self.rows[k] for _, k in pairs)]
        ends = np.cumsum(list(map(len, parts))).tolist()
        groups = list(map(slice, ends, ends[1:]))
        one_of_each = {len(self.rows[pair[1]]): pair for pair in pairs}
        arranged = {size: self._test(pair)[0].arrangements for size, pair in one_of_each.items()}
        response = resident.select(np.concatenate(parts))
        outcomes = Control(session, response, ends[0], self.index, groups, arranged).outcomes()
        return {
            pair: Compared(arranged[len(self.rows[pair[1]])], outcome)
            for pair, outcome in zip(pairs, outcomes, strict=True)
        }
