"""The main route with its GEMM replaced by compiled additions, wherever the design allows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType, Floats
from discogpu.backend.tuning import Rates
from discogpu.engine.kernels.layout import HEIGHT, LANES, PANEL, WIDTH
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Contrasts, Design, Flips, OneHot, permuted_in_pieces
from discogpu.engine.routes.products import Products, distance_cost
from discogpu.engine.routes.route import Shape
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.slices import length, part_of, pieces

MOST_CELLS = 64
BATCH = 1024
"""Replicates whose labels and lists of rows stay in the cache while a strip is worked through."""
TABLES, ROWS, CELLS, LOOKUP, LOOP = 0.005, 0.022, 0.001, 0.4, 8.0
"""Nanoseconds for a pair by tables, by rows and for each cell; for a lookup, and for a loop."""

Strip = Callable[[slice], Floats]


def way_for_groups(n: int, groups: int, usual: int) -> tuple[float, str]:
    """The nanoseconds for a pair and the best way, given the size of the usual row's group."""
    return min(
        (TABLES * (groups - 1) if groups <= 8 else np.inf, "tables"),
        (ROWS * (1 + 1.5 * min(groups, HEIGHT) / HEIGHT) if groups < 256 else np.inf, "rows"),
        (LOOKUP * usual / n + LOOP / min(n / 2, WIDTH), "lookups"),
    )


def way_for_contrasts(columns: int, cells: float, rates: Rates) -> tuple[float, str]:
    by_cells = ROWS + CELLS * cells if cells <= MOST_CELLS else np.inf
    return min((by_cells, "cells"), (2 * columns * rates.flop32, "gemm"))


