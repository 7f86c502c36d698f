"""Many single columns at index 1, such as genes, with no pairs.

Two rows are as far apart as the gaps between them in sorted order add up to. So for a centred
column z of the design, zᵀΓz = Σ gap · (the sum of z over the rows above that gap)². Tied values
have a gap of 0, and their order is of no account.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Sets, Shape, StackAlgorithm
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.gaps import falling, gaps_of, spans
from discogpu.engine.memory import float64s, row_vectors
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session, add
from discogpu.engine.slices import length, pieces

STRETCH = 16
"""The ranks whose running sums are squared and added up in one step."""


@accelerated
def rank_sums(session: Session, order: Array, gaps: Array, design: Array) -> Array:
    """Σ gap · (the running sum of the design's rows, in that order)²: (B, columns).

    `design` is (N, columns). `order` and `gaps` are (B, N), or a little wider, with zeros.
    """
    backend, xp, (n, columns) = session.backend, session.xp, design.shape
    running, total = 0, None
    for ranks in pieces(n - 1, STRETCH):
        stretch = []
        for q in range(ranks.start, ranks.stop):
            running = running + xp.take(design, order[:, q], axis=0)
            stretch.append(running)
        sums = xp.stack(stretch, axis=1)
        del stretch
        chunks = pieces(order.shape[0], session.block // (length(ranks) * columns))
        parts = [backend.square_sums(gaps[few, ranks], sums[few, ...]) for few in chunks]
        total = add(total, session.join(parts))
    return total


class StackedRanks(StackAlgorithm):
    """Running sums of the design's rows in each column's order, for all replicates at once."""

    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.all_spans = session.backend.upload(spans(np.array([shape.n])))
        self.group_spans = session.backend.upload(spans(groups.sizes))
        self.bytes_a_set = row_vectors(shape.n)
        self.bytes_a_replicate = float64s(4, shape.n, shape.columns)
        self.best_sets = max(1, 2 * session.block // shape.n)

    @staticmethod
    def cost(session: Session, shape: Shape, compiled: bool) -> tuple[float, float] | None:
        if shape.p != 1 or shape.index != 1 or shape.metric not in ("euclidean", "cityblock"):
            return None
        rates, entries = session.rates_if(compiled), shape.n * shape.columns * shape.replicates
        each = 10 * shape.n * rates.sort + entries * rates.elementwise * (2 if compiled else 5)
        return shape.replicates * shape.n * rates.sort + 30 * entries * rates.elementwise, each

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(20, shape.n) + float64s(8, shape.n, shape.columns)

    def design(self, labels: Array) -> Any:
        """Each group against all later ones, in whole numbers so that the sums are exact.

        These columns are (N, (K − 1)·R). They are orthogonal, and their forms over their squared
        lengths add up to S.
        """
        backend, xp, n = self.session.backend, self.session.xp, self.shape.n
        group = backend.arange(0, self.shape.columns, labels.dtype)[:, None]
        in_group, later = labels.T[:, None, :] == group, labels.T[:, None, :] > group
        a, b = (backend.floats(xp.count_nonzero(marks, axis=0)) for marks in (in_group, later))
        z = xp.where(in_group, b, xp.where(later, -a, 0.0))
        if not self.session.compiled and n * n < 2**33:  # no running sum exceeds N²/4
            z = xp.astype(z, xp.int16 if n * n < 2**17 else xp.int32)
        return xp.reshape(xp.reshape(z, (-1,)), (n, -1)), 1 / (a * b * (a + b))

    def observe(self, stack: Stack) -> Sets:
        backend, xp, n = self.session.backend, self.session.xp, self.shape.n
        order, x, scale = falling(xp, stack.part().points(backend)[:, :, 0])
        ranks = self.groups.members(backend.lookup(self.groups.small_codes, order))
        by_group = xp.take_along_axis(x, xp.astype(ranks, xp.int64), axis=1)
        gaps = gaps_of(x, scale)
        total = xp.sum(gaps * self.all_spans, axis=1)
        within = xp.sum(gaps_of(by_group, scale) * self.group_spans, axis=1)
        filling = backend.zeros(x.shape[0], -n % 4 + 1)
        order = xp.concat([order, xp.astype(filling[:, 1:], order.dtype)], axis=1)
        return Sets(scale, total, within, (order, xp.concat([gaps, filling], axis=1)))

    def within(self, sets: Sets, design: Any) -> Array:
        session, xp, (order, gaps), (z, weights) = self.session, self.session.xp, sets.kept, design

        def of_sets(few: slice) -> Array:
            session.meter.advance(0)
            forms = rank_sums(session, order[few, :], gaps[few, :], z)
            forms *= xp.reshape(weights, (-1,))
            if self.shape.columns == 1:
                return forms
            return xp.sum(xp.reshape(forms, (length(few), *weights.shape)), axis=1)

        room = min(
            2 * session.block, session.largest_block // (1 if session.compiled else STRETCH // 2)
        )
        chunks = pieces(order.shape[0], room // z.shape[1])
        return sets.total[:, None] - session.join([of_sets(few) for few in chunks])
