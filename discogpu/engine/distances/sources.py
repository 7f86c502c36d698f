"""One tile of D = ‖xᵢ − xⱼ‖^α, from points or from given distances.

Sources work in units of their own, in which distances are near 1: true distances are
``1 / scale`` times as long.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.data.response import Reader
from discogpu.engine.data.scaling import Scaling, unit_scale
from discogpu.engine.distances.centring import CentredDistances
from discogpu.engine.distances.close_pairs import (
    DIRECT_COLUMNS,
    capacity_for,
    match_equal_rows,
    repair,
)
from discogpu.engine.distances.metrics import CountDistances, Directions, power
from discogpu.engine.distances.points import CentredPoints, Float32Points, bands_of
from discogpu.engine.distances.residuals import Residuals, Restored
from discogpu.engine.session import add
from discogpu.engine.sizes import float64s, length, part_of, pieces


def overlap(rows: slice, columns: slice) -> bool:
    return rows.start < columns.stop and columns.start < rows.stop


class GivenDistances:
    """Tiles of a square or condensed matrix."""

    def __init__(self, reader: Reader, index: float) -> None:
        self.reader, self.index = reader, index
        self.scale = unit_scale(reader.response.largest, reader.session.backend.has_float64)

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, None]:
        reader, backend = self.reader, self.reader.session.backend
        tile = reader.distances(rows, columns) * self.scale
        if not reader.response.tidy:
            tile = backend.xp.abs(tile + reader.distances(columns, rows).T * self.scale) / 2
            if overlap(rows, columns):
                i, j = (backend.arange(part.start, part.stop) for part in (rows, columns))
                tile = backend.xp.where(i[:, None] == j, 0.0, tile)
        return power(backend.xp, tile, self.index), None

    def entries(self, i: Array, j: Array) -> Array:
        reader, xp = self.reader, self.reader.session.xp
        both = reader.distances_at(i, j) * self.scale + reader.distances_at(j, i) * self.scale
        return power(xp, xp.where(i == j, 0.0, xp.abs(both) / 2), self.index)


class PointDistances:
    """Tiles made from the points, of which no side is longer than `side`.

    The points are centred once if that leaves `keeping` bytes free. It is None where no row
    serves several tiles. The inner products and the tiles are in float32 if `float32` lists blocks
    of rows, within one of which each side of a tile then lies.
    """

    folds_norms = True
    """Whether narrow points get their norms as two more columns, to spare passes over a tile."""

    def __init__(
        self,
        reader: Reader,
        index: float,
        side: int,
        keeping: int | None,
        float32: list[slice] | None = None,
    ) -> None:
        session = reader.session
        self.reader, self.index, self.session = reader, index, session
        self.scaling = scaling = Scaling(reader)
        self.scale, self.bands = scaling.scale, bands_of(scaling, side)
        self.before, self.after = min(1.0, self.scale), max(1.0, self.scale)
        """The scale shrinks before a subtraction and stretches after it, so neither overflows."""
        self.factors: tuple[Array, ...] = ()
        if reader.p <= DIRECT_COLUMNS:
            return
        self.numbers = session.backend.arange(0, reader.n, session.xp.int32)
        cheap_to_repair = reader.n**2 * reader.p < 2**18
        self.equal = None if cheap_to_repair else match_equal_rows(scaling)
        self.points: Any = (
            Float32Points(scaling, float32, keeping)
            if float32
            else CentredPoints(scaling, side, keeping)
        )
        narrow = self.folds_norms and len(self.bands) == 1 and 2 * reader.p < side
        size = float64s(3, reader.n, reader.p + 2)
        if narrow and not float32 and self.points.kept and session.try_claim(size, keeping or 0):
            self.factors = self._factors(*self.points.kept[0])

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, Array | None]:
        """The tile and its number of close pairs. It is right if `capacity` has room for them.

        With None, this waits for their number and makes that room.
        """
        backend, xp = self.session.backend, self.session.xp
        if self.reader.p <= DIRECT_COLUMNS:
            return power(xp, self._by_differences(rows, columns), self.index / 2), None
        squares, least = self._squares(rows, columns)
        close = squares < least
        if (distinct := self._distinct(rows, columns)) is not None:
            close &= distinct
            squares = xp.where(distinct, squares, 0.0)
        count = xp.count_nonzero(close)
        if capacity is None:
            capacity, count = capacity_for(int(count)), None
        if capacity:
            width, dtype = length(columns), squares.dtype

            def direct(at: Array) -> Array:
                exact = self._squares_at(at // width + rows.start, at % width + columns.start)
                return xp.astype(exact, dtype, copy=False)

            squares = repair(backend, squares, close, capacity, direct)
        return power(xp, squares, self.index / 2), count

    def entries(self, i: Array, j: Array) -> Array:
        return power(self.session.xp, self._squares_at(i, j), self.index / 2)

    def _distinct(self, rows: slice, columns: slice) -> Array | None:
        if self.equal is not None:
            return self.equal[rows][:, None] != self.equal[columns]
        if not overlap(rows, columns):
            return None
        return self.numbers[rows][:, None] != self.numbers[columns]

    def _squares(self, rows: slice, columns: slice) -> tuple[Array, Array]:
        """Squared distances from inner products, and for each row the least that is not close."""
        if self.factors:
            left, right, least = self.factors
            return left[rows, :] @ right[columns, :].T, least[rows, :]
        squares, a_norms, b_norms = self.points.products(rows, columns)
        squares *= -2
        squares += a_norms[:, None]
        squares += b_norms
        return squares, a_norms[:, None] * self.points.closeness

    def _factors(self, points: Array, norms: Array) -> tuple[Array, ...]:
        """Rows (−2a, ‖a‖², 1) and (b, 1, ‖b‖²), whose one GEMM needs no pass over the tile."""
        xp, norms = self.session.xp, norms[:, None]
        left = xp.concat([-2 * points, norms, xp.ones_like(norms)], axis=1)
        right = xp.concat([points, xp.ones_like(norms), norms], axis=1)
        return left, right, norms * self.points.closeness

    def _shrunk(self, rows: slice) -> Array:
        return self.reader.points(rows, slice(0, self.reader.p)) * self.before

    def _by_differences(self, rows: slice, columns: slice) -> Array:
        a, b, squares = self._shrunk(rows), self._shrunk(columns), None
        for k in range(self.reader.p):
            gaps = a[:, k : k + 1] - (b[:, k] + 0.0)  # the sum makes it contiguous
            if self.after != 1:
                gaps *= self.after
            gaps *= gaps
            squares = add(squares, gaps)
        return squares

    def _squares_at(self, i: Array, j: Array) -> Array:
        """Squared distances of the pairs (i, j), from the points as they were given."""
        session = self.session

        def squared(pairs: slice, band: slice) -> Array:
            gaps = self.reader.points_at(i[pairs], band) * self.before
            gaps -= self.reader.points_at(j[pairs], band) * self.before
            gaps *= self.after
            return session.backend.dot(gaps, gaps)

        chunks = session.batches(i.shape[0], 2, self.bands[0].stop)
        return session.join([sum(squared(pairs, b) for b in self.bands) for pairs in chunks])


class CompiledPointDistances(PointDistances):
    """Euclidean tiles, finished in one compiled pass. Any capacity but 0 has room for all pairs."""

    folds_norms = False

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, Array | None]:
        kernels, reader, takes_root = self.session.kernels, self.reader, self.index in (1, 0.5)
        exponent = self.index if takes_root else self.index / 2
        if reader.p <= DIRECT_COLUMNS:
            a, b = self._shrunk(rows).copy(), self._shrunk(columns).T.copy()
            tile = kernels.differences(a, b, self.after, takes_root)
            return power(np, tile, exponent), None
        tile, a, b = self.points.products(rows, columns)
        ids = self.numbers if self.equal is None else self.equal
        limit = tile.dtype.type(self.points.closeness)
        count = kernels.finish(tile, a, b, ids[rows], ids[columns], limit, takes_root)
        if count and capacity != 0:
            i, j = np.nonzero(tile < 0)
            squares = self._squares_at(i + rows.start, j + columns.start)
            tile[i, j] = np.sqrt(squares) if takes_root else squares
        return power(np, tile, exponent), None if capacity is None else np.int64(count)


def euclidean(
    reader: Reader, index: float, side: int, keeping: int | None, float32: list[slice] | None = None
) -> PointDistances:
    """The source of Euclidean tiles that suits the session."""
    source = reader.session.version(PointDistances, CompiledPointDistances)
    return source(reader, index, side, keeping, float32)


class CosineDistances:
    """Half the squared distances between directions, which keep their digits at small angles."""

    def __init__(
        self,
        reader: Reader,
        index: float,
        side: int,
        keeping: int | None,
        float32: list[slice] | None,
    ) -> None:
        self.chords = euclidean(Directions(reader), 2 * index, side, keeping, float32)
        self.reader, self.scale = reader, 2 * self.chords.scale**2
        self.tile, self.entries = self.chords.tile, self.chords.entries


Distances = (
    GivenDistances | PointDistances | CosineDistances | CountDistances | Restored | CentredDistances
)


def distances_of(
    reader: Reader, index: float, side: int, keeping: int | None, float32: list[slice] | None = None
) -> Distances:
    """The source of tiles for the reader's response. The arguments are as in `PointDistances`."""
    if not (centres := reader.response.centres):
        return _as_defined(reader, index, side, keeping, float32)
    source = _as_defined(reader, 2.0, side, keeping, None)
    for earlier in centres[:-1]:
        source = CentredDistances(source, earlier, 2.0)
    return CentredDistances(source, centres[-1], index)


