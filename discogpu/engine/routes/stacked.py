"""Many small data sets at once: W = (data sets × pairs) · (pairs × replicates).

A pair weighs 1/nₖ in a replicate that puts both its rows into group k, and 0 otherwise. These
weights are the upper triangle of M·diag(1/n)·Mᵀ, so the cost does not grow with K.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.engine.distances.pairs import Pairs
from discogpu.engine.distances.stack import Stack
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.products import distance_cost
from discogpu.engine.routes.route import Shape
from discogpu.engine.routes.stack_route import Sets, StackRoute
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import pieces


def if_alike(xp: Any, values: Array, first: Array, second: Array) -> Array:
    return values * xp.astype(first == second, values.dtype)


class Stacked(StackRoute):
    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.pairs = Pairs(session, shape.n)
        self.observed = self.weights(groups.short[None, :], session.backend.real)[0, :]
        self.bytes_a_set, self.bytes_a_replicate = 24 * self.pairs.count, 10 * self.pairs.count
        self.best_sets = session.tuning.stacked_sets

    @staticmethod
    def cost(session: Session, shape: Shape, compiled: bool) -> tuple[float, float]:
        rates, entries = session.rates_if(compiled), shape.n**2 // 2 * shape.replicates
        each = distance_cost(shape, rates) * (1 if compiled else 4)
        each += 2 * entries * (rates.flop32 if shape.screens else rates.flop64)
        return entries * (4 * rates.elementwise if compiled else 3 * rates.gather), each

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return 100 * shape.n**2 + 40 * shape.n * shape.p

    def design(self, labels: Array) -> Any:
        return self.weights(labels, self.session.backend.real)

    def observe(self, stack: Stack) -> Sets:
        return self.summed(*self.in_steps(self.pairs.distances, stack))

    def within(self, sets: Sets, design: Any) -> Array:
        return sets.kept[0] @ design.T

    def summed(self, d: Array, scale: Array) -> Sets:
        """Keeps the distances, and the sums of their squares."""
        session, dot = self.session, self.session.backend.dot
        if session.kernels is not None:
            total, within, squares = session.kernels.pair_sums(d, self.observed)
        else:
            total, within, squares = session.xp.sum(d, axis=1), dot(d, self.observed), dot(d, d)
        return Sets(scale, total / self.shape.n, within, (d, squares))

    def in_steps(self, make: Callable[[Stack, float], tuple[Array, ...]], stack: Stack) -> Any:
        """The distances of a few data sets at a time, so that their squares fit a scratch block."""
        session, n = self.session, stack.n
        room = min(session.largest_block, 16 * session.block)
        step = min(2 * session.block // n**2, room // (n * max(n, stack.p)))
        if self.pairs.needs_no_scratch(stack):
            step = session.largest_block // (n * stack.p)
        found = [make(stack.part(few), self.shape.index) for few in pieces(len(stack.sets), step)]
        return [session.join(parts) for parts in zip(*found, strict=True)]

    def weights(self, labels: Array, dtype: DType) -> Array:
        """For (R, N) labels, the weight of each pair: (R, pairs)."""
        session, xp, pairs = self.session, self.session.xp, self.pairs
        if session.kernels is not None:
            out = np.empty((len(labels), pairs.count), dtype)
            session.kernels.pair_weights(labels.astype(np.int32), out)
            return out

        def of(few: slice) -> Array:
            own, lookup = labels[few, :], session.backend.lookup
            sizes = xp.count_nonzero(own[:, :, None] == own[:, None, :], axis=2)
            shares = lookup(1 / xp.astype(sizes, dtype), pairs.i)
            return session.backend.fused(if_alike)(
                shares, lookup(own, pairs.i), lookup(own, pairs.j)
            )

        return session.join(session.map(of, pieces(labels.shape[0], session.block // pairs.count)))
