"""The main algorithm with its GEMM replaced by compiled additions, wherever the design allows."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType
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
from discogpu.engine.kernels.layout import HEIGHT, WIDTH
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Contrasts, Design, Flips, OneHot
from discogpu.engine.sizes import length

FOR_GROUPS: tuple[type[WithinGroups], ...] = (Lookups, Rows, Tables)


def cheapest_for_groups(n: int, groups: int, usual: int) -> type[WithinGroups]:
    """The quickest sums for that many rows and groups, given the size of the usual row's group."""
    return min(FOR_GROUPS, key=lambda sums: sums.cost(n, groups, usual))


class Compiled(Products):
    """Picks one of `compiled_sums` for each design, and leaves any other to the GEMM."""

    compiled = True
    tile_shape = HEIGHT, WIDTH

    @classmethod
    def kind(cls, shape: Shape) -> str:
        if shape.largest is None:
            return "contrasts"
        return cheapest_for_groups(shape.n, shape.columns + 1, shape.largest).__name__.lower()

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

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        within = super().observe(groups, meter)
        # Equal distances would all be rounded the same way. Row effects that add up to 0 change
        # no dispersion, and these make such errors cancel.
        dither = np.sin(np.arange(self.shape.n) ** 2.0)
        self.row_effects += (dither - dither.mean()) * self.typical / 64
        self.rounding *= 2  # its columns are not centred, so its partial sums are larger
        return within

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        if sums := self._sums_for(design, dtype):
            return sums(self.tiles, design, self._pack, self.total).batches(count)
        return super().batches(design, count, dtype)

    def dispersions(
        self, design: Design, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        if sums := self._sums_for(design, dtype):
            return sums(self.tiles, design, self._pack, self.total).dispersions(draw, batch, meter)
        return super().dispersions(design, draw, batch, dtype, meter)

    def _sums_for(self, design: Design, dtype: DType) -> type[CompiledSums] | None:
        """The compiled sums that serve this design, or None if the GEMM does better."""
        if dtype == np.float64:
            return InFloat64 if isinstance(design, OneHot) and design.columns > 2 else None
        if self.tiles.height != HEIGHT:
            return None
        if isinstance(design, OneHot):
            usual = int(design.sizes @ design.sizes) // design.n
            return cheapest_for_groups(design.n, len(design.sizes), usual)
        if isinstance(design, Contrasts) and design.cells is not None:
            by_gemm = 2 * design.columns * self.session.rates.flop32
            return CellSums if CellSums.cost(len(design.cells[1][0])) <= by_gemm else None
        return SignSums if isinstance(design, Flips) else None

    def _pack(
        self, tile: Array, rows: slice, columns: slice, out: Array, row_step: int, panel_step: int
    ) -> None:
        """Write the tile into `out` in float32, less its row and column effects, or hollowed."""
        if self.hollow:
            tile = self._hollowed(tile, rows, columns)
            a, b = np.zeros(length(rows)), np.zeros(length(columns))
        else:
            a, b = self.row_effects[rows], self.row_effects[columns]
        half = 0.5 if rows == columns else 1.0
        self.session.kernels.pack(np.ascontiguousarray(tile), a, b, half, out, row_step, panel_step)