def _as_defined(
    reader: Reader, index: float, side: int, keeping: int | None, float32: list[slice] | None
) -> Distances:
    response = reader.response
    if response.distance:
        return GivenDistances(reader, index)
    if (fit := response.less) is not None:
        return Restored(euclidean(Residuals(reader, fit), index, side, keeping), fit)
    if response.metric == "euclidean":
        return euclidean(reader, index, side, keeping, float32)
    if response.metric == "cosine":
        return CosineDistances(reader, index, side, keeping, float32)
    return CountDistances(reader, index, side, keeping)


def rectangle(source: Distances, rows: slice, columns: slice, side: int, width: int = 0) -> Array:
    """A part of D as one array, for a caller that has claimed room for three such."""
    session = source.reader.session
    strips = [part_of(rows, part) for part in pieces(length(rows), side)]
    bands = [part_of(columns, part) for part in pieces(length(columns), width or side)]

    def strip(rows: slice, capacity: int) -> tuple[Array, list[Array]]:
        tiles = [source.tile(rows, columns, capacity) for columns in bands]
        session.meter.advance(0)
        counts = [close for _, close in tiles if close is not None]
        return session.join([tile for tile, _ in tiles], axis=1), counts

    made = session.map(lambda rows: strip(rows, 0), strips)
    counts = [count for _, counts in made for count in counts]
    if counts and (most := int(session.xp.max(session.xp.stack(counts)))):
        made = session.map(lambda rows: strip(rows, capacity_for(most)), strips)
    return session.join([values for values, _ in made])
