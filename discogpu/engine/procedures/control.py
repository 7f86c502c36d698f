"""Many small groups, each tested against one large control.

The control's distances are made once. With m marking the rows that a replicate puts into the small
group, only mᵀDm and mᵀD1 are needed. Groups of one size get the same m, and so share its part on
the control's rows. Sizes share their permutations too: while the number of rows has the same bit
length, a permutation of fewer rows is that of more with the later ones struck out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.algorithms.members import (
    CompiledMembers,
    Members,
    members_of,
    places_of_extras,
)
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.distances.tiles import tile_side
from discogpu.engine.procedures.one_way import outcome_of
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.ties import stopping_point
from discogpu.engine.resampling.arrangements import likely_count, rounds
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.session import Session
from discogpu.engine.sizes import float32s, float64s, length, part_of, pieces, row_vectors

CACHED_MEMBERS = 2**18
"""The members of as many replicates as stay in the cache together."""


PADDING = 1.25
"""Groups that are taken together differ in size by no more than this factor."""
MOST_ROWS = 2048
"""The most rows of the groups whose distances are made in one step."""


def suits(session: Session, control: int, size: int) -> bool:
    """Whether a group is small enough for this to pay, and its distances to the control fit."""
    return (
        4 * size <= control
        and size < 2**16
        and float64s(25, size + 64, control + size) <= session.free
    )


@dataclass
class _Test:
    """One group's test against the control, as far as it has run."""

    rows: slice
    outcome: Any = None
    """Its `Outcome`, from the first round on."""
    stopped: bool = False

    def extend(self, more: Outcome, stop_after: int | None) -> None:
        """Add a round's replicates, up to the one at which the test stops."""
        null = more.null[0] if self.outcome is None else np.append(self.outcome.null, more.null)
        if end := stopping_point(null, more.ratio[0], stop_after):
            null, self.stopped = null[:end].copy(), True
        self.outcome = replace(more, null=(null,))


