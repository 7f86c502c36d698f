"""The main algorithm with its GEMM replaced by compiled additions, wherever the design allows."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import DType
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.compiled_sums import (
    CellSums,
    CompiledSums,
    InFloat64,
    Lookups,
    Rows,
    SignSums,
    Tables,
    WithinGroups,
)
from discogpu.engine.algorithms.products import Products, distance_cost
from discogpu.engine.algorithms.tiled import Part, TileAlgorithm
from discogpu.engine.distances.tiles import Summand
from discogpu.engine.kernels.layout import HEIGHT, WIDTH
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Contrasts, Design, Flips, OneHot

FOR_GROUPS: tuple[type[WithinGroups], ...] = (Lookups, Rows, Tables)


def cheapest_for_groups(n: int, groups: int, usual: int) -> type[WithinGroups]:
    """The quickest sums for that many rows and groups, given the size of the usual row's group."""
    return min(FOR_GROUPS, key=lambda sums: sums.cost(n, groups, usual))


class Compiled(Products):
    """Picks one of `compiled_sums` for each design, and leaves any other to the GEMM."""

    compiled = True

    @classmethod
    def kind(cls, shape: Shape) -> str:
        name = "contrasts"
        if shape.largest is not None:
            name = cheapest_for_groups(shape.n, shape.columns + 1, shape.largest).__name__.lower()
        return f"{name} in float32" if shape.float32 else name

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float]:
        # Low strips make wide points' inner products slower than one whole tile does.
        tiles = distance_cost(shape, rates) * (2 if shape.p > 10 * shape.n else 1)
        if not shape.screens:
            pair = min(0.1, 2 * shape.columns * rates.flop64)
        elif shape.largest is None:
            pair = min(CellSums.cost(shape.columns + 1), 2 * shape.columns * rates.flop32)
        else:
            pair = min(sums.cost(shape.n, shape.columns + 1, shape.largest) for sums in FOR_GROUPS)
        return tiles, shape.n * (rates.sort + (shape.n + HEIGHT) / 2 * pair)

    @staticmethod
    def least_memory(shape: Shape) -> int:
        """The bytes for tiles of their full height, and for falling back on the GEMM."""
        return max(2**23, Products.least_memory(shape))

    @property
    def rounding(self) -> float:
        return 2 * super().rounding  # its columns are not centred, so its partial sums are larger

    def tile_shape(self) -> tuple[int, int]:
        return self._large_squares() or (HEIGHT, WIDTH)

    def held(self, design: Design, dtype: DType) -> int:
        sums = self._sums(design, dtype)
        return sums.held if sums else super().held(design, dtype)

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        sums = self._sums(design, dtype)
        return sums.batches(count) if sums else super().batches(design, count, dtype)

    def parts(self, design: Design, draw: Draw, count: int, dtype: DType) -> list[Part]:
        algorithm = TileAlgorithm if self._sums(design, dtype) else Products
        return algorithm.parts(self, design, draw, count, dtype)

    def summand(self, design: Design, draw: Draw, batch: slice, dtype: DType) -> Summand:
        sums = self._sums(design, dtype)
        return sums.summand(draw, batch) if sums else super().summand(design, draw, batch, dtype)

    def _sums(self, design: Design, dtype: DType) -> CompiledSums | None:
        kind = self._sums_for(design, dtype)
        return None if kind is None else kind(self.tiles, design, self.row_effects)

    def _sums_for(self, design: Design, dtype: DType) -> type[CompiledSums] | None:
        """The compiled sums that serve this design, or None if the GEMM does better."""
        if dtype == np.float64:
            beats_gemm = design.columns > 2 or self.shape.float32  # which would widen each tile
            return InFloat64 if isinstance(design, OneHot) and beats_gemm else None
        if self.tiles.height % HEIGHT:
            return None
        if isinstance(design, OneHot):
            usual = int(design.sizes @ design.sizes) // design.n
            return cheapest_for_groups(design.n, len(design.sizes), usual)
        if isinstance(design, Contrasts) and design.cells is not None:
            by_gemm = 2 * design.columns * self.session.rates.flop32
            return CellSums if CellSums.cost(len(design.cells[1][0])) <= by_gemm else None
        return SignSums if isinstance(design, Flips) else None
