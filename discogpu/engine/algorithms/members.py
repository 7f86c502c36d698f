"""Sums of distances among the few rows that a replicate puts into a small group: mᵀDm.

Those rows are its *members*, listed in rising order. Pooled with a control of n rows, the group's
own rows come last. Groups of several sizes can be taken together: the shorter lists then begin
with −1, which stands for no row.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.distances.close_pairs import repair, room_for
from discogpu.engine.session import Session
from discogpu.engine.sizes import length


@accelerated
def places_of_extras(session: Session, permutations: Array, n: int) -> tuple[Array, Array]:
    """For the rows from n on, in permuted order: how many of the first n precede each, and it."""
    backend, xp, (_, total) = session.backend, session.xp, permutations.shape
    places = xp.where(permutations >= n, backend.arange(0, total, xp.int32), total)
    places = xp.sort(places, axis=1, stable=False)[:, : total - n]
    rows = xp.take_along_axis(permutations, xp.astype(places, xp.int64), axis=1)
    return places - backend.arange(0, total - n, xp.int32), rows - n


@accelerated
def members_of(session: Session, before: Array, extras: Array, sizes: Sequence[int]) -> Array:
    """The places of the first so many extra rows, once the later ones are struck out: (Z, R, S)."""
    xp = session.xp
    kept = extras < session.backend.upload(np.array(sizes, np.int32))[:, None, None]
    places = before + xp.cumulative_sum(xp.astype(kept, xp.int32), axis=2, dtype=xp.int32) - 1
    return xp.sort(xp.where(kept, places, -1), axis=2, stable=False)[:, :, -max(sizes) :]


class Members:
    """Each member visits its row of D, and looks up its replicate's other members there.

    `members` is (sizes, R, S), from `members_of`.
    """

    takes_several_sizes = True

    def __init__(self, session: Session, members: Array, n: int, strips: Sequence[slice]) -> None:
        """The control's D will come in those `strips`."""
        backend, xp = session.backend, session.xp
        self.session, self.members, self.n = session, members, n
        self.within_control = backend.zeros(*members.shape[:2])
        """mᵀDm over the members that are the control's rows, once all strips have been added."""
        # Visits go in the order of the rows, so that each row is fetched into the cache once.
        size, rows = members.shape[2], xp.reshape(members, (-1,))
        self.order = xp.astype(_argsort(session, rows + 1), xp.int32)
        starts = backend.upload(np.array([*(strip.start for strip in strips), n], np.int32))
        late = xp.count_nonzero(members >= n, axis=2)
        counts = xp.searchsorted(backend.lookup(rows, self.order), starts), xp.max(late, axis=1)
        counts = xp.concat([xp.astype(v, xp.int64) for v in (*counts, xp.sum(late, axis=1))])
        ends, most, self.late = np.split(
            backend.to_host(counts), [len(strips) + 1, -members.shape[0]]
        )
        self.most_late = min(size, room_for(backend, int(most.max())))
        self.visits = {
            strip.start: slice(*ends[k : k + 2].tolist()) for k, strip in enumerate(strips)
        }

    def add_strip(self, upper: Array, rows: slice) -> None:
        """`upper` is those rows above the diagonal, with a last row and column of zeros."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        size, total = self.members.shape[2], self.order.shape[0]
        visits = slice(0, total) if backend.compiles_shapes else self.visits[rows.start]
        if not length(visits):
            return
        members, order = xp.reshape(self.members, (-1, size)), xp.astype(self.order, xp.int64)
        columns = xp.astype(
            xp.where((members >= 0) & (members < self.n), members, self.n), xp.int64
        )
        visited = backend.lookup(xp.reshape(columns, (-1,)), order[visits]) - rows.start
        visited = xp.where((visited >= 0) & (visited < length(rows)), visited, length(rows))
        chunks = session.batches(length(visits), size)
        skips = [0] * len(chunks)
        if session.tuning.threaded:  # a late row meets only the late members
            skips = np.minimum.reduceat(order[visits] % size, [c.start for c in chunks]).tolist()
        replicates = order[visits] // size
        sums = [
            _visit(session, upper, visited[few], columns, replicates[few], skip)
            for few, skip in zip(chunks, skips, strict=True)
        ]
        sums = xp.concat([backend.zeros(visits.start), *sums, backend.zeros(total - visits.stop)])
        by_member = xp.reshape(backend.lookup(sums, _argsort(session, order)), self.members.shape)
        self.within_control += 2 * xp.sum(by_member, axis=2)

    def with_groups(
        self, tables: Array, row_sums: Array, which: Sequence[int]
    ) -> tuple[Array, Array]:
        """mᵀDm and mᵀD1 for G groups, of the sizes that `which` picks: each (G, R).

        Row k of a group's table holds twice its k-th row's distances to the control, then those to
        the group, and zeros.
        """
        session, backend, xp = self.session, self.session.backend, self.session.xp
        (count, size, width), picked = tables.shape, backend.upload(np.array(which))
        members = xp.take(self.members, picked, axis=0)
        columns = xp.astype(xp.where(members < 0, width - 1, members), xp.int64)
        groups = backend.arange(0, count)[:, None, None]
        to_all = xp.sum(
            backend.lookup(xp.reshape(row_sums, (-1,)), columns + groups * width), axis=2
        )
        within, most = xp.take(self.within_control, picked, axis=0), int(self.most_late)
        if not (visits := int(self.late[list(which)].sum())):
            return within, to_all
        last = xp.astype(members[:, :, size - most :], xp.int64) - self.n
        rows = xp.reshape(xp.where(last < 0, 0, last) + groups * size, (-1,))
        table, columns = xp.reshape(tables, (-1, width)), xp.reshape(columns, (-1, size))

        def sums(at: Array) -> Array:
            chunks = session.batches(at.shape[0], size)
            starts, replicates = backend.lookup(rows, at), at // most
            return session.join(
                [_visit(session, table, starts[c], columns, replicates[c]) for c in chunks]
            )

        more = repair(
            backend, backend.zeros(*last.shape), last >= 0, room_for(backend, visits), sums
        )
        return within + xp.sum(more, axis=2), to_all


class CompiledMembers(Members):
    """The sums of `Members` by the kernels, which order the visits for themselves."""

    takes_several_sizes = False

    def __init__(self, session: Session, members: Array, n: int, strips: Sequence[slice]) -> None:
        self.session, (self.members,) = session, members
        self.within_control = np.zeros(members.shape[:2])

    def add_strip(self, upper: Array, rows: slice) -> None:
        self.within_control += self.session.kernels.within_control(upper, rows.start, self.members)

    def with_groups(
        self, tables: Array, row_sums: Array, which: Sequence[int]
    ) -> tuple[Array, Array]:
        groups = zip(tables, row_sums, strict=True)
        sums = [self.session.kernels.with_group(*group, self.members) for group in groups]
        within, to_all = np.stack(sums, axis=1)
        return self.within_control + within, to_all


def _visit(
    session: Session, table: Array, rows: Array, columns: Array, replicates: Array, skip: int = 0
) -> Array:
    """For each visit, its row of the table summed over its replicate's columns from `skip` on."""
    backend, xp, size = session.backend, session.xp, columns.shape[1]
    places = backend.take_rows(columns, replicates, slice(skip, size))
    places += (rows * table.shape[1])[:, None]
    return backend.lookup(xp.reshape(table, (-1,)), places) @ (backend.zeros(size - skip) + 1)


def _argsort(session: Session, values: Array) -> Array:
    """The positions ride in the low bits, since `sort` is several times as fast as `argsort`."""
    xp, bits = session.xp, values.shape[0].bit_length()
    keys = xp.astype(values, xp.int64) << bits
    keys |= session.backend.arange(0, values.shape[0])
    return xp.sort(keys, stable=False) & (2**bits - 1)
