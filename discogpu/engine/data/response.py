"""The response, left where it lives and read a block at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array, Floats, Integers
from discogpu.backend.choose import home_of, move, send, settle
from discogpu.backend.on_disk import OnDisk
from discogpu.engine.session import Session
from discogpu.engine.sizes import pieces


@dataclass(frozen=True)
class Fit:
    """A linear fit of the points x, which is ``basis @ (weights.T @ x)``."""

    basis: Floats
    weights: Floats
    usual: Floats
    """The variance before the fit in each row's cell: (N,)."""
    before: Floats
    """That of the row itself, which is more if it is wild."""
    left: Floats
    right: Floats
    """``left @ right.T`` is the variance of the difference between two residuals."""


@dataclass(frozen=True)
class BlockMeans:
    """What is taken out of the points: x becomes ``(x - means[block]) * factors[block]``."""

    blocks: Integers
    """The block of each row of the array."""
    means: Floats
    factors: Floats | None = None


@dataclass(frozen=True)
class BlockCentres:
    """What is taken out of the squared distances, as `distances.centring` explains."""

    blocks: Integers
    offsets: Floats
    """E, for each row of the array and each block, of the distances times `scale`."""
    scale: float


MOVABLE = "euclidean", "cityblock"
"""The metrics that do not change when all points are moved alike."""


@dataclass(frozen=True)
class Response:
    """Some rows of the user's array: (N, p) points, or square or condensed distances."""

    array: Array
    size: int
    """The number of observations in `array`."""
    distance: bool = False
    rows: Integers | None = None
    """The observations in use, in order. None is all of them."""
    largest: float = 0.0
    """The largest absolute value, or 0 if it is not known. Distances are scaled by it."""
    tidy: bool = True
    """For distances, whether they are symmetric with a zero diagonal to the last bit."""
    triangle: str | None = None
    """For a square matrix with only one half filled in, "lower" or "upper"."""
    metric: str = "euclidean"
    """The metric between points. Given distances have none."""
    after: Response | None = None
    """Points whose rows follow these, as if the two arrays were joined."""
    less: Fit | None = None
    """If given, the distances are those between the residuals from it."""
    means: tuple[BlockMeans, ...] = ()
    """Taken out of the points in turn, where the metric is one of `MOVABLE`."""
    centres: tuple[BlockCentres, ...] = ()
    """Taken out of any other distances in turn."""
    is_standardised: bool = False
    """Whether the first of `means` makes z-scores, between which the metric is Euclidean."""

    @property
    def n(self) -> int:
        rows_in_use = self.size if self.rows is None else len(self.rows)
        return rows_in_use if self.after is None else rows_in_use + self.after.n

    @property
    def p(self) -> int:
        return 0 if self.distance else self.array.shape[1]

    @property
    def origin(self) -> str:
        """Where the distances come from."""
        return "precomputed" if self.distance else self.metric

    @property
    def metric_name(self) -> str:
        """The metric as the user named it, and as a result records it."""
        return "seuclidean" if self.is_standardised else self.origin

    @property
    def has_movable_points(self) -> bool:
        return self.origin in MOVABLE

    @property
    def columns(self) -> Response:
        """The points as Euclidean ones, whatever their metric."""
        largest = 0.0 if self.means else self.largest
        return replace(self, metric="euclidean", centres=(), largest=largest)

    @property
    def row_numbers(self) -> Integers:
        return np.arange(self.size) if self.rows is None else self.rows

    @property
    def free_rows(self) -> int:
        """N, less the degrees of freedom that the blocks' means have taken."""
        return self.n - sum(int(step.blocks.max()) for step in self.means)

    def for_all_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values for the rows in use, in their places among zeros for the array's other rows."""
        if self.rows is None:
            return values
        placed = np.zeros((self.size, *values.shape[1:]), values.dtype)
        placed[self.rows] = values
        return placed

    def less_means(self, means: BlockMeans) -> Response:
        largest = 0.0 if self.has_movable_points else self.largest
        return replace(self, means=(*self.means, means), largest=largest)

    def unscaled(self) -> Response:
        return replace(self, largest=0.0)

    def select(self, rows: Integers) -> Response:
        return replace(self, rows=rows if self.rows is None else self.rows[rows])


