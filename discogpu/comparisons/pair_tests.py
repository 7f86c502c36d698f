"""Running the two-sample tests of `pairwise`, here or on an executor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Array, Integers
from discogpu.backend.settings import Settings
from discogpu.engine.codes import rows_of_each
from discogpu.engine.data.means import centred
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.inspection import largest_entry, rows_with
from discogpu.engine.distances.invariants import Invariants, invariants
from discogpu.engine.procedures.alignment import aligned_if_wanted, for_allocation, with_null_of
from discogpu.engine.procedures.control import Control, suits
from discogpu.engine.procedures.forms import FormsTest
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome, Procedure, in_user_units
from discogpu.engine.procedures.passes import RestrictedPass
from discogpu.engine.procedures.small_pairs import (
    MOST_ROWS,
    SmallPair,
    run_small_pairs,
    worth_batching,
)
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import Session, run
from discogpu.engine.sizes import pieces
from discogpu.inputs.arguments import Arguments
from discogpu.models.decomposition import basis_of, same_span
from discogpu.models.situation import ratio_of
from discogpu.oneway.effect_size import choose_blocks, estimate
from discogpu.oneway.omega import jackknife, omega_squared, stratum_of, sums_to_groups

Pair = tuple[int, int]
DWARFED = 2.0**-20
"""A pair is tested again in a unit of its own if its largest value is below this share of all.

Above it the pair keeps its squares even in float32, where distinct values differ by 2⁻²⁴ of their
size, and squares vanish below 2⁻¹²⁶.
"""


@dataclass(frozen=True)
class Compared:
    """One pair's test."""

    arrangements: Arrangements
    outcome: Outcome
    invariants: Invariants | None = None
    omega2: float = float("nan")
    is_aligned: bool = False


