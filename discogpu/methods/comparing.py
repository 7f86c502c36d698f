"""Running the two-sample tests of `pairwise`, here or on an executor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.engine.distances.inspection import largest_entry
from discogpu.engine.distances.invariants import Invariants, invariants
from discogpu.engine.distances.response import Response, read
from discogpu.engine.inference.control import Control, suits
from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Outcome, Procedure, in_user_units
from discogpu.engine.inference.passes import RestrictedPass
from discogpu.engine.inference.small_pairs import MOST_ROWS, SmallPair, run_small_pairs, suit
from discogpu.engine.linear.effects import sums_to_groups
from discogpu.engine.linear.means import centred
from discogpu.engine.resampling.arrangements import rows_of_each, stopping
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session, run
from discogpu.engine.runtime.slices import pieces
from discogpu.inputs.intake import Sample
from discogpu.methods.omega import jackknife, omega_squared, stratum_of
from discogpu.models.decomposition import basis_of, same_span
from discogpu.models.situation import ratio_of

Pair = tuple[int, int]
DWARFED = 2.0**-20
"""A pair whose largest value is more than this share of all groups' keeps its squares, even in
float32: distinct values differ by 2⁻²⁴ of their size, and squares vanish below 2⁻¹²⁶."""


@dataclass(frozen=True)
class Compared:
    arrangements: Arrangements
    outcome: Outcome
    invariants: Invariants | None = None
    omega2: float = float("nan")


@dataclass(frozen=True)
class Comparing:
    sample: Sample
    control: bool
    """Whether the first of each pair is a control."""
    index: float
    permutations: int
    seed: int
    stop_after: int | None
    by_moments: bool
    beyond_strata: bool = False
    """Whether the statistic leaves out what the strata explain, and not only keeps them."""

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
        resident = read(session, self.sample.response).resident  # uploaded once for all pairs
        found: dict[Pair, Compared] = {}
        share = (0.05 if self.by_moments else 1) / len(pairs)
        if self.control and self.sample.restrictions.row_blocks is None:
            for control in dict.fromkeys(a for a, _ in pairs):
                n, own = len(self.rows[control]), (pair for pair in pairs if pair[0] == control)
                if small := [pair for pair in own if suits(session, n, len(self.rows[pair[1]]))]:
                    job = partial(self._against_control, resident, small)
                    found |= session.part(job, share * len(small))
        tests = {pair: self._test(pair) for pair in pairs if pair not in found}
        few_rows = {
            pair: SmallPair(rows, len(rows) - int(test.codes.sum()), test.arrangements)
            for pair, (test, rows) in tests.items()
            if len(rows) <= MOST_ROWS
            and not self.stop_after
            and self._procedure(test, rows) is test
        }
        if suit(session, resident.n, batch := list(few_rows.values())):
            outcomes = session.part(
                lambda s: run_small_pairs(s, resident, self.index, batch), share * len(batch)
            )
            found |= {
                p: Compared(few_rows[p].arrangements, o)
                for p, o in zip(few_rows, outcomes, strict=True)
            }
        alone_in: dict[tuple[int, float], Outcome] = {}
        for pair in pairs:
            rows, whole = self.rows_of(pair)[0], resident
            if pair not in found:
                found[pair] = self._alone(session, whole, *tests[pair], share)
            if _may_have_underflowed(session, found[pair].outcome, len(rows), self.index):
                largest = largest_entry(session, resident.select(rows))
                if 0 < largest < DWARFED * resident.largest:
                    whole = replace(resident, largest=largest)
                    found[pair] = self._alone(session, whole, *self._test(pair), 0)
            omega2 = self._omega2(session, whole, pair, found[pair].outcome, alone_in)
            found[pair] = replace(found[pair], omega2=omega2)
            if self.by_moments and found[pair].outcome.total:
                response = whole.select(rows)
                sums = session.part(
                    partial(invariants, response=response, index=self.index), 19 * share
                )
                found[pair] = replace(found[pair], invariants=sums)
        return found

    def _alone(
        self, session: Session, whole: Response, test: OneWayTest, rows: Integers, share: float
    ) -> Compared:
        job = partial(self._procedure(test, rows), response=whole.select(rows))
        return Compared(test.arrangements, session.part(job, share))

    def _omega2(
        self,
        session: Session,
        resident: Response,
        pair: Pair,
        outcome: Outcome,
        alone_in: dict[tuple[int, float], Outcome],
    ) -> float:
        """As `effect_size` gives it. `alone_in` keeps the table of each group by itself."""
        (rows, codes), second = self.rows_of(pair), outcome.second
        clusters = self.sample.restrictions.select(rows).clusters
        if clusters is not None:
            job = partial(
                sums_to_groups,
                response=resident.select(rows),
                codes=codes,
                clusters=clusters,
                index=self.index,
            )
            return jackknife([stratum_of(session.part(job, 0)[0], codes, clusters)]).omega2
        if second is None and len(own := rows[codes == 1]) > 1:
            if (k := (int(own[0]), resident.largest)) not in alone_in:
                test = OneWayTest(np.arange(len(own)) % 2, self.index, Shuffles(0, 0, len(own)))
                alone_in[k] = session.part(partial(test, response=resident.select(own)), 0)
            table = alone_in[k]
            second = table.total and in_user_units(
                table.total, table.scale / outcome.scale, self.index
            )
        within = np.array([outcome.within - (second or 0.0), second or 0.0])
        return float(omega_squared(outcome.total, within, np.bincount(codes)))

    def rows_of(self, pair: Pair) -> tuple[Integers, Integers]:
        """A comparison's rows, and which of its two groups each is in."""
        parts = [self.rows[k] for k in (pair if self.control else sorted(pair))]
        return np.concatenate(parts), np.repeat([0, 1], list(map(len, parts)))

    def _test(self, pair: Pair) -> tuple[OneWayTest, Integers]:
        rows, codes = self.rows_of(pair)
        restrictions = self.sample.restrictions.select(rows)
        moves = restrictions.moves_for(codes)
        arrangements = restrictions.arrangements(moves, codes, self.permutations, self.seed)
        return OneWayTest(codes, self.index, stopping(arrangements, self.stop_after)), rows

    def _procedure(self, test: OneWayTest, rows: Integers) -> Procedure:
        restrictions = self.sample.restrictions.select(rows)
        blocks, moves = restrictions.row_blocks, restrictions.moves_for(test.codes)
        if not self.beyond_strata or blocks is None or moves != "rows":
            return test
        plain, own = (
            basis_of(centred(test.codes[:, None].astype(float), b)) for b in (0 * blocks, blocks)
        )
        if same_span(plain, own):
            return test
        within = RestrictedPass([0], ratio_of(own), test.arrangements, blocks)
        return FormsTest(ratio_of(plain), [within], self.index)

    def _against_control(
        self, resident: Response, pairs: list[Pair], session: Session
    ) -> dict[Pair, Compared]:
        pairs = sorted(pairs, key=lambda pair: len(self.rows[pair[1]]))  # like sizes go together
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


def _may_have_underflowed(session: Session, outcome: Outcome, n: int, index: float) -> bool:
    """Whether a pair's distances are so small, in the unit of all groups, that squares vanish.

    That takes a wild value in another group, or equal rows. T/N is about half the mean distance
    to the index.
    """
    smallest = 2.0**-200 if session.backend.has_float64 else 2.0**-25
    return outcome.total / n < smallest**index
