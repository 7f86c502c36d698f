"""The centred points whose inner products give the distances, in float64 or in float32."""

from __future__ import annotations

from typing import Any

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.data.response import Reader
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.distances.close_pairs import FLOAT32_CLOSENESS, closeness
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float32s, float64s, length, locate, part_of, pieces

ROWS_FOR_THE_MEAN = 101
"""Their mean adds 1% to the squared norms. Their number is prime, so that whole numbers less that
mean fill all their digits, and are rounded as if at random."""
MOST_WIDENED = 2**22
"""The most values in float32 of which a copy in float64 is kept."""


def bands_of(scaling: Scaling, side: int) -> list[slice]:
    """Bands of columns, of which `side` rows fit the scratch space."""
    session = scaling.reader.session
    block = min(session.largest_block, max(session.block, 512 * side))
    return pieces(scaling.reader.p, block // side)


def _stays_narrow(reader: Reader) -> bool:
    """Whether the points are many and in float32, and the user has not asked for float64."""
    backend, array = reader.session.backend, reader.response.array
    is_narrow = backend.has_float64 and str(array.dtype).endswith("float32")
    is_large = reader.n * reader.p > MOST_WIDENED
    return is_narrow and is_large and reader.session.settings.precision != "float64"


class CentredPoints:
    """The points in their `Scaling`, for tiles of which no side is longer than `side`.

    Unless `keeping` is None, all are centred once if that leaves so many bytes free.
    """

    def __init__(self, scaling: Scaling, side: int, keeping: int | None) -> None:
        session, n, p = scaling.reader.session, scaling.reader.n, scaling.reader.p
        self.scaling, self.session, self.bands = scaling, session, bands_of(scaling, side)
        self.closeness = closeness(session.backend)
        self.kept: dict[int, tuple[Array, Array]] = {}
        may_keep = keeping is not None and not _stays_narrow(scaling.reader)
        if may_keep and session.try_claim(float64s(2, n, p + 1), keeping or 0):
            whole = session.map(lambda band: self._centred(slice(0, n), band), self.bands)
            self.kept = {band.start: made for band, made in zip(self.bands, whole, strict=True)}

    def products(self, rows: slice, columns: slice) -> list[Array]:
        """a·b, ‖a‖² and ‖b‖², for the squared distances ‖a‖² + ‖b‖² − 2a·b."""
        total: list[Array] = []

        def of_band(band: slice) -> list[Array]:
            a, a_norms = self._centred(rows, band)
            b, b_norms = (a, a_norms) if rows == columns else self._centred(columns, band)
            return [a @ b.T, a_norms, b_norms]

        def receive(parts: list[Array]) -> None:
            total[:] = [t + p for t, p in zip(total, parts, strict=True)] if total else parts

        self.session.each(of_band, self.bands, receive)
        return total

    def _centred(self, rows: slice, band: slice) -> tuple[Array, Array]:
        if self.kept:
            points, norms = self.kept[band.start]
            return points[rows, :], norms[rows]
        points = self.scaling.centred(rows, band)
        return points, self.session.backend.dot(points, points)


def centred_in_float32(xp: Any, x: Array, origin: Array, scale: Array) -> Array:
    return xp.astype((xp.astype(x, xp.float64) - origin) * scale, xp.float32)


def squared_norms(xp: Any, x: Array) -> Array:
    wide = xp.astype(x, xp.float64)
    return xp.sum(wide * wide, axis=1)


@accelerated
def rounded_points(session: Session, x: Array, origin: Array, scale: Array) -> tuple[Array, Array]:
    """``(x - origin) * scale`` in float32, for (m, p) points, and its (m,) squared norms.

    The subtraction is in float64, so that an offset costs no digits, and so are the norms' sums.
    """
    points = session.backend.fused(centred_in_float32)(x, origin, scale)
    return points, session.backend.fused(squared_norms)(points)


class Float32Points:
    """`CentredPoints` in float32. A tile's rows, and its columns, lie within one of the `blocks`.

    An inner product errs in proportion to the norms, so the origin is the mean.
    """

    closeness = FLOAT32_CLOSENESS

    def __init__(self, scaling: Scaling, blocks: list[slice], keeping: int | None) -> None:
        reader, session = scaling.reader, scaling.reader.session
        backend, xp, n, p = session.backend, session.xp, reader.n, reader.p
        self.reader, self.session, self.blocks = reader, session, blocks
        self.bands = bands_of(scaling, length(blocks[0]))
        self.scale = backend.zeros(1) + scaling.scale

        count = min(ROWS_FOR_THE_MEAN, n)
        few = backend.arange(0, count) * (n // count)
        means = [
            xp.mean(reader.points_at(few, band) - scaling.origin[band], axis=0)
            for band in session.batches(p, count)
        ]
        self.origin = scaling.origin + session.join(means)

        # While a block is put together, a worker may hold a second copy of it.
        size = float32s(n + min(n, length(blocks[0]) * session.workers), p)
        keeps = keeping is not None and session.try_claim(size, keeping)

        def of_block(rows: slice) -> tuple[Array, Array]:
            if keeps:
                return self._rounded(rows, slice(0, p))
            return None, sum(self._rounded(rows, band)[1] for band in self.bands)

        points, norms = zip(*session.map(of_block, blocks), strict=True)
        self.kept = points if keeps else ()
        self.norms = xp.astype(xp.concat([backend.zeros(blocks[0].start), *norms]), xp.float32)

    def products(self, rows: slice, columns: slice) -> list[Array]:
        """a·b, ‖a‖² and ‖b‖², for the squared distances ‖a‖² + ‖b‖² − 2a·b."""
        products = None
        for band in [slice(0, self.reader.p)] if self.kept else self.bands:
            a = self._points(rows, band)
            b = a if rows == columns else self._points(columns, band)
            products = add(products, a @ b.T)
        return [products, self.norms[rows], self.norms[columns]]

    def _points(self, rows: slice, band: slice) -> Array:
        if not self.kept:
            return self._rounded(rows, band)[0]
        block, within = locate(rows, self.blocks)
        return self.kept[block][within, :]

    def _rounded(self, rows: slice, band: slice) -> tuple[Array, Array]:
        """`rounded_points`, of as many rows at a time as the scratch space has room for."""
        session, norms = self.session, []

        def rounded(few: slice) -> Array:
            x = self.reader.values(part_of(rows, few), band)
            points, of_few = rounded_points(session, x, self.origin[band], self.scale)
            norms.append(of_few)
            session.meter.advance(0)
            return points

        points = session.backend.from_strips(rounded, session.batches(length(rows), length(band)))
        return points, session.join(norms)
