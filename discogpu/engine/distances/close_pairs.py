"""Pairs of points for which ‖a‖² + ‖b‖² − 2a·b has cancelled too many digits.

Equal rows are found beforehand and given distance 0. Other close pairs are taken again from
direct differences. No shape here depends on the data, so nothing waits for the device.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from discogpu.backend.base import Array, Backend
from discogpu.engine.data.scaling import Scaling

DIRECT_COLUMNS = 4
"""With this few columns, direct differences for all pairs cost no more than the product."""
FLOAT32_CLOSENESS = 2.0**-5
"""The `closeness` of inner products in float32."""


def closeness(backend: Backend) -> float:
    """The share of ‖a‖² below which a pair's squared distance is close.

    Inner products lose as many bits as this has leading zeros. So other pairs keep 38 of float64's
    53 bits, or 19 of float32's 24.
    """
    return 2.0**-15 if backend.has_float64 else FLOAT32_CLOSENESS


def capacity_for(count: int) -> int:
    """Room for `count` pairs and a few more, in few distinct sizes, since JAX compiles each."""
    step = max(16, 2 ** (int(count).bit_length() - 3))
    return (count // step + 2) * step if count else 0


def room_for(backend: Backend, count: int) -> int:
    """The length of an array for `count` things, which is rounded up where shapes are compiled."""
    return capacity_for(count) if backend.compiles_shapes else count


def marked(backend: Backend, marks: Array, count: int) -> tuple[Array, Array]:
    """The flat positions of the first `count` marks, and the number of marks up to each position.

    Where there are fewer marks, the last positions lie beyond the end.
    """
    xp = backend.xp
    rank = xp.cumulative_sum(xp.astype(xp.reshape(marks, (-1,)), xp.int32), dtype=xp.int32)
    return xp.searchsorted(rank, backend.arange(1, count + 1, xp.int32)), rank


def repair(
    backend: Backend, squares: Array, close: Array, capacity: int, direct: Callable[[Array], Array]
) -> Array:
    """Replace the at most `capacity` close entries by ``direct(their flat positions)``."""
    xp = backend.xp
    capacity = min(capacity, math.prod(close.shape))
    positions, rank = marked(backend, close, capacity)
    values = direct(xp.astype(xp.where(positions < rank.shape[0], positions, 0), xp.int64))
    rank = xp.reshape(rank, close.shape)
    close = close & (rank <= capacity)
    return xp.where(close, backend.lookup(values, xp.where(close, rank - 1, 0)), squares)


def match_equal_rows(scaling: Scaling) -> Array | None:
    """A number for each row that only equal rows share, or None if all rows differ."""
    reader = scaling.reader
    session, backend, xp = reader.session, reader.session.backend, reader.session.xp

    def fingerprints(width: int) -> Array:
        def of_block(rows: slice, columns: slice) -> Array:
            weights = xp.sin(backend.floats(backend.arange(columns.start + 1, columns.stop + 1)))
            return xp.sum(scaling.centred(rows, columns) * weights, axis=1)

        bands = session.batches(width)
        strips = session.batches(reader.n, bands[0].stop)
        return session.join([sum(of_block(rows, columns) for columns in bands) for rows in strips])

    glance = xp.sort(fingerprints(min(reader.p, 16)), stable=False)
    if not bool(xp.any(glance[1:] == glance[:-1])):
        return None

    order = xp.argsort(fingerprints(reader.p), stable=False)
    bands = session.batches(reader.p)

    def differs_from_next(rows: slice) -> Array:
        with_next = order[rows.start : rows.stop + 1]
        blocks = (reader.points_at(with_next, columns) for columns in bands)
        return sum(xp.count_nonzero(x[1:, :] != x[:-1, :], axis=1) for x in blocks) > 0

    strips = session.batches(reader.n - 1, bands[0].stop)
    changes = xp.astype(session.join([differs_from_next(rows) for rows in strips]), xp.int32)
    numbers = xp.cumulative_sum(changes, dtype=xp.int32, include_initial=True)
    return xp.take(numbers, xp.argsort(order))
