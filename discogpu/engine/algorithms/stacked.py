"""Many small data sets at once: W = (data sets × pairs) · (pairs × replicates).

A pair weighs 1/nₖ in a replicate that puts both its rows into group k, and 0 otherwise. These
weights are the upper triangle of M·diag(1/n)·Mᵀ, so the cost does not grow with K.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from discogpu.backend.base import Array, DType, Integers, PerLine
from discogpu.backend.tuning import Rates
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Shape, SharedGroups, StackAlgorithm
from discogpu.engine.algorithms.products import distance_cost
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.pairs import CompiledPairs, Pairs
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.session import Session
from discogpu.engine.sizes import float32s, float64s


def if_alike(xp: Any, values: Array, first: Array, second: Array) -> Array:
    return values * xp.astype(first == second, values.dtype)


@accelerated
def pair_weights(session: Session, pairs: Pairs, labels: Array, dtype: DType) -> Array:
    """For (R, N) labels, 1/nₖ for each pair within a group k and otherwise 0: (R, pairs)."""
    backend, xp, lookup = session.backend, session.xp, session.backend.lookup

    def of_batch(batch: slice) -> Array:
        groups = labels[batch, :]
        sizes = xp.count_nonzero(groups[:, :, None] == groups[:, None, :], axis=2)
        weights = lookup(1 / xp.astype(sizes, dtype), pairs.i)
        return backend.fused(if_alike)(weights, lookup(groups, pairs.i), lookup(groups, pairs.j))

    return session.join(session.map(of_batch, session.batches(labels.shape[0], pairs.count)))


@accelerated
def pair_sums(session: Session, d: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For (B, pairs) distances: their sum, their weighted sum and that of their squares."""
    return session.xp.sum(d, axis=1), session.backend.dot(d, weights), session.backend.dot(d, d)


class PairWeights(SharedGroups):
    """The groups, as a weight for each pair of rows."""

    def __init__(self, session: Session, codes: Integers, shape: Shape) -> None:
        super().__init__(session, codes, shape)
        self.pairs = session.version(Pairs, CompiledPairs)(session, shape.n)
        self.observed = self.in_float64(self.small_codes[None, :])[0, :]
        self.bytes_a_replicate = 10 * self.pairs.count

    def in_float64(self, labels: Array) -> Array:
        """For (R, N) labels, the weight of each pair at full precision: (R, pairs)."""
        return pair_weights(self.session, self.pairs, labels, self.session.backend.real)

    def prepared(self, labels: Array) -> Any:
        return self.in_float64(labels)


class Stacked(StackAlgorithm):
    """One GEMM of all data sets' distances with all replicates' weights."""

    design = PairWeights
    screens = False

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float]:
        flop = rates.flop32 if cls.screens else rates.flop64
        distances = shape.sets * distance_cost(shape, rates) * rates.stacked_distances
        return distances, shape.n**2 // 2 * (rates.pair_weight + shape.sets * 2 * flop)

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float32s(25, shape.n, shape.n) + float64s(5, shape.n, shape.p)

    @staticmethod
    def chunk_limits(session: Session, shape: Shape) -> tuple[int, int]:
        return float64s(3, math.comb(shape.n, 2)), session.tuning.stacked_sets

    def observe(self, groups: PairWeights, meter: Meter) -> Array:
        return self.keep(groups, *self._in_steps(groups.pairs, groups.pairs.distances))

    def keep(self, groups: PairWeights, d: Array, scale: PerLine) -> Array:
        """Take these as the (B, pairs) distances, and return the observed W."""
        sums, self.within, self.squares = pair_sums(self.session, d, groups.observed)
        self.d, self.scale, self.total = d, scale, sums / self.shape.n
        return self.within

    def dispersions(
        self, design: PairWeights, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        between = self.d @ draw(batch).T
        between *= -1
        between += self.total[:, None]
        return between

    def _in_steps(self, pairs: Pairs, make: Callable[[Stack, float], tuple[Array, ...]]) -> Any:
        return pairs.in_steps(self.stack, lambda part: make(part, self.shape.index))