@dataclass(frozen=True)
class PairTests:
    """The two-sample tests among the groups of one response. Each pair takes the quickest way."""

    response: Response
    codes: Integers
    restrictions: Restrictions
    arguments: Arguments
    has_control: bool
    """Whether the first of each pair is a control."""
    by_moments: bool
    within_strata: bool
    """Whether the statistic leaves out what the strata explain, and not only keeps them fixed."""

    @cached_property
    def rows(self) -> list[Integers]:
        """The rows of each group."""
        return rows_of_each(self.codes)

    def rows_of(self, pair: Pair) -> tuple[Integers, Integers]:
        """A comparison's rows, and which of its two groups each is in."""
        parts = [self.rows[k] for k in (pair if self.has_control else sorted(pair))]
        return np.concatenate(parts), np.repeat([0, 1], list(map(len, parts)))

    def run(self, pairs: list[Pair], settings: Settings, meter: Meter) -> dict[Pair, Compared]:
        """Test the pairs, on the executor if `settings` has one."""
        if settings.executor is None:
            return run(partial(self._run_here, pairs), self.response.array, settings, meter)
        compared: dict[Pair, Compared] = {}

        def receive(part: dict[Pair, Compared]) -> None:
            compared.update(part)
            meter.advance(len(part) / len(pairs))

        by_size = sorted(pairs, key=self._second_size)  # pairs of one size share work
        most = -(-len(pairs) // executors.pieces_for(settings.executor))
        for_tasks = executors.for_tasks(settings)
        sent = replace(self, arguments=replace(self.arguments, settings=for_tasks))
        tasks = [by_size[few] for few in pieces(len(pairs), most)]
        work = partial(sent.run, settings=for_tasks, meter=SILENT)
        executors.spread(settings.executor, work, tasks, receive)
        return compared

    def _run_here(self, pairs: list[Pair], session: Session) -> dict[Pair, Compared]:
        resident = read(session, self.response).resident  # on the device, once for all pairs
        index = self.arguments.index
        share = (0.05 if self.by_moments else 1) / len(pairs)  # the moments take the rest
        compared = self._against_controls(session, resident, pairs, share)
        compared |= self._aligned_pairs(session, resident, pairs, share)
        tests = {pair: self._test(pair) for pair in pairs if pair not in compared}
        compared |= self._small_pairs(session, resident, tests, share)

        group_tables: dict[tuple[int, float], Outcome] = {}
        tiny_rows = cache(partial(_rows_with_dwarfed_values, session, resident))
        for pair in pairs:
            rows, all_groups = self.rows_of(pair)[0], resident
            if pair not in compared:
                compared[pair] = self._alone(session, all_groups, *tests[pair], share)
            elif compared[pair].is_aligned:
                continue
            is_flat = _may_have_underflowed(session, compared[pair].outcome, len(rows), index)
            if is_flat and tiny_rows()[rows].any():
                largest = largest_entry(session, resident.select(rows))
                if 0 < largest < DWARFED * resident.largest:
                    all_groups = replace(resident, largest=largest)
                    compared[pair] = self._alone(session, all_groups, *self._test(pair), 0)
            outcome, sums = compared[pair].outcome, None
            omega2 = self._omega2(session, all_groups, pair, outcome, group_tables)
            if self.by_moments and outcome.total:
                job = partial(invariants, response=all_groups.select(rows), index=index)
                sums = session.part(job, 1 / len(pairs) - share)
            compared[pair] = replace(compared[pair], omega2=omega2, invariants=sums)
        return compared

    def _aligned_pairs(
        self, session: Session, resident: Response, pairs: list[Pair], share: float
    ) -> dict[Pair, Compared]:
        """The pairs whose blocks are to be aligned, each with its ω² within them."""
        compared: dict[Pair, Compared] = {}
        if self.restrictions.row_blocks is None:
            return compared
        for pair in pairs:
            rows, codes = self.rows_of(pair)
            restrictions, response = self.restrictions.select(rows), resident.select(rows)
            if not response.distance:
                response = response.unscaled()  # another group may have a wild value
            blocks = restrictions.blocks_for(codes)
            align = for_allocation(self.arguments.align, codes, blocks)
            if aligned := aligned_if_wanted(session, response, blocks, align):
                compared[pair] = self._aligned_pair(session, pair, response, aligned, share)
        return compared

    def _aligned_pair(
        self, session: Session, pair: Pair, response: Response, aligned: Response, share: float
    ) -> Compared:
        test, rows = self._test(pair)
        table = session.part(partial(test.table_alone, response=response), 0)
        tested = session.part(partial(self._procedure(test, rows), response=aligned), share)
        blocks, _ = choose_blocks(test.codes, self.restrictions.select(rows), is_aligned=True)
        fit = session.part(lambda s: estimate(s, aligned, test.codes, blocks, test.index), 0)
        return Compared(test.arrangements, with_null_of(table, tested), None, fit.omega2, True)

    def _against_controls(
        self, session: Session, resident: Response, pairs: list[Pair], share: float
    ) -> dict[Pair, Compared]:
        """The pairs of a large control and a small group, which share the control's distances."""
        compared: dict[Pair, Compared] = {}
        if not self.has_control or self.restrictions.row_blocks is not None:
            return compared
        for control in dict.fromkeys(first for first, _ in pairs):
            n, with_it = len(self.rows[control]), (pair for pair in pairs if pair[0] == control)
            if small := [pair for pair in with_it if suits(session, n, self._second_size(pair))]:
                job = partial(self._against_control, resident, small)
                compared |= session.part(job, share * len(small))
        return compared

    def _against_control(
        self, resident: Response, pairs: list[Pair], session: Session
    ) -> dict[Pair, Compared]:
        pairs = sorted(pairs, key=self._second_size)  # like sizes go together
        parts = [self.rows[pairs[0][0]], *(self.rows[k] for _, k in pairs)]
        ends = np.cumsum(list(map(len, parts))).tolist()
        groups = list(map(slice, ends, ends[1:]))
        one_of_each = {self._second_size(pair): pair for pair in pairs}
        by_size = {size: self._test(pair)[0].arrangements for size, pair in one_of_each.items()}
        response, index = resident.select(np.concatenate(parts)), self.arguments.index
        outcomes = Control(session, response, ends[0], index, groups, by_size).outcomes()
        return {
            pair: Compared(by_size[self._second_size(pair)], outcome)
            for pair, outcome in zip(pairs, outcomes, strict=True)
        }

    def _small_pairs(
        self,
        session: Session,
        resident: Response,
        tests: dict[Pair, tuple[OneWayTest, Integers]],
        share: float,
    ) -> dict[Pair, Compared]:
        """The pairs with few rows, as one batch, if that pays."""
        small = {
            pair: SmallPair(rows, len(rows) - int(test.codes.sum()), test.arrangements)
            for pair, (test, rows) in tests.items()
            if len(rows) <= MOST_ROWS
            and not self.arguments.stop_after
            and self._procedure(test, rows) is test
        }
        batch, index = list(small.values()), self.arguments.index
        if not worth_batching(session, resident.n, batch):
            return {}
        outcomes = session.part(
            lambda s: run_small_pairs(s, resident, index, batch), share * len(batch)
        )
        return {
            pair: Compared(small[pair].arrangements, outcome)
            for pair, outcome in zip(small, outcomes, strict=True)
        }

    def _alone(
        self, session: Session, all_groups: Response, test: OneWayTest, rows: Integers, share: float
    ) -> Compared:
        job = partial(self._procedure(test, rows), response=all_groups.select(rows))
        return Compared(test.arrangements, session.part(job, share))

    def _omega2(
        self,
        session: Session,
        all_groups: Response,
        pair: Pair,
        outcome: Outcome,
        group_tables: dict[tuple[int, float], Outcome],
    ) -> float:
        """The pair's ω², as `effect_size` gives it. `group_tables` keeps each group's own T."""
        (rows, codes), index = self.rows_of(pair), self.arguments.index
        clusters = self.restrictions.select(rows).clusters
        if clusters is not None:
            response = all_groups.select(rows)
            sums, _ = session.part(lambda s: sums_to_groups(s, response, codes, clusters, index), 0)
            return jackknife([stratum_of(sums, codes, clusters)]).omega2

        second_rows, second_within = rows[codes == 1], outcome.second or 0.0
        if outcome.second is None and (size := len(second_rows)) > 1:
            key = int(second_rows[0]), all_groups.largest
            if key not in group_tables:
                any_split = np.arange(size) % 2  # only T is wanted, which no split changes
                test = OneWayTest(any_split, index, Shuffles(0, 0, size))
                group_tables[key] = session.part(
                    partial(test, response=all_groups.select(second_rows)), 0
                )
            if (table := group_tables[key]).total:
                second_within = in_user_units(table.total, table.scale / outcome.scale, index)
        within = np.array([outcome.within - second_within, second_within])
        return float(omega_squared(outcome.total, within, np.bincount(codes)))

    def _second_size(self, pair: Pair) -> int:
        return len(self.rows[pair[1]])

    def _test(self, pair: Pair) -> tuple[OneWayTest, Integers]:
        """The pair's one-way test, and its rows."""
        (rows, codes), arguments = self.rows_of(pair), self.arguments
        restrictions = self.restrictions.select(rows)
        arrangements = restrictions.for_groups(codes, arguments.permutations, arguments.seed)
        arrangements = stopping(arrangements, arguments.stop_after)
        return OneWayTest(codes, arguments.index, arrangements), rows

    def _procedure(self, test: OneWayTest, rows: Integers) -> Procedure:
        """The pair's test, with its contrast taken within the strata where that changes it."""
        restrictions = self.restrictions.select(rows)
        blocks, moves = restrictions.row_blocks, restrictions.moves_for(test.codes)
        if not self.within_strata or blocks is None or moves != "rows":
            return test
        second = test.codes[:, None].astype(float)
        overall = basis_of(centred(second, np.zeros_like(blocks)))
        in_blocks = basis_of(centred(second, blocks))
        if same_span(overall, in_blocks):
            return test
        restricted = RestrictedPass([0], ratio_of(in_blocks), test.arrangements, blocks)
        return FormsTest(ratio_of(overall), [restricted], test.index)


def _may_have_underflowed(session: Session, outcome: Outcome, n: int, index: float) -> bool:
    """Whether a pair's distances are so small, in the unit of all groups, that squares vanish.

    That takes a wild value in another group, or equal rows. T/N is about half the mean distance
    to the index.
    """
    smallest = 2.0**-200 if session.backend.has_float64 else 2.0**-25
    return outcome.total / n < smallest**index


def _rows_with_dwarfed_values(session: Session, response: Response) -> Array:
    """Whether each row has a value that is not 0, yet nothing beside the largest: (N,).

    Any row of given distances may have one.
    """
    marks, xp = np.full(response.n, response.distance), session.xp

    def is_dwarfed(x: Array) -> Array:
        return (x != 0) & (xp.abs(x) < DWARFED * response.largest)

    if not response.distance:
        marks[session.part(lambda part: rows_with(part, response, is_dwarfed), 0)] = True
    return marks
