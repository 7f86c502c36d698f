"""Taking blocks' centres out of distances that have no points to move.

Squared distances are those of some points, which may need imaginary axes (Gower, 1966). Let A[i, b]
be row i's mean squared distance to block b, and C[a, b] the mean of that over block a. With each
block's centre moved to the origin, two of those points are apart by

    d²[i, j] − E[i, block of j] − E[j, block of i],  where E[i, b] = Ã[i, b] − Ã[i, block of i]

and Ã[i, b] = A[i, b] − C[block of i, b] / 2. For Euclidean distances that is to subtract the
blocks' means from the points. Other distances may give a negative square, which counts as 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from discogpu.backend.base import Array, Backend
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import BlockCentres
from discogpu.engine.distances.metrics import power
from discogpu.engine.sizes import float64s

ROUNDINGS = 32
"""A square within so many roundings of the largest offset is 0. Its root would be far from that."""


def offsets_of(means: GroupMeans, to_blocks: Array) -> Array:
    """E, from the mean squared distances A. Both are (..., N, blocks)."""
    backend, xp = means.backend, means.backend.xp
    halved = to_blocks - backend.lookup(means.of(to_blocks.mT), means.codes).mT / 2
    is_own = means.codes[:, None] == backend.arange(0, halved.shape[-1])
    return halved - xp.sum(xp.where(is_own, halved, 0.0), axis=-1, keepdims=True)


def less_offsets(xp: Any, squares: Array, first: Array, second: Array, noise: Array) -> Array:
    left = squares - first - second
    return left * xp.astype(left > noise, left.dtype)


def noise_of(backend: Backend, offsets: Array) -> Array:
    """The rounding of a square less two of the (..., N, blocks) offsets: (..., 1, 1)."""
    xp = backend.xp
    largest = xp.max(xp.abs(offsets), axis=(-2, -1), keepdims=True)
    return largest * (ROUNDINGS * float(xp.finfo(backend.real).eps))


def centred_matrices(means: GroupMeans, squares: Array) -> Array:
    """(B, N, N) squared distances, without the centres of the blocks."""
    backend, offsets = means.backend, offsets_of(means, means.of(squares))
    of_pairs = backend.lookup(offsets, means.codes)
    return less_offsets(backend.xp, squares, of_pairs, of_pairs.mT, noise_of(backend, offsets))


class CentredDistances:
    """Tiles of the distances without the `centres`, from a source of their `squares`."""

    def __init__(self, squares: Any, centres: BlockCentres, index: float) -> None:
        self.squares, self.index = squares, index
        self.reader, self.scale = squares.reader, squares.scale
        session, rows = self.reader.session, self.reader.response.row_numbers
        session.claim(float64s(2, len(rows), centres.offsets.shape[1]), "aligned distances")
        unit = (self.scale / centres.scale) ** 2
        self.offsets = session.backend.upload(centres.offsets[rows] * unit)
        self.blocks = session.backend.upload(centres.blocks[rows])
        self.noise = noise_of(session.backend, self.offsets)[0, :]

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, Array | None]:
        lookup: Callable[..., Array] = self.reader.session.backend.lookup
        squares, close = self.squares.tile(rows, columns, capacity)
        first = lookup(self.offsets[rows, :], self.blocks[columns])
        second = lookup(self.offsets[columns, :], self.blocks[rows]).T
        return self._centred(squares, first, second), close

    def entries(self, i: Array, j: Array) -> Array:
        backend, width = self.reader.session.backend, self.offsets.shape[1]
        flat = backend.xp.reshape(self.offsets, (-1,))
        first = backend.lookup(flat, i * width + backend.lookup(self.blocks, j))
        second = backend.lookup(flat, j * width + backend.lookup(self.blocks, i))
        return self._centred(self.squares.entries(i, j), first, second)

    def _centred(self, squares: Array, first: Array, second: Array) -> Array:
        backend = self.reader.session.backend
        left = backend.fused(less_offsets)(squares, first, second, self.noise)
        return power(backend.xp, left, self.index / 2)