class Control:
    """The tests of several groups against one control.

    The response's first `n` rows are the control, and those of the `groups` follow. `arrangements`
    gives the permutations for each size of group, when it is pooled after the control.
    """

    def __init__(
        self,
        session: Session,
        response: Response,
        n: int,
        index: float,
        groups: Sequence[slice],
        arrangements: Mapping[int, Arrangements],
    ) -> None:
        largest, xp = max(arrangements), session.xp
        self.session, self.n, self.arrangements = session, n, arrangements
        self.tests = [_Test(rows) for rows in groups]
        lookups = sum(likely_count(a, a.count) * size**2 for size, a in arrangements.items())
        seconds = (lookups + response.n * n) * 3e-9
        session.consider_kernels(seconds, 0.7 * seconds, "control")
        self.members_class = session.version(Members, CompiledMembers)
        session.claim(row_vectors(response.n))
        session.use_cores(2 * seconds, float64s(5, largest, n))
        session.claim(float64s(5, largest, n + largest, session.workers))
        # The control's distances are kept in one piece if they fit, and else made again by strips.
        self.strips = pieces(n, session.free // float64s(6, n))
        session.claim(float64s(3, n, length(self.strips[0])))
        self.side = tile_side(session, n)
        self.width = max(self.side, min(n, session.largest_block // min(largest, self.side)))
        keeping = session.free // 2
        self.source = distances_of(read(session, response, keeping), index, self.width, keeping)
        self.kept, self.row_sums = None, session.backend.zeros(n)
        for rows in self.strips:
            upper = self._upper(rows)
            across = [session.backend.zeros(rows.start), xp.sum(upper, axis=1)[:-1]]
            self.row_sums += xp.concat([*across, session.backend.zeros(n - rows.stop)])
            self.row_sums += xp.sum(upper, axis=0)[:-1]
        self.kept = upper if len(self.strips) == 1 else None

    def _upper(self, rows: slice) -> Array:
        """The control's distances in those rows, above the diagonal, with a border of zeros."""
        if self.kept is not None:
            return self.kept
        backend, xp = self.session.backend, self.session.xp
        d = xp.triu(rectangle(self.source, rows, slice(rows.start, self.n), self.side))
        d = xp.concat(
            [backend.zeros(length(rows), rows.start), d, backend.zeros(length(rows), 1)], axis=1
        )
        return xp.concat([d, backend.zeros(1, self.n + 1)])

    def outcomes(self) -> list[Outcome]:
        families = defaultdict(list)
        for test in self.tests:
            size = length(test.rows)
            shuffled = isinstance(self.arrangements[size], Shuffles)
            families[(self.n + size - 1).bit_length() if shuffled else -size].append(test)
        for family in families.values():
            self._run(family)
        return [test.outcome for test in self.tests]

    def _run(self, family: list[_Test]) -> None:
        """Run tests that share their permutations, round by round, until each has stopped."""
        session, share = self.session, len(family) / len(self.tests)
        shared = self.arrangements[max(length(test.rows) for test in family)]
        for part in rounds(session, shared, shared.count, 1) or [slice(0, 0)]:
            while going := [test for test in family if not test.stopped]:
                sizes = sorted({length(test.rows) for test in going})
                each = (
                    float32s(3, sum(sizes))
                    + float64s(3 + 12 * session.workers, sizes[-1])
                    + float64s(8, len(going))
                )
                count = min(length(part), session.how_many(each, 2**14))
                self._round(
                    going, sizes, part_of(part, slice(0, count)), share / max(1, shared.count)
                )
                if not length(part := slice(part.start + count, part.stop)):
                    break

    def _round(self, going: list[_Test], sizes: list[int], part: slice, share: float) -> None:
        session, after = self.session, self.arrangements[sizes[-1]].stop_after
        bundles = self._bundles(sizes, length(part))
        members = self._members(bundles, part) if length(part) else [[] for _ in bundles]
        tasks = []
        for bundle, batches in zip(bundles, members, strict=True):
            tests = [test for test in going if length(test.rows) in bundle]
            room = session.block // (bundle[-1] * max(self.n, 4 * length(part)))
            room = min(room, min(MOST_ROWS, isqrt(session.largest_block)) // bundle[-1])
            for run in _neighbours(tests):
                tasks += [(run[few], bundle, batches) for few in pieces(len(run), room)]

        def of_task(task: tuple[list[_Test], list[int], list[Members]]) -> Array:
            session.meter.advance(share * length(part) * len(task[0]) / len(going))
            return self._dispersions(*task)

        table = session.backend.to_host(session.join(session.map(of_task, tasks)))
        going = [test for tests, _, _ in tasks for test in tests]
        for test, sums in zip(going, table.astype(np.float64), strict=True):
            second, total, within = sums[:3].tolist()
            if test.outcome is not None:  # other neighbours may have changed the last bits
                second, total, within = test.outcome.second, test.outcome.total, test.outcome.within
            more = outcome_of(session, within, total, self.source.scale, sums[None, 3:])
            test.extend(replace(more, second=second), after)

    def _bundles(self, sizes: list[int], count: int) -> list[list[int]]:
        """The sizes that are taken together, where a step has room for several."""
        session, bundles = self.session, [sizes[:1]]
        for size in sizes[1:]:
            roomy = (len(bundles[-1]) + 1) * sizes[-1] * max(count, 1) <= session.block // 4
            alike = size <= PADDING * bundles[-1][0]
            if roomy and alike and self.members_class.takes_several_sizes:
                bundles[-1].append(size)
            else:
                bundles.append([size])
        return bundles

    def _members(self, bundles: list[list[int]], part: slice) -> list[list[Members]]:
        """For each bundle, the members in batches of replicates."""
        session, largest = self.session, bundles[-1][-1]
        numbers = np.arange(part.start, part.stop)
        draw = self.arrangements[largest].prepare(session.backend, numbers)
        room = session.scratch(4)

        def extras(few: slice) -> tuple[Array, Array]:
            session.meter.advance(0)
            return places_of_extras(session, draw(few), self.n)

        drawn = session.map(extras, pieces(len(numbers), room // (self.n + largest)))
        before, rows = (session.join(parts) for parts in zip(*drawn, strict=True))
        del drawn

        def of_task(task: tuple[list[int], slice]) -> Members:
            sizes, few = task
            session.meter.advance(0)
            members = members_of(session, before[few, :], rows[few, :], sizes)
            return self.members_class(session, members, self.n, self.strips)

        most = min(session.largest_block, max(session.block, CACHED_MEMBERS))
        cuts = [pieces(len(numbers), most // (len(sizes) * sizes[-1])) for sizes in bundles]
        tasks = [(sizes, few) for sizes, cut in zip(bundles, cuts, strict=True) for few in cut]
        made = session.map(of_task, tasks)
        for strip in self.strips:
            session.map(
                partial(self.members_class.add_strip, upper=self._upper(strip), rows=strip), made
            )
        batches = iter(made)
        return [[next(batches) for _ in cut] for cut in cuts]

    def _dispersions(self, tests: list[_Test], sizes: list[int], batches: list[Members]) -> Array:
        """For each group pooled with the control: its own W, T, W, and W in each replicate."""
        backend, xp, n = self.session.backend, self.session.xp, self.n
        rows, widest = slice(tests[0].rows.start, tests[-1].rows.stop), sizes[-1]
        across = rectangle(self.source, rows, slice(0, n), self.side, self.width)[None, ...]
        inside = rectangle(self.source, rows, rows, self.side)[None, ...]
        counts = np.array([[length(test.rows)] for test in tests])
        if len(tests) > 1 or counts[0, 0] < widest:  # each group's own part, padded with zeros
            real, starts = np.arange(widest) < counts, np.cumsum(counts)[:, None] - counts
            at = backend.upload(real * (starts + np.arange(widest)))
            real = backend.upload(1.0 * real)
            across = xp.reshape(
                xp.take(across[0, ...], xp.reshape(at, (-1,)), axis=0), (*at.shape, n)
            )
            across *= real[:, :, None]
            inside = backend.lookup(
                xp.reshape(inside, (-1,)), at[:, :, None] * length(rows) + at[:, None, :]
            )
            inside *= real[:, :, None] * real[:, None, :]
        size, sums_in_group = backend.upload(1.0 * counts), xp.sum(inside, axis=2)
        row_sums = [self.row_sums + xp.sum(across, axis=1), xp.sum(across, axis=2) + sums_in_group]
        row_sums = xp.concat([*row_sums, backend.zeros(len(tests), 1)], axis=1)
        everything = xp.sum(row_sums, axis=1, keepdims=True)
        in_group = xp.sum(sums_in_group, axis=1, keepdims=True) / (2 * size)
        columns = [
            in_group,
            everything / (2 * (n + size)),
            in_group + xp.sum(self.row_sums) / (2 * n),
        ]
        across *= 2
        tables = xp.concat([across, inside, backend.zeros(len(tests), widest, 1)], axis=2)
        which = [sizes.index(count) for count in counts[:, 0].tolist()]
        for members in batches:
            in_group, to_all = members.with_groups(tables, row_sums, which)
            columns.append(in_group / (2 * size) + (everything - 2 * to_all + in_group) / (2 * n))
        return xp.concat(columns, axis=1)


def _neighbours(tests: list[_Test]) -> list[list[_Test]]:
    """The runs of tests whose rows follow each other."""
    runs: list[list[_Test]] = []
    for test in tests:
        if runs and runs[-1][-1].rows.stop == test.rows.start:
            runs[-1].append(test)
        else:
            runs.append([test])
    return runs
