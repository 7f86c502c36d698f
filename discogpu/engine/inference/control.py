"""Many small groups, each tested against one large control.

The control's distances are made once. With m marking the rows that a replicate puts into the small
group, only mᵀDm and mᵀD1 are needed. Groups of one size get the same m, and so share its part on
the control's rows. Sizes share their permutations too: while the number of rows has the same bit
length, a permutation of fewer rows is that of more with the later ones struck out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.distances.tiles import tile_side
from discogpu.engine.inference.one_way import observed_one_way
from discogpu.engine.inference.outcome import Outcome
from discogpu.engine.inference.ties import stopping_point
from discogpu.engine.resampling.arrangements import likely_count, rounds
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.routes.members import Members, members_of, places_of_extras
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, part_of, pieces

CACHED_MEMBERS = 2**18
"""The members of as many replicates as stay in the cache together."""


def suits(session: Session, control: int, size: int) -> bool:
    """Whether a group is small enough for this to pay, and the control's distances fit."""
    return 4 * size <= control < 2**15 and 80 * control**2 <= session.free


@dataclass
class _Test:
    rows: slice
    total: float = 0.0
    within: float = 0.0
    null: Floats = field(default_factory=lambda: np.empty(0))
    stopped: bool = False


class Control:
    """For a response whose first `n` rows are the control, followed by those of the `groups`.

    `arrangements` gives those of each size of group, when it is pooled after the control.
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
        backend, xp, largest = session.backend, session.xp, max(arrangements)
        self.session, self.n, self.arrangements = session, n, arrangements
        self.tests = [_Test(rows) for rows in groups]
        lookups = sum(likely_count(a, a.count) * size**2 for size, a in arrangements.items())
        session.consider_kernels((lookups + response.n * n) * 2e-9)
        session.claim(24 * n * n + 96 * response.n)
        session.use_cores((lookups + response.n * n) * 5e-9, 32 * largest * n)
        session.claim(32 * largest * (n + largest) * session.workers)

        self.side = tile_side(session, n)
        self.width = max(self.side, min(n, session.largest_block // min(largest, self.side)))
        reader, keeping = Reader(session, response, 8 * n * n), 8 * n * n
        self.source = distances_of(reader, index, self.width, True, keeping)
        d = rectangle(self.source, slice(0, n), slice(0, n), self.side)
        self.row_sums = xp.sum(d, axis=1)
        # One more row and column, of zeros, stand for all rows outside the control.
        d = xp.concat([xp.triu(d), backend.zeros(n, 1)], axis=1)
        self.upper = xp.concat([d, backend.zeros(1, n + 1)])

    def outcomes(self) -> list[Outcome]:
        families = defaultdict(list)
        for test in self.tests:
            size = length(test.rows)
            shuffled = isinstance(self.arrangements[size], Shuffles)
            families[(self.n + size - 1).bit_length() if shuffled else -size].append(test)
        for family in families.values():
            self._run(family)
        seen = [observed_one_way(self.session, test.within, test.total) for test in self.tests]
        return [
            Outcome(own.between[0], test.within, test.total, self.source.scale, (test.null,))
            for own, test in zip(seen, self.tests, strict=True)
        ]

    def _run(self, family: list[_Test]) -> None:
        """Run tests that share their permutations, round by round, until each has stopped."""
        session, share = self.session, len(family) / len(self.tests)
        shared = self.arrangements[max(length(test.rows) for test in family)]
        for part in rounds(session, shared, shared.count, 1) or [slice(0, 0)]:
            while going := [test for test in family if not test.stopped]:
                sizes = sorted({length(test.rows) for test in going})
                each = 12 * sum(sizes) + (24 + 96 * session.workers) * sizes[-1] + 64 * len(going)
                count = min(length(part), session.how_many(each, 2**14))
                self._round(
                    going, sizes, part_of(part, slice(0, count)), share / max(1, shared.count)
                )
                if not length(part := slice(part.start + count, part.stop)):
                    break

    def _round(self, going: list[_Test], sizes: list[int], part: slice, share: float) -> None:
        session, after = self.session, self.arrangements[sizes[-1]].stop_after
        members = self._members(sizes, part) if length(part) else {}

        def of(test: _Test) -> Array:
            session.meter.advance(share * length(part) / len(going))
            return self._dispersions(test.rows, members.get(length(test.rows), []))

        found = session.backend.to_host(session.xp.stack(session.map(of, going)))
        for test, (total, within), sums in zip(going, found[:, :2].tolist(), found, strict=True):
            if not part.start:
                test.total, test.within = total, within
            seen, null = observed_one_way(session, test.within, test.total), sums[None, 2:]
            null = seen.ratios(test.total - null.astype(float), null.astype(float))[0]
            test.null = np.concatenate([test.null, null])
            if end := stopping_point(test.null, seen.ratio[0], after):
                test.null, test.stopped = test.null[:end].copy(), True

    def _members(self, sizes: list[int], part: slice) -> dict[int, list[Members]]:
        """For each size, the members in batches of replicates."""
        session, largest = self.session, sizes[-1]
        numbers = np.arange(part.start, part.stop)
        draw = self.arrangements[largest].prepare(session.backend, numbers)
        room = min(session.largest_block, 4 * session.block)

        def extras(few: slice) -> tuple[Array, Array]:
            session.meter.advance(0)
            return places_of_extras(session, draw(few), self.n)

        drawn = session.map(extras, pieces(len(numbers), room // (self.n + largest)))
        before, rows = (session.join(parts) for parts in zip(*drawn, strict=True))
        del drawn

        def of(task: tuple[int, slice]) -> Members:
            size, few = task
            session.meter.advance(0)
            members = members_of(session, before[few, :], rows[few, :], size)
            return Members(session, members, self.upper)

        most = min(session.largest_block, max(session.block, CACHED_MEMBERS))
        tasks = [(size, few) for size in sizes for few in pieces(len(numbers), most // size)]
        found = defaultdict(list)
        for (size, _), batch in zip(tasks, session.map(of, tasks), strict=True):
            found[size].append(batch)
        return found

    def _dispersions(self, rows: slice, batches: list[Members]) -> Array:
        """For one group pooled with the control: T, the observed W, and W in each replicate."""
        session, xp, n, size = self.session, self.session.xp, self.n, length(rows)
        across = rectangle(self.source, rows, slice(0, n), self.side, self.width)
        inside = rectangle(self.source, rows, rows, self.side)
        own_sums, to_control = xp.sum(inside, axis=1), xp.sum(across, axis=1)
        row_sums = xp.concat([self.row_sums + xp.sum(across, axis=0), to_control + own_sums])
        everything = xp.sum(row_sums)
        observed = xp.sum(own_sums) / (2 * size) + xp.sum(self.row_sums) / (2 * n)
        found = [xp.stack([everything / (2 * (n + size)), observed])]
        across *= 2
        table = xp.concat([across, inside, session.backend.zeros(size, 1)], axis=1)
        for members in batches:
            more, to_all = members.with_group(table, row_sums)
            own = members.within_control + more
            found.append(own / (2 * size) + (everything - 2 * to_all + own) / (2 * n))
        return session.join(found)