class Compiled(Products):
    """Labels take the place of the one-hot tensor: a row is added to its own group's sum."""

    compiled = True
    tile_shape = HEIGHT, WIDTH

    @classmethod
    def kind(cls, shape: Shape) -> str:
        if shape.largest is None:
            return "contrasts"
        return way_for_groups(shape.n, shape.columns + 1, shape.largest)[1]

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float]:
        # Low strips make wide points' inner products slower than one whole tile does.
        tiles = distance_cost(shape, rates) * (2 if shape.p > 10 * shape.n else 1)
        if shape.largest is None:
            pair = way_for_contrasts(shape.columns, shape.columns + 1, rates)[0]
        else:
            pair = way_for_groups(shape.n, shape.columns + 1, shape.largest)[0]
        if not shape.screens:
            pair = min(0.1, 2 * shape.columns * rates.flop64)
        return tiles, shape.n * (rates.sort + (shape.n + HEIGHT) / 2 * pair)

    @staticmethod
    def least_memory(shape: Shape) -> int:
        """Enough that tiles have their full height, and for the array API path."""
        return max(2**23, Products.least_memory(shape))

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        within = super().observe(groups, meter)
        # Equal distances would all be rounded the same way. Row effects that add up to 0 change
        # no dispersion, and these make such errors cancel.
        dither = np.sin(np.arange(self.shape.n) ** 2.0)
        self.row_effects += (dither - dither.mean()) * self.typical / 64
        self.rounding *= 2  # its columns are not centred, so its partial sums are larger
        return within

    def way(self, design: Design, dtype: DType) -> str:
        """How a design's forms are found. "gemm" is the array API path."""
        if dtype == np.float64:
            return "float64" if isinstance(design, OneHot) and design.columns > 2 else "gemm"
        if self.tiles.height != HEIGHT:
            return "gemm"
        if isinstance(design, OneHot):
            usual = int(design.sizes @ design.sizes) // design.n
            return way_for_groups(design.n, len(design.sizes), usual)[1]
        if isinstance(design, Contrasts) and design.cells is not None:
            return way_for_contrasts(design.columns, len(design.cells[1][0]), self.session.rates)[1]
        return "signs" if isinstance(design, Flips) else "gemm"

    def batches(self, design: Any, count: int, dtype: DType) -> tuple[list[slice], bool]:
        session, n, way = self.session, self.shape.n, self.way(design, dtype)
        if way == "gemm":
            return super().batches(design, count, dtype)
        if way == "float64":
            return pieces(count, session.how_many(8 * n + 8 * WIDTH * session.workers, 64)), False
        cells = 32 * design.cells[1][0].size if way == "cells" else 0
        labels = n * (12 if way == "lookups" else 1) + 2 * (design.columns + 1) * len(
            self.tiles.blocks
        )
        each = labels + session.workers * (2048 + cells)
        most = session.how_many(2 * each, BATCH if self.tiles.keeps else 4 * BATCH)
        if len(self.tiles.strips) < 2 * session.workers:
            return pieces(count, max(1, min(most, count + 1) // session.workers)), True
        return pieces(count, most), False

    def dispersions(
        self, design: Any, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        way, over_strips = self.way(design, dtype), self._over_strips
        if way == "gemm":
            return super().dispersions(design, draw, batch, dtype, meter)
        if way == "signs":  # sᵀAs is twice the sum within the two signs, less the sum of all
            labels, twice = self._labels(np.arange(2), draw, batch), np.full(2, 2, np.float32)
            return -design.weights * over_strips(self._tabled(labels, twice, meter, -1.0))
        if way == "cells":
            cells, forms = design.cells
            gini = over_strips(self._cells(self._labels(cells, draw, batch), len(forms[0]), meter))
            return -np.einsum("tjk,rjk->tr", forms, gini)
        if way == "float64":
            labels = permuted_in_pieces(design, draw, batch)
            return (
                self.total
                - over_strips(self._in_float64(labels, design.weights[0], meter))[None, :]
            )
        ways: dict[str, Any] = {
            "tables": self._tabled,
            "rows": self._added,
            "lookups": self._looked_up,
        }
        labels, weights = self._labels(design.host_codes, draw, batch), design.weights[0]
        return -over_strips(ways[way](labels, weights.astype(np.float32), meter))[None, :]

    def _over_strips(self, of_strip: Strip) -> Floats:
        return self.session.sum(of_strip, self.tiles.strips)

    def _labels(self, codes: Array, draw: Draw, batch: slice) -> Array:
        """Each row's label in each replicate, in panels: (N / LANES, R, LANES)."""
        session, n = self.session, self.shape.n
        codes = codes.astype(np.min_scalar_type(codes.max()))
        labels = np.zeros((-(-n // LANES), length(batch), LANES), codes.dtype)

        def fill(few: slice) -> None:
            session.meter.advance(0)
            drawn = np.ascontiguousarray(draw(part_of(batch, few)), np.int32)
            session.kernels.relabel(drawn, codes, few.start, labels)

        session.map(fill, pieces(length(batch), min(session.largest_block, 4 * session.block) // n))
        return labels

    def _pack(self, tile: Array, rows: slice, columns: slice, out: Array, *steps: int) -> None:
        a, b = (self.row_effects[part] * np.float64(not self.hollow) for part in (rows, columns))
        tile = np.ascontiguousarray(self._hollowed(tile, rows, columns) if self.hollow else tile)
        half = 0.5 if rows == columns else 1.0
        self.session.kernels.pack(tile, a, b, half, out, *steps)

    def _packed(self, rows: slice, meter: Meter) -> Iterator[tuple[slice, Array]]:
        """The panels that each tile of a strip covers, and their values."""
        room = np.zeros(-(-self.tiles.side // LANES) * PANEL + 16, np.float32)
        packed = room[-room.ctypes.data % 64 // 4 :]
        for columns, tile in self.tiles.strip(rows, meter):
            self._pack(tile, rows, columns, packed, LANES, PANEL)
            yield _panels(columns), packed

    def _tabled(self, labels: Array, weights: Array, meter: Meter, common: float = 0.0) -> Strip:
        def of_strip(rows: slice) -> Floats:
            kernels, out = self.session.kernels, np.zeros(labels.shape[1])
            picks = kernels.picks_of(labels[_panels(rows)], len(weights))
            for panels, packed in self._packed(rows, meter):
                kernels.within_by_tables(packed, picks, labels[panels], weights, out, common)
            return out

        return of_strip

    def _added(self, labels: Array, weights: Array, meter: Meter) -> Strip:
        def of_strip(rows: slice) -> Floats:
            kernels, out = self.session.kernels, np.zeros(labels.shape[1])
            quads = kernels.quads_of(labels[_panels(rows)], length(rows), len(weights))
            for panels, packed in self._packed(rows, meter):
                kernels.within_by_rows(packed, quads, labels[panels], weights, out)
            return out

        return of_strip

    def _cells(self, labels: Array, count: int, meter: Meter) -> Strip:
        kernels, side = self.session.kernels, -(-count // 4) * 4

        def of_strip(rows: slice) -> Floats:
            quads = kernels.quads_of(labels[_panels(rows)], length(rows), count)
            out = np.zeros((labels.shape[1], count, count))
            for panels, packed in self._packed(rows, meter):
                part = np.zeros((len(out), side, side), np.float32)
                kernels.cell_sums(packed, quads, labels[panels], part)
                out += part[:, :count, :count]
            return out

        return of_strip

    def _looked_up(self, labels: Array, weights: Array, meter: Meter) -> Strip:
        kernels, tiles = self.session.kernels, self.tiles
        rosters = self.session.map(
            lambda block: kernels.rosters_of(labels[_panels(block)], length(block), len(weights)),
            tiles.blocks,
        )

        def of_strip(rows: slice) -> Floats:
            out, strip = np.zeros(labels.shape[1]), tiles.strip(rows, meter)
            for number, inside in groupby(strip, lambda tile: tile[0].start // tiles.side):
                block = tiles.blocks[number]
                packed = np.zeros((length(rows), LANES * length(_panels(block)) + 1), np.float32)
                for columns, tile in inside:
                    onward = packed.reshape(-1)[columns.start - block.start :]
                    self._pack(tile, rows, columns, onward, packed.shape[1], LANES)
                kernels.within_by_lookups(
                    packed, rosters[number], labels[_panels(rows)], weights, out
                )
            return out

        return of_strip

    def _in_float64(self, labels: Array, weights: Array, meter: Meter) -> Strip:
        def of_strip(rows: slice) -> Floats:
            out, own = np.zeros(len(labels)), np.ascontiguousarray(labels[:, rows])
            for columns, tile in self.tiles.strip(rows, meter):
                tile, others = np.ascontiguousarray(tile), np.ascontiguousarray(labels[:, columns])
                half = 0.5 if rows == columns else 1.0
                out += half * self.session.kernels.own_sum(tile, own, others, weights)
            return out

        return of_strip


def _panels(rows: slice) -> slice:
    return slice(rows.start // LANES, -(-rows.stop // LANES))
