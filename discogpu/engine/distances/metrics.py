"""The metrics other than the Euclidean one, as SciPy defines them, and powers of distances."""

from __future__ import annotations

from typing import Any, get_args

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.data.response import Reader
from discogpu.engine.data.scaling import unit_scale
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float32s, length, pieces
from discogpu.hints import Metric

METRICS: tuple[str, ...] = get_args(Metric)
OF_COUNTS = ("braycurtis", "jaccard")
"""The metrics that are undefined for negative values."""
OF_SHARES = ("braycurtis", "cosine")
"""The metrics that divide by the rows' sizes, and so are undefined for a row of zeros."""


def from_sums(xp: Any, metric: str, apart: Array, a_sums: Array, b_sums: Array) -> Array:
    """The metric from Σ|a − b|, Σa and Σb. For Jaccard, a and b are 0 or 1."""
    if metric == "cityblock":
        return apart
    both = a_sums + b_sums
    if metric == "braycurtis":
        return apart / both
    return 2 * apart / xp.where(both > 0, both + apart, 1.0)


@accelerated
def city_blocks(session: Session, a: Array, b: Array) -> Array:
    """Σ|a − b| for all pairs of rows of (..., m, p) and (..., n, p): (..., m, n)."""
    return session.backend.city_blocks(a, b, session.block)


def unit_of(reader: Reader) -> float:
    """The power of two that brings the largest of the points close to 1."""
    largest = reader.response.largest or reader.largest()
    return unit_scale(largest, reader.session.backend.has_float64)


class CountDistances:
    """Cityblock, Bray–Curtis and Jaccard tiles, of which no side is longer than `side`."""

    def __init__(self, reader: Reader, index: float, side: int, keeping: int | None) -> None:
        self.reader, self.index, self.session = reader, index, reader.session
        self.metric, self.unit = reader.response.metric, unit_of(reader)
        self.scale = self.unit if self.metric == "cityblock" else 1.0
        block = min(self.session.largest_block, max(self.session.block, 256 * side))
        self.bands = pieces(reader.p, block // side)
        self.kept: dict[int, Array] = {}
        if keeping is not None and self.session.try_claim(float32s(3, reader.n, reader.p), keeping):
            self.kept = {b.start: self._values(slice(0, reader.n), b) for b in self.bands}
        strips, xp, floats = pieces(reader.n, side), self.session.xp, self.session.backend.floats
        sums = [sum(floats(xp.sum(self._values(r, b), axis=1)) for b in self.bands) for r in strips]
        self.sums = self.session.join(sums)

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, None]:
        xp = self.session.xp
        apart = None
        a_sums = self.sums[rows][:, None]
        b_sums = self.sums[columns]
        for band in self.bands:
            a, b = self._values(rows, band), self._values(columns, band)
            of_band = a @ b.T if self.metric == "jaccard" else city_blocks(self.session, a, b)
            apart = add(apart, self.session.backend.floats(of_band))
            self.session.meter.advance(0)
        if self.metric == "jaccard":
            apart = a_sums + b_sums - 2 * apart  # type: ignore[operator]
        return power(xp, from_sums(xp, self.metric, apart, a_sums, b_sums), self.index), None

    def entries(self, i: Array, j: Array) -> Array:
        session, xp = self.session, self.session.xp

        def sums(few: slice, band: slice) -> Array:
            a, b = (self._counted(self.reader.points_at(at[few], band)) for at in (i, j))
            return xp.stack([xp.sum(values, axis=1) for values in (xp.abs(a - b), a, b)])

        chunks = session.batches(i.shape[0], 2, length(self.bands[0]))
        totals = session.join([sum(sums(few, b) for b in self.bands) for few in chunks], axis=1)
        totals = xp.unstack(session.backend.floats(totals))
        return power(xp, from_sums(xp, self.metric, *totals), self.index)

    def _values(self, rows: slice, band: slice) -> Array:
        if self.kept:
            return self.kept[band.start][rows, :]
        return self._counted(self.reader.points(rows, band))

    def _counted(self, points: Array) -> Array:
        if self.metric == "jaccard":
            # Float32 counts exactly up to 2²⁴, and its inner products take half the time or less.
            xp = self.session.xp
            return xp.astype(points != 0, xp.float32 if self.reader.p < 2**24 else points.dtype)
        return points * self.unit


class Directions(Reader):
    """The points scaled to length 1. Half their squared distance is the cosine distance."""

    def __init__(self, plain: Reader) -> None:
        self.plain, self.session, self.n, self.p = plain, plain.session, plain.n, plain.p
        self.response, self.unit = plain.response.unscaled(), unit_of(plain)
        squares: dict[int, Array] = {}
        for rows, columns in plain.blocks():
            x = plain.points(rows, columns) * self.unit
            squares[rows.start] = add(squares.get(rows.start), self.session.backend.dot(x, x))
        self.lengths = self.session.xp.sqrt(self.session.join(list(squares.values())))

    def points(self, rows: slice, columns: slice) -> Array:
        return self.plain.points(rows, columns) * self.unit / self.lengths[rows][:, None]

    def points_at(self, rows: Array, columns: slice) -> Array:
        lengths = self.session.backend.lookup(self.lengths, rows)
        return self.plain.points_at(rows, columns) * self.unit / lengths[:, None]


def power(xp: Any, values: Array, exponent: float) -> Array:
    """``values ** exponent``, by square roots where they serve, which are many times as fast."""
    if exponent == 1:
        return values
    if exponent == 0.5:
        return xp.sqrt(values)
    if exponent == 0.25:
        return xp.sqrt(xp.sqrt(values))
    return values * values if exponent == 2 else values**exponent
