"""The compiled versions of the steps in `algorithms.members`."""

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import U, kernel, ordered_kernel


@kernel
def places_of_extras(permutations: Array, n: int) -> tuple[Array, Array]:
    """Equals `algorithms.members.places_of_extras`."""
    count, total = permutations.shape
    before, extras = np.empty((count, total - n), np.int32), np.empty((count, total - n), np.int32)
    places = np.empty(total - n + 1, np.int32)
    for r in range(count):
        order, filled = permutations[r], U(0)
        for place in range(total):  # with no branch to mispredict
            places[filled] = place
            filled += U(order[place] >= n)
        for k in range(total - n):
            before[r, k], extras[r, k] = places[k] - k, order[U(places[k])] - n
    return before, extras


def members_of(before: Array, extras: Array, sizes: Sequence[int]) -> Array:
    """Equals `algorithms.members.members_of`, for a single size."""
    (size,) = sizes
    return _members_of(before, extras, size)[None]


@kernel
def _members_of(before: Array, extras: Array, size: int) -> Array:
    members, places = np.empty((len(before), size), np.int32), np.empty(size + 1, np.int32)
    for r in range(len(before)):
        filled = U(0)
        for k in range(before.shape[1]):
            places[filled] = before[r, k] + np.int32(filled)
            filled += U(extras[r, k] < size)
        for k in range(size):
            members[r, k] = places[k]
    return members


def _padded(members: Array, zeros: int) -> Array:
    """The members, up to the column of `zeros`, which also follows them eight times."""
    rows = np.full(
        (len(members), members.shape[1] + 8), zeros, np.uint16 if zeros < 2**16 else np.uint32
    )
    np.minimum(members, zeros, out=rows[:, :-8], casting="unsafe")
    return rows


@ordered_kernel
def _visit(
    table: Array, first: int, members: Array, columns: Array, out: Array, control: bool
) -> None:
    """For each member from row `first` on, add its row of `table` at the replicate's columns.

    The `control`'s rows meet only the later members, and its last row stands for all beyond.
    """
    (count, size), height, places = members.shape, len(table), columns.reshape(-1)
    starts, begins = np.zeros(height + 1, np.int64), np.zeros(count, np.int64)
    for r in range(count):
        k = size
        while k and members[r, k - 1] >= first:
            k -= 1
            starts[U(min(members[r, k] - first, height - 1) + 1)] += 1
        begins[r] = k
    starts = np.cumsum(starts)
    visits, ends = np.empty(starts[-1], np.uint32), starts[:-1].copy()
    for r in range(count):
        for k in range(begins[r], size):
            table_row = U(min(members[r, k] - first, height - 1))
            visits[U(ends[table_row])] = r << 16 | (k + 1 if control else 0)
            ends[table_row] += 1
    for i in range(height - control):
        row = table[i]
        for visit in visits[starts[i] : starts[i + 1]]:
            start = U(visit >> 16) * U(size + 8)
            at, end, a, b, c, d = start + U(visit & 0xFFFF), start + U(size), 0.0, 0.0, 0.0, 0.0
            while at < end:
                a += row[places[at]] + row[places[at + U(1)]]
                b += row[places[at + U(2)]] + row[places[at + U(3)]]
                c += row[places[at + U(4)]] + row[places[at + U(5)]]
                d += row[places[at + U(6)]] + row[places[at + U(7)]]
                at += U(8)
            out[U(visit >> 16)] += (a + b) + (c + d)


def within_control(upper: Array, first: int, members: Array) -> Array:
    """A strip's part of mᵀDm over the control's rows, for (R, S) members: (R,)."""
    out = np.zeros(len(members))
    _visit(upper, first, members, _padded(members, upper.shape[1] - 1), out, True)
    return 2 * out


def with_group(table: Array, row_sums: Array, members: Array) -> tuple[Array, Array]:
    """What the group's own rows add to mᵀDm, and mᵀD1, for (R, S) members: each (R,)."""
    within, total = np.zeros(len(members)), len(row_sums) - 1
    _visit(table, total - len(table), members, _padded(members, total), within, False)
    return within, _sums_at(row_sums, members)


@ordered_kernel
def _sums_at(values: Array, members: Array) -> Array:
    """``values[members].sum(axis=1)``."""
    out = np.empty(len(members))
    for r in range(len(members)):
        rows, total = members[r], 0.0
        for k in range(len(rows)):
            total += values[U(rows[k])]
        out[r] = total
    return out
