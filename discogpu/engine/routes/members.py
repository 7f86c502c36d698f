"""Sums of distances among the few rows that a replicate puts into a small group: mᵀDm.

`members` is (R, size), in rising order. Pooled with a control of n rows, the group's own rows
come last.
"""

from __future__ import annotations

from discogpu.backend.base import Array
from discogpu.engine.runtime.session import Session, add
from discogpu.engine.runtime.slices import length, pieces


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


def within_control(session: Session, padded: Array, members: Array) -> Array:
    """Over the members that are the control's rows. Its D is `padded` by a last row and column."""
    backend, xp, n = session.backend, session.xp, padded.shape[0] - 1
    if session.kernels is not None:
        return session.kernels.within_control(padded, members)
    (count, size), flat = members.shape, xp.reshape(padded, (-1,))
    rows = _by_member(session, xp.where(members < n, members, n))
    total = backend.zeros(count)
    # The k-th members of all replicates lie near each other, so their rows stay in the cache.
    for few in pieces(size, session.block // (count * size)):
        starts = rows[few, None, :] * (n + 1)
        if length(few) > 1:
            total += xp.sum(backend.lookup(flat, starts + rows[few, :]), axis=(0, 1))
        if few.stop < size:
            total += 2 * xp.sum(backend.lookup(flat, starts + rows[few.stop :, :]), axis=(0, 1))
    return total


def with_group(session: Session, table: Array, row_sums: Array, members: Array) -> Array:
    """What the group's own rows add to mᵀDm, and mᵀD1: (2, R).

    Row k of `table` holds twice the k-th row's distances to the control, and then those to the
    group. Few members are the group's own, and they are the last.
    """
    backend, xp, (size, width) = session.backend, session.xp, table.shape
    if session.kernels is not None:
        return session.kernels.with_group(table, row_sums, members)
    rows, n, own = _by_member(session, members), width - size, None
    most = size if backend.compiles_shapes else int(xp.max(xp.count_nonzero(rows >= n, axis=0)))
    last, flat = rows[size - max(1, most) :, :] - n, xp.reshape(table, (-1,))
    for few in pieces(last.shape[0], session.block // (size * members.shape[0])):
        present = last[few, :] >= 0
        starts = xp.where(present, last[few, :], 0)[:, None, :] * width
        sums = xp.sum(backend.lookup(flat, starts + rows), axis=1)
        own = add(own, xp.sum(xp.where(present, sums, 0.0), axis=0))
    return xp.stack([own, xp.sum(backend.lookup(row_sums, rows), axis=0)])


def _by_member(session: Session, members: Array) -> Array:
    xp = session.xp
    return xp.reshape(xp.astype(xp.reshape(members.T, (-1,)), xp.int64), members.shape[::-1])
