"""A small test with the kernels, where tiles and a screen would cost more than the sums do."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Algorithm, Shape
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import overflow
from discogpu.engine.distances.metrics import power
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float32s, float64s, row_vectors

MOST_ROWS, MOST_COLUMNS = 256, 64
SPARED = 1.5e6
"""The nanoseconds that Python takes to set up another algorithm."""


class Small(Algorithm[OneHot]):
    """All of D from direct differences, and each group's pairs looked up in it, in float64."""

    compiled = True

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        x = read(session, response).points(slice(0, shape.n), slice(0, shape.p))
        d, (self.scale,) = session.kernels.pair_differences(np.array(x[None]), shape.index == 1)
        if not self.scale:
            raise overflow(True)
        self.d = d[0] if shape.index == 1 else power(np, d[0], shape.index / 2)

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        points = shape.metric == "euclidean" and 0 < shape.p <= MOST_COLUMNS and shape.index < 2
        if not points or shape.n > MOST_ROWS or shape.largest is None:
            return None
        each = shape.n * (rates.sort + (shape.largest + 16) / 3)
        return 1.0, max(1.0, each - SPARED / max(1, shape.replicates))

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float32s(3, shape.n, shape.n) + float64s(3, shape.n, shape.p) + row_vectors(shape.n)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        self.total = float(self.d.sum()) / self.shape.n
        meter.advance()
        rows = np.arange(self.shape.n, dtype=np.int32)[None, :]
        return 0.0 if groups is None else float(self._within(groups, rows)[0])

    def dispersions(
        self, design: OneHot, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        within = self._within(design, np.ascontiguousarray(draw(batch), np.int32))
        meter.advance()
        return (self.total - within)[None, :]

    def _within(self, groups: OneHot, permutations: Array) -> Array:
        return self.session.kernels.within_groups(self.d, groups.codes, groups.sizes, permutations)