def condensed_places(xp: Any, i: Array, j: Array, size: int) -> Array:
    """Where the pairs (i, j) stand in a condensed matrix, and 0 for the diagonal."""
    low, high = xp.minimum(i, j), xp.maximum(i, j)
    return xp.where(i == j, 0, low * (2 * size - 3 - low) // 2 + high - 1)


class Reader:
    """Blocks of a response, as floats on the session's device. They must not be written to.

    An array from elsewhere moves to the device in one piece if the budget has room for it.
    """

    reads_as_given = False
    """Whether the points are the array's own values. A subclass computes them."""

    def __init__(
        self, session: Session, response: Response, keeping: int = 0, offset: Array = None
    ) -> None:
        self.session, self.response = session, response
        self.n, self.p = response.n, response.p
        self.array, self.home = response.array, home_of(response.array)
        backend, self.offset = session.backend, None
        if not backend.holds(self.array) or isinstance(self.array, OnDisk):
            if not backend.has_float64 and response.has_movable_points:
                # float32 would round away the spread around a large mean.
                offset = _first_point(response) if offset is None else offset
                with self.home.active():
                    self.offset = self.home.upload(offset)
            size = (
                2 * backend.bytes_of(self.array)
                if self.offset is None
                else 16 * math.prod(self.array.shape)
            )
            if session.try_claim(size, keeping):
                whole = self.offset is None
                self.array = (
                    settle(self.array, self.home, backend)
                    if whole
                    else self._arrive(self.array, slice(None))
                )
                self.home, self.offset = backend, None
        with self.home.active():
            self.rows = None if response.rows is None else self.home.upload(response.rows)
        self.reads_as_given = self.offset is None

    @property
    def resident(self) -> Response:
        """The response with its array on the device, if it has moved there in one piece."""
        return replace(self.response, array=self.array)

    def blocks(self) -> list[tuple[slice, slice]]:
        """Rows and columns that cover the points in blocks of scratch size."""
        block = self.session.scratch(4)
        strips = pieces(self.n, block // min(self.p, block))
        return [(rows, columns) for rows in strips for columns in pieces(self.p, block)]

    def largest(self) -> float:
        """The largest absolute value of the points, which is not finite if one of them is not."""
        xp = self.session.xp

        def of_block(block: tuple[slice, slice]) -> Array:
            x = self.values(*block)
            if x.dtype != xp.float32:
                x = self.session.backend.floats(x)
            return xp.maximum(xp.max(x), -xp.min(x))

        maxima = self.session.map(of_block, self.blocks())
        return float(maxima[0] if len(maxima) == 1 else xp.max(xp.stack(maxima)))

    def points(self, rows: slice, columns: slice) -> Array:
        return self._arrive(self._block(rows, columns), columns)

    def values(self, rows: slice, columns: slice) -> Array:
        """`points`, in the dtype in which they were given if no arithmetic has changed them."""
        if not self.reads_as_given:
            return self.points(rows, columns)
        return send(self._block(rows, columns), self.home, self.session.backend)

    def _block(self, rows: slice, columns: slice) -> Array:
        with self.home.active():
            if self.rows is None:
                return self.array[rows, columns]
            return self.home.take_rows(self.array, self.rows[rows], columns)

    def points_at(self, rows: Array, columns: slice) -> Array:
        """The points whose numbers are in `rows`, an array on the session's device."""
        with self.home.active():
            points = self.home.take_rows(self.array, self._at_home(rows), columns)
            return self._arrive(points, columns)

    def distances(self, rows: slice, columns: slice) -> Array:
        with self.home.active():
            if self.array.ndim == 2 and self.rows is None and not self.response.triangle:
                return self._arrive(self.array[rows, columns], columns)
            return self._entries(self._numbers(rows)[:, None], self._numbers(columns)[None, :])

    def distances_at(self, i: Array, j: Array) -> Array:
        """The distances of the pairs (i, j), which are on the session's device."""
        with self.home.active():
            return self._entries(self._at_home(i), self._at_home(j))

    def _entries(self, i: Array, j: Array) -> Array:
        home, xp, triangle = self.home, self.home.xp, self.response.triangle
        if triangle:
            low, high = xp.minimum(i, j), xp.maximum(i, j)
            entries = home.floats(
                self.array[low, high] if triangle == "upper" else self.array[high, low]
            )
            return self._arrive(xp.where((i == j) & xp.isnan(entries), 0.0, entries), slice(None))
        if self.array.ndim == 2:
            return self._arrive(self.array[i, j], slice(None))
        place = condensed_places(xp, i, j, self.response.size)
        return self._arrive(xp.where(i == j, 0.0, home.floats(self.array[place])), slice(None))

    def _at_home(self, rows: Array) -> Array:
        home = self.home
        rows = rows if home.holds(rows) else home.upload(self.session.backend.to_host(rows))
        return rows if self.rows is None else home.lookup(self.rows, rows)

    def _numbers(self, rows: slice) -> Array:
        return self.home.arange(rows.start, rows.stop) if self.rows is None else self.rows[rows]

    def _arrive(self, block: Array, columns: slice) -> Array:
        if self.offset is not None:
            with self.home.active():
                block = self.home.floats(block) - self.offset[:, columns]
        return move(block, self.home, self.session.backend)


class PooledReader(Reader):
    """The points of two arrays as one sample, with no copy of both."""

    def __init__(self, session: Session, response: Response, keeping: int = 0) -> None:
        assert response.after is not None
        self.session, self.response, self.n, self.p = session, response, response.n, response.p
        parts, offset = (replace(response, after=None), response.after), None
        if not session.backend.has_float64:  # both must get one offset, or none
            held = any(session.backend.holds(part.array) for part in parts)
            offset = np.zeros((1, self.p)) if held else _first_point(parts[0])
        self.first, self.second = (
            AlignedReader(session, part) if part.means else Reader(session, part, keeping, offset)
            for part in parts
        )

    def points(self, rows: slice, columns: slice) -> Array:
        n, parts = self.first.n, []
        if rows.start < n:
            parts.append(self.first.points(slice(rows.start, min(n, rows.stop)), columns))
        if rows.stop > n:
            parts.append(self.second.points(slice(max(0, rows.start - n), rows.stop - n), columns))
        return self.session.join(parts)

    def points_at(self, rows: Array, columns: slice) -> Array:
        xp, early = self.session.xp, rows < self.first.n
        a = self.first.points_at(xp.where(early, rows, 0), columns)
        b = self.second.points_at(xp.where(early, 0, rows - self.first.n), columns)
        return xp.where(early[:, None], a, b)


class AlignedReader(Reader):
    """The points less their `means`, which are subtracted where they live and have all digits."""

    def __init__(self, session: Session, response: Response) -> None:
        self.session, self.response, self.n, self.p = session, response, response.n, response.p
        self.array, self.home, self.offset = response.array, home_of(response.array), None
        with self.home.active():
            upload = self.home.upload
            self.rows = None if response.rows is None else upload(response.rows)
            self.steps = [
                (
                    upload(s.blocks),
                    upload(s.means),
                    None if s.factors is None else upload(s.factors),
                )
                for s in response.means
            ]

    def points(self, rows: slice, columns: slice) -> Array:
        with self.home.active():
            return self._less_means(self._block(rows, columns), self._numbers(rows), columns)

    def points_at(self, rows: Array, columns: slice) -> Array:
        with self.home.active():
            rows = self._at_home(rows)
            return self._less_means(self.home.take_rows(self.array, rows, columns), rows, columns)

    def _less_means(self, block: Array, rows: Array, columns: slice) -> Array:
        home, x = self.home, self.home.floats(block)
        for blocks, means, factors in self.steps:
            of_rows = home.lookup(blocks, rows)
            x = x - home.take_rows(means, of_rows, columns)
            if factors is not None:
                x *= home.take_rows(factors, of_rows, columns)
        return move(x, home, self.session.backend)


def read(session: Session, response: Response, keeping: int = 0) -> Reader:
    """`keeping` is the memory that the caller will still need."""
    if response.after is not None:
        return PooledReader(session, response, keeping)
    if response.means and response.has_movable_points:
        return AlignedReader(session, response)
    return Reader(session, response, keeping)


def _first_point(response: Response) -> Floats:
    home, row = home_of(response.array), 0 if response.rows is None else int(response.rows[0])
    with home.active():
        return home.to_host(home.floats(response.array[row : row + 1, :]))
