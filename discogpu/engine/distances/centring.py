"""Taking blocks' centres out of distances that have no points to move.

Squared distances are those of some points, which may need imaginary axes (Gower, 1966). Let A[i, b]
be row i's mean squared distance to block b, and C[a, b] the mean of that over block a. With each
block's centre moved to the origin, two of those points are apart by

    d²[i, j] − E[i, block of j] − E[j, block of i],  where E[i, b] = Ã[i, b] − Ã[i, block of i]

and Ã[i, b] = A[i, b] − C[block of i, b] / 2. For Euclidean distances that is to subtract the
blocks' means from the points. Other distances may give a negative square, which counts as 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Integers
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import BlockCentres
from discogpu.engine.distances.metrics import power

ROUNDINGS = 32
"""A square within so many roundings of the largest offset is 0. Its root would be far from that."""


def offsets_of(means: GroupMeans, to_blocks: Array) -> Array:
    """E, from the mean squared distances A. Both are (..., N, blocks)."""
    backend, xp = means.backend, means.backend.xp
    halved = to_blocks - backend.lookup(means.of(to_blocks.mT), means.codes).mT / 2
    is_own = means.codes[:, None] == backend.arange(0, halved.shape[-1])
    return halved - xp.sum(xp.where(is_own, halved, 0.0), axis=-1, keepdims=True)


def less_offsets(xp: Any, squares: Array, offsets: Array, noise: Array) -> Array:
    left = squares - offsets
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
    return less_offsets(backend.xp, squares, of_pairs + of_pairs.mT, noise_of(backend, offsets))


class CentredDistances:
    """Tiles of the distances without the `centres`, from a source of their `squares`.

    The offsets stay on the host, and a tile fetches those that it needs.
    """

    def __init__(self, squares: Any, centres: BlockCentres, index: float) -> None:
        self.squares, self.centres, self.index = squares, centres, index
        self.reader, self.scale = squares.reader, squares.scale
        self.numbers, self.unit = (
            self.reader.response.row_numbers,
            (self.scale / centres.scale) ** 2,
        )
        largest = max(centres.offsets.max(), -centres.offsets.min()) * self.unit
        backend = self.reader.session.backend
        self.noise = noise_of(backend, backend.upload(np.array([[largest]])))[0, :]

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, Array | None]:
        squares, close = self.squares.tile(rows, columns, capacity)
        return self._centred(squares, self.numbers[rows, None], self.numbers[columns]), close

    def entries(self, i: Array, j: Array) -> Array:
        first, second = (self.numbers[self.reader.session.backend.to_host(at)] for at in (i, j))
        return self._centred(self.squares.entries(i, j), first, second)

    def _centred(self, squares: Array, i: Integers, j: Integers) -> Array:
        backend, offsets, blocks = (
            self.reader.session.backend,
            self.centres.offsets,
            self.centres.blocks,
        )
        both = backend.upload((offsets[i, blocks[j]] + offsets[j, blocks[i]]) * self.unit)
        left = backend.fused(less_offsets)(squares, both, self.noise)
        return power(backend.xp, left, self.index / 2)
