"""Many small data sets at once: W = (data sets × pairs) · (pairs × replicates).

A pair weighs 1/nₖ in a replicate that puts both its rows into group k, and 0 otherwise. These
weights are the upper triangle of M·diag(1/n)·Mᵀ, so the cost does not grow with K.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from discogpu.backend.base import Array, DType
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Sets, Shape, StackAlgorithm
from discogpu.engine.algorithms.products import distance_cost
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.pairs import Pairs
from discogpu.engine.memory import float32s, float64s
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.slices import pieces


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

    return session.join(
        session.map(of_batch, pieces(labels.shape[0], session.block // pairs.count))
    )


@accelerated
def pair_sums(session: Session, d: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For (B, pairs) distances: their sum, their weighted sum and that of their squares."""
    return session.xp.sum(d, axis=1), session.backend.dot(d, weights), session.backend.dot(d, d)


class Stacked(StackAlgorithm):
    """One GEMM of all data sets' distances with all replicates' weights."""

    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.pairs = Pairs(session, shape.n)
        self.observed = self.weights(groups.small_codes[None, :])[0, :]
        self.bytes_a_set, self.bytes_a_replicate = (
            float64s(3, self.pairs.count),
            10 * self.pairs.count,
        )
        self.best_sets = session.tuning.stacked_sets

    @staticmethod
    def cost(session: Session, shape: Shape, compiled: bool) -> tuple[float, float]:
        rates, entries = session.rates_if(compiled), shape.n**2 // 2 * shape.replicates
        each = distance_cost(shape, rates) * (1 if compiled else 4)
        each += 2 * entries * (rates.flop32 if shape.screens else rates.flop64)
        return entries * (4 * rates.elementwise if compiled else 3 * rates.gather), each

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float32s(25, shape.n, shape.n) + float64s(5, shape.n, shape.p)

    def design(self, labels: Array) -> Any:
        return self.weights(labels)

    def weights(self, labels: Array) -> Array:
        """For (R, N) labels, the weight of each pair at full precision: (R, pairs)."""
        return pair_weights(self.session, self.pairs, labels, self.session.backend.real)

    def observe(self, stack: Stack) -> Sets:
        return self.summed(*self.in_steps(self.pairs.distances, stack))

    def within(self, sets: Sets, design: Any) -> Array:
        return sets.kept[0] @ design.T

    def summed(self, d: Array, scale: Array) -> Sets:
        """The data sets with these (B, pairs) distances, kept with their sums of squares."""
        total, within, squares = pair_sums(self.session, d, self.observed)
        return Sets(scale, total / self.shape.n, within, (d, squares))

    def in_steps(self, make: Callable[[Stack, float], tuple[Array, ...]], stack: Stack) -> Any:
        """Apply `make` to a few data sets at a time, so that their squares fit a scratch block."""
        session, n = self.session, stack.n
        room = min(session.largest_block, 16 * session.block)
        step = min(2 * session.block // n**2, room // (n * max(n, stack.p)))
        if self.pairs.needs_no_scratch(stack):
            step = session.largest_block // (n * stack.p)
        results = [make(stack.part(few), self.shape.index) for few in pieces(len(stack.sets), step)]
        return [session.join(parts) for parts in zip(*results, strict=True)]
