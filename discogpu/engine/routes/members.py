"""Sums of distances among the few rows that a replicate puts into a small group: mᵀDm.

`members` is (R, size), in rising order. Pooled with a control of n rows, the group's own rows
come last.
"""

from __future__ import annotations

from collections.abc import Iterable

from discogpu.backend.base import Array
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import pieces


def places_of_extras(session: Session, permutations: Array, n: int) -> tuple[Array, Array]:
    """For the rows from n on, in permuted order: how many of the first n precede each, and it."""
    backend, xp, (_, total) = session.backend, session.xp, permutations.shape
    if session.kernels is not None:
        return session.kernels.extras_of(permutations, n)
    places = xp.where(permutations >= n, backend.arange(0, total, xp.int32), total)
    places = xp.sort(places, axis=1, stable=False)[:, : total - n]
    rows = xp.take_along_axis(permutations, xp.astype(places, xp.int64), axis=1)
    return places - backend.arange(0, total - n, xp.int32), rows - n


def members_of(session: Session, before: Array, extras: Array, size: int) -> Array:
    """The places of the first `size` extra rows, once the later ones are struck out."""
    xp = session.xp
    if session.kernels is not None:
        return session.kernels.members_of(before, extras, size)
    kept = extras < size
    places = before + xp.cumulative_sum(xp.astype(kept, xp.int32), axis=1, dtype=xp.int32) - 1
    return xp.sort(xp.where(kept, places, 2**31 - 1), axis=1, stable=False)[:, :size]


class Members:
    """Each member visits its row of D, and looks up its replicate's other members there.

    Visits go in the order of the rows, so that each row is fetched into the cache once.
    """

    def __init__(self, session: Session, members: Array, upper: Array) -> None:
        """`upper` is the control's D above the diagonal, with a last row and column of zeros."""
        backend, xp, n = session.backend, session.xp, upper.shape[0] - 1
        self.session, self.members, self.n = session, members, n
        if session.kernels is not None:
            self.within_control = session.kernels.within_control(upper, members)
            return
        size, rows = members.shape[1], xp.reshape(members, (-1,))
        order = _argsort(session, rows)
        rows, replicates = backend.lookup(rows, order), order // size
        self.places = xp.astype(xp.reshape(_argsort(session, order), members.shape), xp.int32)

        # A late row meets only the late members, and the group's own rows come last of all.
        chunks = pieces(rows.shape[0], session.block // size)
        self.first, skips = 0, [0] * len(chunks)
        if not backend.compiles_shapes:
            filling = backend.zeros(-rows.shape[0] % chunks[0].stop, dtype=xp.int64) + size
            ranks = xp.reshape(xp.concat([order - replicates * size, filling]), (len(chunks), -1))
            found = [xp.astype(xp.count_nonzero(rows < n), xp.int64)[None], xp.min(ranks, axis=1)]
            self.first, *skips = backend.to_host(xp.concat(found)).tolist()
        self.late = rows[self.first :] - n, replicates[self.first :] + 0
        rows, columns = (xp.where(v < n, v, n) for v in (rows, members))
        sums = self._visit(upper, rows, replicates, columns, zip(chunks, skips, strict=True))
        self.within_control = 2 * xp.sum(backend.lookup(sums, self.places), axis=1)
        """mᵀDm over the members that are the control's rows."""

    def with_group(self, table: Array, row_sums: Array) -> tuple[Array, Array]:
        """What a group's own rows add to mᵀDm, and mᵀD1.

        Row k of `table` holds twice the k-th row's distances to the control, then those to the
        group, and a 0.
        """
        session, backend, xp = self.session, self.session.backend, self.session.xp
        if session.kernels is not None:
            return session.kernels.with_group(table, row_sums, self.members)
        (rows, replicates), sums = self.late, backend.zeros(1)
        if rows.shape[0]:
            chunks = [(few, 0) for few in pieces(rows.shape[0], session.block // table.shape[0])]
            found = self._visit(
                table, xp.where(rows < 0, 0, rows), replicates, self.members, chunks
            )
            sums = xp.concat([sums, found])
        places = xp.where(self.members < self.n, 0, self.places - (self.first - 1))
        own, to_all = backend.lookup(sums, places), backend.lookup(row_sums, self.members)
        return xp.sum(own, axis=1), xp.sum(to_all, axis=1)

    def _visit(
        self,
        table: Array,
        rows: Array,
        replicates: Array,
        columns: Array,
        chunks: Iterable[tuple[slice, int]],
    ) -> Array:
        """For each visit, its row of the table summed over its replicate's columns."""
        backend, xp = self.session.backend, self.session.xp
        flat, starts = xp.reshape(table, (-1,)), xp.astype(rows, xp.int64) * table.shape[1]
        columns, ones = xp.astype(columns, xp.int64), backend.zeros(columns.shape[1]) + 1

        def of(few: slice, skip: int) -> Array:
            places = backend.take_rows(columns, replicates[few], slice(skip, columns.shape[1]))
            places += starts[few][:, None]
            return backend.lookup(flat, places) @ ones[skip:]

        return self.session.join([of(*chunk) for chunk in chunks])


def _argsort(session: Session, values: Array) -> Array:
    """The positions ride in the low bits, since `sort` is several times as fast as `argsort`."""
    xp, bits = session.xp, values.shape[0].bit_length()
    keys = xp.astype(values, xp.int64) << bits
    keys |= session.backend.arange(0, values.shape[0])
    return xp.sort(keys, stable=False) & (2**bits - 1)
