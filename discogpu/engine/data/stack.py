"""Many data sets with one design, left where they live and read a few at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.backend.choose import home_of, move, send
from discogpu.backend.on_disk import OnDisk
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import MOVABLE, Response, condensed_places
from discogpu.engine.data.standardising import standardised, z_scores
from discogpu.engine.session import Session
from discogpu.engine.sizes import length, pieces


@dataclass(frozen=True)
class Stack:
    """Some data sets of a (B, N, p) or (B, N) array of points, or of distance matrices."""

    array: Array
    size: int
    """The number of observations in each data set of `array`."""
    sets: Integers
    """The data sets in use, in order."""
    rows: Integers | None = None
    largest: tuple[float, ...] | None = None
    """For distances, the largest in each data set of `array`."""
    metric: str = "euclidean"
    blocks: Integers | None = None
    """The (N,) blocks whose means are taken out of some data sets."""
    aligns: NDArray[np.bool_] | None = None
    """For each data set of `array`, whether they are."""
    is_standardised: bool = False
    """Whether each data set is read as its z-scores, between which the metric is Euclidean."""

    @property
    def n(self) -> int:
        return self.size if self.rows is None else len(self.rows)

    @property
    def p(self) -> int:
        if self.largest is not None:
            return 0
        return self.array.shape[2] if self.array.ndim == 3 else 1

    @property
    def metric_name(self) -> str:
        """The metric as the user named it, and as a result records it."""
        if self.is_standardised:
            return "seuclidean"
        return self.metric if self.p else "precomputed"

    @property
    def to_be_tested(self) -> Stack:
        """The stack as the algorithms take it, once its values have been checked."""
        if self.metric != "seuclidean":
            return self
        return replace(self, metric="euclidean", is_standardised=True)

    @property
    def has_movable_points(self) -> bool:
        return self.largest is None and self.metric in MOVABLE

    @property
    def columns(self) -> Stack:
        """The points as Euclidean ones, whatever their metric."""
        return replace(self, metric="euclidean")

    @property
    def is_aligned(self) -> NDArray[np.bool_]:
        """Whether each data set in use is aligned: (B,)."""
        return np.zeros(len(self.sets), bool) if self.aligns is None else self.aligns[self.sets]

    def response(self, b: int) -> Response:
        """Data set b as it was given."""
        one = self.part(slice(b, b + 1))
        with home_of(self.array).active():
            array = one._dense()[0, ...]
        if one.largest is None:
            return Response(array, self.size, rows=self.rows, metric=self.metric)
        return Response(array, self.size, True, self.rows, one.largest[0], tidy=False)

    def unaligned(self, session: Session, b: int) -> Response:
        """Data set b under the stack's metric, with its blocks' means left in."""
        response = self.response(b)
        return standardised(session, response) if self.is_standardised else response

    def some(self, few: slice | Integers) -> Stack:
        """The stack with only those data sets in use. Nothing is read or copied."""
        return replace(self, sets=self.sets[few])

    def part(self, few: slice | Integers = slice(None)) -> Stack:
        """A stack that holds those data sets and no others."""
        sets, home = self.sets[few], home_of(self.array)
        with home.active():
            if np.all(np.diff(sets) == 1):
                run = slice(int(sets[0]), int(sets[-1]) + 1)
                array = self.array[(run, *[slice(None)] * (self.array.ndim - 1))]
            else:
                array = home.take_rows(self.array, home.upload(sets))
        largest = None if self.largest is None else tuple(self.largest[b] for b in sets)
        aligns = None if self.aligns is None else self.aligns[sets]
        return replace(self, array=array, sets=np.arange(len(sets)), largest=largest, aligns=aligns)

    def slabs(self, session: Session) -> Iterator[tuple[Stack, float]]:
        """The stack and its share of the work, or large parts of one that is slow to reach into."""
        if not isinstance(self.array, OnDisk):
            yield self, 1.0
            return
        each = 4 * self.array.dtype.itemsize * math.prod(self.array.shape[1:])
        for few in pieces(len(self.sets), session.free // (3 * each)):
            with session.claiming(each * length(few), "one data set"):
                yield self.part(few), length(few) / len(self.sets)

    def values(self, backend: Backend) -> Array:
        """All points of a `part` on a device, in their own dtype. They must not be written to."""
        home = home_of(self.array)
        with home.active():
            x = self._dense()
            if self.rows is not None:
                x = home.xp.take(x, home.upload(self.rows), axis=1)
            if self.is_standardised:
                x = z_scores(home.xp, home.floats(x))
            if self.blocks is not None and self.has_movable_points and self.is_aligned.any():
                x, means = home.floats(x), GroupMeans(home, self.blocks)
                wanted = home.upload(1.0 * self.is_aligned)[:, None, None]
                x = x - home.lookup(means.in_any_order(x.mT) * wanted, means.codes).mT
            if home.has_float64 and not backend.has_float64 and self.metric == "euclidean":
                x = home.floats(x) - home.floats(x[:, :1, :])  # keep the spread about a large mean
        return send(x, home, backend)

    def points(self, backend: Backend) -> Array:
        """`values` as floats."""
        return backend.floats(self.values(backend))

    def matrices(self, backend: Backend) -> Array:
        """The distance matrices of a `part` on a device, square even if they came condensed."""
        xp, given = backend.xp, self.array
        d = xp.reshape(move(given, home_of(given), backend), (given.shape[0], -1))
        rows = backend.arange(0, self.size) if self.rows is None else backend.upload(self.rows)
        i, j = rows[:, None], rows[None, :]
        if given.ndim == 3:
            return backend.lookup(d, i * self.size + j)
        return xp.where(i == j, 0.0, backend.lookup(d, condensed_places(xp, i, j, self.size)))

    def _dense(self) -> Array:
        x = home_of(self.array).dense(self.array)
        return x[:, :, None] if x.ndim == 2 and self.largest is None else x


def stack_extremes(session: Session, stack: Stack) -> Floats:
    """For each distance matrix: its smallest and largest entries, asymmetry and diagonal."""
    backend, xp = session.backend, session.xp

    def of_sets(few: slice) -> Array:
        d = stack.part(few).matrices(backend)
        maxima = [xp.max(values, axis=(1, 2)) for values in (-d, d, xp.abs(d - d.mT))]
        diagonal = xp.max(xp.abs(xp.linalg.diagonal(d)), axis=1)
        return xp.stack([-maxima[0], *maxima[1:], diagonal], axis=1)

    if stack.size**2 > session.largest_block:  # too large to be looked at whole
        return np.full((len(stack.sets), 4), np.nan)
    chunks = session.batches(len(stack.sets), stack.size**2)
    return backend.to_host(session.join(session.map(of_sets, chunks))).astype(np.float64)


def stack_gaps(session: Session, stack: Stack) -> tuple[Integers, Integers]:
    """The data sets, and the rows, that hold a NaN or an infinity."""
    backend, xp = session.backend, session.xp
    session.use_cores(len(stack.sets) * stack.n * stack.p * 1e-9)
    room = session.scratch(8)
    chunks = pieces(len(stack.sets), room // (stack.n * stack.p))

    def total(few: slice) -> Array:
        x = stack.part(few).values(backend)
        if not xp.isdtype(x.dtype, "real floating"):
            return backend.zeros()
        return backend.floats(xp.sum(x))

    if bool(xp.isfinite(session.sum(total, chunks))):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    sets, rows = [], np.zeros(stack.n, bool)
    for few in chunks:
        gaps = backend.to_host(~xp.all(xp.isfinite(stack.part(few).points(backend)), axis=2))
        sets.append(gaps.any(axis=1))
        rows |= gaps.any(axis=0)
    return np.flatnonzero(np.concatenate(sets)), np.flatnonzero(rows)


def stack_ranges(session: Session, stack: Stack) -> Floats:
    """For each data set: its first row with a negative value, and its first of zeros, or N."""
    backend, xp = session.backend, session.xp
    numbers = backend.arange(0, stack.n)

    def of_sets(few: slice) -> Array:
        x = stack.part(few).points(backend)
        marks = xp.stack([xp.any(x < 0, axis=2), xp.all(x == 0, axis=2)], axis=1)
        return xp.min(xp.where(marks, numbers, stack.n), axis=2)

    chunks = session.batches(len(stack.sets), stack.n, stack.p)
    return backend.to_host(session.join(session.map(of_sets, chunks)))
