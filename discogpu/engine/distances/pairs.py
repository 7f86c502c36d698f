"""The distances of many small data sets at once, with a row of pairs for each."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import condensed_places
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.centring import centred_matrices
from discogpu.engine.distances.close_pairs import DIRECT_COLUMNS, capacity_for, closeness, repair
from discogpu.engine.distances.metrics import city_blocks, from_sums, power
from discogpu.engine.session import Session
from discogpu.engine.sizes import pieces

COMPILED_COLUMNS = 20
"""Up to this many columns, compiled differences cost no more than inner products."""
SAFE_SQUARES = 2.0**32
"""The fourth root of float32's largest value, since the cosine at index 2 squares them again."""


DITHER = 2.0**-10
"""The size of a dither, relative to the mean distance. It is far above float32's rounding."""


def median_of_three(xp: Any, a: Array, b: Array, c: Array) -> Array:
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))


class Pairs:
    """The pairs i < j of N rows."""

    def __init__(self, session: Session, n: int) -> None:
        i, j = np.triu_indices(n, 1)
        self.session, self.n, self.count = session, n, len(i)
        self.i, self.j, self.flat = map(session.backend.upload, (i, j, i * n + j))

    @cached_property
    def dither(self) -> Array:
        """Small float32 values with no pattern, one for each pair."""
        values = np.sin(np.arange(self.count) ** 2.0) * DITHER
        return self.session.backend.receive(values.astype(np.float32))

    def sets_at_a_time(self, stack: Stack) -> int:
        """How many data sets have room for their inner products and their points."""
        session, n = self.session, self.n
        return min(2 * session.block // n**2, session.scratch(16) // (n * max(n, stack.p)))

    def distances(self, stack: Stack, index: float) -> tuple[Array, Array]:
        """For B data sets, their scaled distances (B, pairs) and the scales (B,)."""
        if stack.blocks is None or stack.has_movable_points or not stack.is_aligned.any():
            return self._as_defined(stack, index)
        backend, xp = self.session.backend, self.session.xp
        squares, scale = self._as_defined(stack, 2.0)
        centred = centred_matrices(GroupMeans(backend, stack.blocks), self.as_matrices(squares))
        centred = backend.lookup(xp.reshape(centred, (squares.shape[0], -1)), self.flat)
        is_aligned = backend.upload(1.0 * stack.is_aligned)[:, None] > 0
        return power(xp, xp.where(is_aligned, centred, squares), index / 2), scale

    def in_steps(self, stack: Stack, make: Callable[[Stack], tuple[Array, ...]]) -> list[Array]:
        """Apply `make` to as many data sets at a time as the scratch space has room for."""
        results = [
            make(stack.part(few)) for few in pieces(len(stack.sets), self.sets_at_a_time(stack))
        ]
        return [self.session.join(parts) for parts in zip(*results, strict=True)]

    def as_matrices(self, values: Array) -> Array:
        """(..., pairs) values as symmetric matrices with a diagonal of zeros: (..., N, N)."""
        places, is_pair = self._square
        return self.session.backend.lookup(values, places) * is_pair

    @cached_property
    def _square(self) -> tuple[Array, Array]:
        rows, upload = np.arange(self.n), self.session.backend.upload
        return upload(condensed_places(np, rows[:, None], rows, self.n)), upload(1 - np.eye(self.n))

    def _as_defined(self, stack: Stack, index: float) -> tuple[Array, Array]:
        backend, xp = self.session.backend, self.session.xp
        if not stack.p:
            d = stack.matrices(backend)
        elif stack.metric == "euclidean":
            return self._euclidean(stack.points(backend), index)
        elif stack.metric == "cosine":
            x = stack.points(backend)
            x = x / xp.max(xp.abs(x), axis=2, keepdims=True)
            d, scale = self._euclidean(x / xp.sqrt(backend.dot(x, x))[:, :, None], 2 * index)
            return d, 2 * scale**2
        else:
            x = stack.points(backend)
            x = backend.floats(x != 0) if stack.metric == "jaccard" else x
            sums, apart = xp.sum(x, axis=2, keepdims=True), city_blocks(self.session, x, x)
            d = from_sums(xp, stack.metric, apart, sums, sums.mT)
        d = backend.lookup(xp.reshape(xp.abs(d / 2 + d.mT / 2), (d.shape[0], -1)), self.flat)
        scale = unit_scales(xp, d)
        return power(xp, d * scale[:, None], index), scale

    def float32_distances(self, stack: Stack, index: float) -> tuple[Array, Array]:
        """Euclidean ones from inner products in float32, and for each data set how they may err.

        That is the most by which a distance magnifies the rounding of ‖a‖² + ‖b‖². It is large, or
        NaN, where rows are close or the squares leave float32's range.
        """
        backend, xp = self.session.backend, self.session.xp
        x = stack.values(backend)
        x = self._centred(x if x.dtype == xp.float32 else backend.floats(x))
        x = xp.astype(x, xp.float32, copy=False)
        gram = x @ x.mT
        d, worst = self._from_inner_products(gram, index)
        largest = xp.max(xp.linalg.diagonal(gram), axis=1)
        return d, xp.where((largest > 1e-12) & (largest < 1e12), worst * xp.max(d, axis=1), xp.nan)

    def _from_inner_products(self, grams: Array, index: float) -> tuple[Array, Array]:
        values, worst = condense(self.session, self, grams, index == 1)
        return (values if index == 1 else power(self.session.xp, values, index / 2)), worst

    def _euclidean(self, x: Array, index: float) -> tuple[Array, Array]:
        backend, xp = self.session.backend, self.session.xp
        centred = self._centred(x)
        if x.shape[2] <= DIRECT_COLUMNS:
            scale, columns = unit_scales(xp, centred), (x[..., k] for k in range(x.shape[2]))
            gaps = (backend.lookup(v, self.i) - backend.lookup(v, self.j) for v in columns)
            squares: Array = sum((gap * scale[:, None]) ** 2 for gap in gaps)
            return power(xp, squares, index / 2), scale

        # Scaling takes two passes, so it is done only where squares would leave the range of the
        # float32 screen.
        gram, scale = centred @ centred.mT, backend.zeros(x.shape[0]) + 1
        largest = xp.max(xp.linalg.diagonal(gram), axis=1)
        if not bool(xp.all((largest < SAFE_SQUARES) & (largest > 1 / SAFE_SQUARES))):
            scale = unit_scales(xp, centred)
            centred = centred * scale[:, None, None]
            gram = centred @ centred.mT
        return self._repaired(x, gram, scale, index), scale

    def _repaired(self, x: Array, gram: Array, scale: Array, index: float) -> Array:
        """The distances from the (B, N, N) inner products, and from `x` for the close pairs."""
        backend, xp = self.session.backend, self.session.xp
        norms = xp.linalg.diagonal(gram) + 0.0
        squares = backend.lookup(xp.reshape(gram, (x.shape[0], -1)), self.flat)
        squares *= -2
        first_norms = backend.lookup(norms, self.i)
        squares += first_norms
        squares += backend.lookup(norms, self.j)
        first_norms *= closeness(backend)
        close = squares < first_norms
        if count := int(xp.count_nonzero(close)):
            squares = repair(
                backend, squares, close, capacity_for(count), lambda at: self._direct(x, scale, at)
            )
        return power(xp, squares, index / 2)

    def _centred(self, x: Array) -> Array:
        """The points less a median of three, unless they are wide and lie around 0 already."""
        xp, dot = self.session.xp, self.session.backend.dot
        a, b, c = x[:, :1, :], x[:, self.n // 2 : self.n // 2 + 1, :], x[:, -1:, :]
        origin = self.session.backend.fused(median_of_three)(a, b, c)
        a_pass_costs_more = x.shape[2] > self.n and self.session.tuning.threaded
        if a_pass_costs_more:
            spread = xp.minimum(xp.minimum(dot(a - b, a - b), dot(b - c, b - c)), dot(a - c, a - c))
            if bool(xp.all(dot(origin, origin) < spread)):
                return x
        return x - origin

    def _direct(self, x: Array, scale: Array, positions: Array) -> Array:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        points = xp.reshape(x, (-1, x.shape[2]))

        def squared(few: slice) -> Array:
            which, pair = positions[few] // self.count, positions[few] % self.count
            a, b = (which * self.n + backend.lookup(row, pair) for row in (self.i, self.j))
            gaps = xp.take(points, a, axis=0) - xp.take(points, b, axis=0)
            gaps *= backend.lookup(scale, which)[:, None]
            return backend.dot(gaps, gaps)

        chunks = session.batches(positions.shape[0], x.shape[2])
        return session.join([squared(few) for few in chunks])


class CompiledPairs(Pairs):
    """The pairs with the kernels, which make the distances of narrow points from differences."""

    def sets_at_a_time(self, stack: Stack) -> int:
        if _is_narrow(stack):
            return self.session.largest_block // (self.n * stack.p)
        return super().sets_at_a_time(stack)

    def _as_defined(self, stack: Stack, index: float) -> tuple[Array, Array]:
        if not _is_narrow(stack):
            return super()._as_defined(stack, index)
        x = np.ascontiguousarray(stack.values(self.session.backend), float)
        d, scale = self.session.kernels.pair_differences(x, index == 1)
        return (d if index == 1 else power(np, d, index / 2)), scale

    def _repaired(self, x: Array, gram: Array, scale: Array, index: float) -> Array:
        d, worst = self._from_inner_products(gram, index)  # it costs little to try with no repair
        if np.all(worst * closeness(self.session.backend) < 1):
            return d
        return super()._repaired(x, gram, scale, index)


def _is_narrow(stack: Stack) -> bool:
    return stack.metric == "euclidean" and 0 < stack.p <= COMPILED_COLUMNS


@accelerated
def condense(session: Session, pairs: Pairs, grams: Array, root: bool) -> tuple[Array, Array]:
    """From (B, N, N) inner products, the squared distances or their roots: (B, pairs).

    With them comes each data set's worst cancellation, (‖a‖² + ‖b‖²) / ‖a − b‖²: (B,).
    """
    lookup, xp = session.backend.lookup, session.xp
    norms = xp.linalg.diagonal(grams) + 0.0
    both = lookup(norms, pairs.i) + lookup(norms, pairs.j)
    squares = both - 2 * lookup(xp.reshape(grams, (grams.shape[0], -1)), pairs.flat)
    return xp.sqrt(squares) if root else squares, xp.max(both / xp.abs(squares), axis=1)
