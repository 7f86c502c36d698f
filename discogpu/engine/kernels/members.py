"""The twins of `routes.members`."""

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import U, kernel, ordered_kernel


@kernel
def extras_of(permutations: Array, n: int) -> tuple[Array, Array]:
    count, total = permutations.shape
    before, extras = np.empty((count, total - n), np.int32), np.empty((count, total - n), np.int32)
    places = np.empty(total - n + 1, np.int32)
    for r in range(count):
        order, found = permutations[r], U(0)
        for place in range(total):  # with no branch to mispredict
            places[found] = place
            found += U(order[place] >= n)
        for k in range(total - n):
            before[r, k], extras[r, k] = places[k] - k, order[U(places[k])] - n
    return before, extras


@kernel
def members_of(before: Array, extras: Array, size: int) -> Array:
    members, own = np.empty((len(before), size), np.int32), np.empty(size + 1, np.int32)
    for r in range(len(before)):
        found = U(0)
        for k in range(before.shape[1]):
            own[found] = before[r, k] + np.int32(found)
            found += U(extras[r, k] < size)
        for k in range(size):
            members[r, k] = own[k]
    return members


@ordered_kernel
def _looked_up(row: Array, places: Array, start: int, stop: int) -> float:
    a = b = c = d = 0.0
    at, end = U(start), U(stop)
    while at + U(4) <= end:
        a, b = a + row[places[at]], b + row[places[at + U(1)]]
        c, d = c + row[places[at + U(2)]], d + row[places[at + U(3)]]
        at += U(4)
    while at < end:
        a += row[places[at]]
        at += U(1)
    return (a + b) + (c + d)


@ordered_kernel
def within_control(padded: Array, members: Array) -> Array:
    """Row by row, so that each row of D is fetched once for all the replicates that hold it."""
    (count, size), n = members.shape, len(padded) - 1
    rows, starts = np.empty(count * size, np.uint16), np.zeros(n + 2, np.int64)
    for r in range(count):
        for k in range(size):
            rows[r * size + k] = min(members[r, k], n)
            starts[rows[r * size + k] + 1] += 1
    starts = np.cumsum(starts)
    visits, ends = np.empty((count * size, 2), np.uint32), starts[:-1].copy()
    for r in range(count):
        for at in range(r * size, (r + 1) * size):
            visits[U(ends[rows[at]]), 0], visits[U(ends[rows[at]]), 1] = r, at
            ends[rows[at]] += 1
    out = np.zeros(count)
    for i in range(n):
        row = padded[i]
        for visit in range(starts[i], starts[i + 1]):
            r, at = visits[U(visit), 0], visits[U(visit), 1]
            out[r] += 2 * _looked_up(row, rows, at + 1, (r + 1) * size)
    return out


@ordered_kernel
def with_group(table: Array, row_sums: Array, members: Array) -> Array:
    (size, width), out = table.shape, np.zeros((2, len(members)))
    places = members.reshape(-1).view(np.uint32)
    for r in range(len(members)):
        start, stop, k = r * size, (r + 1) * size, size - 1
        while k >= 0 and members[r, k] >= width - size:
            out[0, r] += _looked_up(table[members[r, k] - (width - size)], places, start, stop)
            k -= 1
        out[1, r] = _looked_up(row_sums, places, start, stop)
    return out
