"""Many single columns at index 1, such as genes, with no pairs.

Two rows are as far apart as the gaps between them in sorted order add up to. So for a centred
column z of the design, zᵀΓz = Σ gap · (the sum of z over the rows above that gap)². Tied values
have a gap of 0, and their order is of no account.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.distances.scaling import unit_scales
from discogpu.engine.distances.stack import Stack
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.ranks import spans
from discogpu.engine.routes.route import Shape
from discogpu.engine.routes.stack_route import Sets, StackRoute
from discogpu.engine.runtime.session import Session, add
from discogpu.engine.runtime.slices import length, pieces

STRETCH = 16
"""The ranks whose running sums are squared and added up in one step."""


class StackedRanks(StackRoute):
    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.spans = [session.backend.upload(spans(s)) for s in (np.array([shape.n]), groups.sizes)]
        self.bytes_a_set = 96 * shape.n
        self.bytes_a_replicate = 32 * shape.n * shape.columns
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
        return shape.n * (160 + 64 * shape.columns)

    def design(self, labels: Array) -> Any:
        """Each group against all later ones, in whole numbers so that the sums are exact.

        These columns are (N, (K − 1)·R). They are orthogonal, and their forms over their squared
        lengths add up to S.
        """
        backend, xp, n = self.session.backend, self.session.xp, self.shape.n
        group = backend.arange(0, self.shape.columns, labels.dtype)[:, None]
        own, later = labels.T[:, None, :] == group, labels.T[:, None, :] > group
        a, b = (backend.floats(xp.count_nonzero(marks, axis=0)) for marks in (own, later))
        z = xp.where(own, b, xp.where(later, -a, 0.0))
        if self.session.kernels is None and n * n < 2**33:  # no running sum exceeds N²/4
            z = xp.astype(z, xp.int16 if n * n < 2**17 else xp.int32)
        return xp.reshape(xp.reshape(z, (-1,)), (n, -1)), 1 / (a * b * (a + b))

    def observe(self, stack: Stack) -> Sets:
        backend, xp, n = self.session.backend, self.session.xp, self.shape.n
        x = stack.part().points(backend)[:, :, 0]
        order = xp.argsort(-x, axis=1, stable=False)
        x = xp.take_along_axis(x, order, axis=1)
        scale = unit_scales(xp, x[:, :1] - x[:, -1:])
        ranks = self.groups.members(backend.lookup(self.groups.short, order))
        by_group = xp.take_along_axis(x, xp.astype(ranks, xp.int64), axis=1)
        gaps, own = ((v[:, :-1] - v[:, 1:]) * scale[:, None] for v in (x, by_group))
        total, within = (
            xp.sum(g * s, axis=1) for g, s in zip((gaps, own), self.spans, strict=True)
        )
        filling = backend.zeros(x.shape[0], -n % 4 + 1)
        order = xp.concat([order, xp.astype(filling[:, 1:], order.dtype)], axis=1)
        return Sets(scale, total, within, (order, xp.concat([gaps, filling], axis=1)))

    def within(self, sets: Sets, design: Any) -> Array:
        session, xp, (order, gaps), (z, weights) = self.session, self.session.xp, sets.kept, design

        def of(few: slice) -> Array:
            session.meter.advance(0)
            forms = self._forms(order[few, :], gaps[few, :], z)
            forms *= xp.reshape(weights, (-1,))
            if self.shape.columns == 1:
                return forms
            return xp.sum(xp.reshape(forms, (length(few), *weights.shape)), axis=1)

        room = min(
            2 * session.block, session.largest_block // (1 if session.kernels else STRETCH // 2)
        )
        chunks = pieces(order.shape[0], room // z.shape[1])
        return sets.total[:, None] - session.join([of(few) for few in chunks])

    def _forms(self, order: Array, gaps: Array, z: Array) -> Array:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        if session.kernels is not None:
            return session.kernels.rank_sums(order, gaps, z)
        running, total = 0, None
        for ranks in pieces(self.shape.n - 1, STRETCH):
            stretch = [
                running := running + xp.take(z, order[:, q], axis=0)
                for q in range(ranks.start, ranks.stop)
            ]
            sums = xp.stack(stretch, axis=1)
            del stretch
            chunks = pieces(order.shape[0], session.block // (length(ranks) * z.shape[1]))
            parts = [backend.square_sums(gaps[few, ranks], sums[few, ...]) for few in chunks]
            total = add(total, session.join(parts))
        return total
