"""A univariate response at index 1, in O(N log N) for each replicate. See `distances.gaps`."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Algorithm, Shape
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.distances.gaps import spans
from discogpu.engine.memory import float64s
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.slices import pieces


class Ranks(Algorithm[OneHot]):
    """Each replicate sorts the ranks by group, and adds up the gaps within the groups."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        reader = read(session, response, self.least_memory(shape))
        self.scale = Scaling(reader).scale
        x = reader.points(slice(0, shape.n), slice(0, 1))[:, 0]
        self.order = session.xp.argsort(x, stable=False)
        self.sorted = session.xp.take(x, self.order) * self.scale

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.p != 1 or shape.index != 1 or shape.largest is None or shape.metric != "euclidean":
            return None
        return shape.n * 10 * rates.sort, shape.n * (2 * rates.sort + 2 * rates.gather)

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(6, shape.n)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        self.total = float(self._dispersion(self.sorted, self._spans(np.array([self.shape.n]))))
        meter.advance()
        if groups is None:
            return 0.0
        self.spans = self._spans(groups.sizes)
        return float(self._within(groups, groups.codes))

    def batches(self, design: OneHot, count: int, dtype: DType) -> tuple[list[slice], bool]:
        return pieces(count, self.session.block // self.shape.n), True

    def dispersions(
        self, design: OneHot, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        within = self._within(design, design.permuted(draw(batch)))
        meter.advance()
        return (self.total - within)[None, :]

    def _within(self, groups: OneHot, labels: Array) -> Array:
        lookup = self.session.backend.lookup
        ranks = groups.members(lookup(labels, self.order))
        return self._dispersion(lookup(self.sorted, ranks), self.spans)

    def _dispersion(self, values: Array, spans: Array) -> Array:
        gaps = values[..., 1:] - values[..., :-1]
        gaps *= spans
        return self.session.xp.sum(gaps, axis=-1)  # pairwise, unlike a dot product

    def _spans(self, sizes: Integers) -> Array:
        return self.session.backend.upload(spans(sizes))
