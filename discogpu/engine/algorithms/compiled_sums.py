"""The ways in which the kernels add up a strip of D within permuted groups.

Labels take the place of the one-hot tensor: a row is added to its own group's sum. All but
`InFloat64` work in float32, on tiles that `_pack` has centred and laid out in panels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar, TypeAlias

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.distances.tiles import Strip, Summand, Tiles
from discogpu.engine.kernels.layout import HEIGHT, LANES, PANEL, WIDTH
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import permuted_in_pieces
from discogpu.engine.sizes import float64s, length, locate, part_of, pieces, steps_of

BATCH = 1024
"""Replicates whose labels and lists of rows stay in the cache while a strip is worked through."""
MOST_CELLS = 64
"""With more cells than this, their K × K sums no longer stay in the cache."""

OfStrip: TypeAlias = Callable[[slice, Strip], Floats]


@dataclass(frozen=True)
class CompiledSums(ABC):
    """The dispersions of one design's replicates. The costs are nanoseconds for a pair of rows."""

    tiles: Tiles
    design: Any
    row_effects: Array

    bytes_a_label: ClassVar[int] = 1

    @abstractmethod
    def summand(self, draw: Draw, batch: slice) -> Summand:
        """One row for each row of ``design.weights``, and one column for each replicate."""

    @property
    def held(self) -> int:
        """The bytes of one replicate's labels, and of what is sorted out of them."""
        tiles = self.tiles
        return self.bytes_a_label * tiles.n + 2 * (self.design.columns + 1) * len(tiles.blocks)

    def batches(self, count: int) -> tuple[list[slice], bool]:
        """How to cut `count` replicates, and whether each thread takes batches of its own."""
        session, tiles = self.tiles.session, self.tiles
        most = session.how_many(2 * (self.held + session.workers * self._bytes_of_sums), BATCH)
        if tiles.keeps and len(tiles.strips) < 2 * session.workers:
            return pieces(count, max(1, min(most, count + 1) // session.workers)), True
        return pieces(count, most), False

    @property
    def _bytes_of_sums(self) -> int:
        """What one worker holds of one replicate's lists of rows and partial sums."""
        return 2048

    def _labels(self, codes: Array, draw: Draw, batch: slice) -> Array:
        """Each row's label in each replicate, in panels: (N / LANES, R, LANES)."""
        session, n = self.tiles.session, self.tiles.n
        codes = codes.astype(np.min_scalar_type(codes.max()))
        labels = np.zeros((-(-n // LANES), length(batch), LANES), codes.dtype)

        def fill(few: slice) -> None:
            session.meter.advance(0)
            drawn = np.ascontiguousarray(draw(part_of(batch, few)), np.int32)
            session.kernels.relabel(drawn, codes, few.start, labels)

        session.map(fill, session.batches(length(batch), n, blocks=4))
        return labels

    def _pack(
        self, tile: Array, rows: slice, columns: slice, out: Array, row_step: int, panel_step: int
    ) -> float:
        """Write the tile less its effects into `out` in float32, and return the sum of that."""
        a, b = self.row_effects[rows], self.row_effects[columns]
        half, pack = np.float32(0.5 if rows == columns else 1), self.tiles.session.kernels.pack
        return pack(np.ascontiguousarray(tile), a, b, half, out, row_step, panel_step)

    def _packed(self, rows: slice, strip: Strip) -> Iterator[tuple[slice, Array, float]]:
        """The panels that each tile of a low strip covers, their values, and the sum of those."""
        room = np.zeros(-(-self.tiles.side // LANES) * PANEL + 16, np.float32)
        packed = room[-room.ctypes.data % 64 // 4 :]  # which begins on a cache line
        for columns, tile in strip:
            yield _panels(columns), packed, self._pack(tile, rows, columns, packed, LANES, PANEL)

    def _by_tables(self, labels: Array, weights: Array, common: float, mean: float) -> OfStrip:
        """The weighted sums within at most 8 groups, plus `common` less `mean` times all: (R,)."""
        kernels = self.tiles.session.kernels

        def of_strip(rows: slice, strip: Strip) -> Floats:
            out = np.zeros(labels.shape[1])
            picks = kernels.picks_of(labels[_panels(rows)], len(weights))
            for panels, packed, everything in self._packed(rows, strip):
                kernels.within_by_tables(packed, picks, labels[panels], weights, out, common)
                out -= mean * everything
            return out

        return of_strip


class WithinGroups(CompiledSums):
    """For a one-way design, where S is minus the sum within groups of the tiles less their mean."""

    def summand(self, draw: Draw, batch: slice) -> Summand:
        design = self.design
        labels = self._labels(design.host_codes, draw, batch)
        weights = design.weights[0].astype(np.float32)
        mean_weight = float(weights @ design.shares**2)  # 1/N, but for the weights' own rounding
        of_strip = self._within(labels, weights, mean_weight)
        return Summand(_in_low_strips(of_strip), lambda within: -within[None, :])

    @staticmethod
    @abstractmethod
    def cost(n: int, groups: int, usual: int) -> float:
        """The cost for that many rows and groups, where the usual row's group has `usual` rows."""

    @abstractmethod
    def _within(self, labels: Array, weights: Array, mean: float) -> OfStrip:
        """Σₖ mₖᵀDmₖ / 2nₖ in each replicate, less `mean` times ΣD / 2: (R,)."""


class Tables(WithinGroups):
    """For few groups: the sums of all subsets of a few rows are tabled, and then looked up."""

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        return 0.005 * (groups - 1) if groups <= 8 else np.inf

    def _within(self, labels: Array, weights: Array, mean: float) -> OfStrip:
        return self._by_tables(labels, weights, 0.0, mean)


class Rows(WithinGroups):
    """For more groups: each row is added to its group's sum once, whatever their number."""

    COST = 0.022

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        return Rows.COST * (1 + 1.5 * min(groups, HEIGHT) / HEIGHT) if groups < 256 else np.inf

    def _within(self, labels: Array, weights: Array, mean: float) -> OfStrip:
        kernels = self.tiles.session.kernels

        def of_strip(rows: slice, strip: Strip) -> Floats:
            out = np.zeros(labels.shape[1])
            quads = kernels.quads_of(labels[_panels(rows)], length(rows), len(weights))
            for panels, packed, everything in self._packed(rows, strip):
                kernels.within_by_rows(packed, quads, labels[panels], weights, out)
                out -= mean * everything
            return out

        return of_strip


class Lookups(WithinGroups):
    """For many groups: each row looks up the members of its own group, and no others."""

    bytes_a_label = 12

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        lookup, loop = 0.4, 8.0
        return lookup * usual / n + loop / min(n / 2, WIDTH)

    def _within(self, labels: Array, weights: Array, mean: float) -> OfStrip:
        tiles, session, kernels = self.tiles, self.tiles.session, self.tiles.session.kernels
        rosters = session.map(
            lambda block: kernels.rosters_of(labels[_panels(block)], length(block), len(weights)),
            tiles.blocks,
        )

        def of_strip(rows: slice, strip: Strip) -> Floats:
            out = np.zeros(labels.shape[1])
            for number, inside in groupby(strip, lambda tile: locate(tile[0], tiles.blocks)[0]):
                block = tiles.blocks[number]
                packed = np.zeros((length(rows), LANES * length(_panels(block)) + 1), np.float32)
                for columns, tile in inside:
                    onward = packed.reshape(-1)[columns.start - block.start :]
                    out -= mean * self._pack(tile, rows, columns, onward, packed.shape[1], LANES)
                kernels.within_by_lookups(
                    packed, rosters[number], labels[_panels(rows)], weights, out
                )
            return out

        return of_strip


class CellSums(CompiledSums):
    """For contrasts among a few cells: all of MᵀDM, from which any of their forms follows."""

    @staticmethod
    def cost(cells: int) -> float:
        return Rows.COST + 0.001 * cells if cells <= MOST_CELLS else np.inf

    @property
    def _bytes_of_sums(self) -> int:
        return super()._bytes_of_sums + 48 * self.design.cells[1][0].size

    def summand(self, draw: Draw, batch: slice) -> Summand:
        kernels, (cells, forms) = self.tiles.session.kernels, self.design.cells
        labels, count = self._labels(cells, draw, batch), len(forms[0])
        side = -(-count // 4) * 4

        def of_strip(rows: slice, strip: Strip) -> Floats:
            quads = kernels.quads_of(labels[_panels(rows)], length(rows), count)
            out = np.zeros((length(batch), count, count))
            for panels, packed, _ in self._packed(rows, strip):
                part = np.zeros((len(out), side, side), np.float32)
                kernels.cell_sums(packed, quads, labels[panels], part)
                out += part[:, :count, :count]
            return -forms.reshape(len(forms), -1) @ out.reshape(len(out), -1).T

        return Summand(_in_low_strips(of_strip))


class SignSums(CompiledSums):
    """For the wild bootstrap: sᵀAs is twice the sum within the two signs, less the sum of all."""

    def summand(self, draw: Draw, batch: slice) -> Summand:
        labels, twice = self._labels(np.arange(2), draw, batch), np.full(2, 2, np.float32)
        of_strip = self._by_tables(labels, twice, -1.0, 0.0)
        return Summand(_in_low_strips(of_strip), lambda forms: -self.design.weights * forms)

    def _pack(
        self, tile: Array, rows: slice, columns: slice, out: Array, row_step: int, panel_step: int
    ) -> float:
        a, b = (np.zeros(length(part), np.float32) for part in (rows, columns))
        half, pack = np.float32(0.5 if rows == columns else 1), self.tiles.session.kernels.pack
        return pack(
            self.design.hollowed(tile, rows, columns), a, b, half, out, row_step, panel_step
        )


class InFloat64(CompiledSums):
    """For the near-ties of a one-way design: T − W, on the tiles as they are."""

    @property
    def held(self) -> int:
        return self.design.label_bytes * self.tiles.n

    def batches(self, count: int) -> tuple[list[slice], bool]:
        session = self.tiles.session
        each = float64s(self.tiles.n) + float64s(WIDTH, session.workers)
        return pieces(count, session.how_many(each, 64)), False

    def summand(self, draw: Draw, batch: slice) -> Summand:
        kernels, weights = self.tiles.session.kernels, self.design.weights[0]
        labels, mean = permuted_in_pieces(self.design, draw, batch), 1 / self.design.sizes.sum()

        def of_strip(rows: slice, strip: Strip) -> Floats:
            out, of_rows = np.zeros(len(labels)), np.ascontiguousarray(labels[:, rows])
            for columns, tile in strip:
                tile = np.ascontiguousarray(tile)
                of_columns = np.ascontiguousarray(labels[:, columns])
                half = 0.5 if rows == columns else 1.0
                out += half * kernels.between_in_float64(tile, of_rows, of_columns, weights, mean)
            return out[None, :]

        return Summand(of_strip)


def _in_low_strips(of_strip: OfStrip) -> OfStrip:
    """`of_strip`, which takes at most `HEIGHT` rows, for a strip of any height."""

    def cut(low: slice, rows: slice, columns: slice, tile: Array) -> Strip:
        few = slice(low.start - rows.start, low.stop - rows.start)
        if columns != rows:
            yield columns, tile[few]
            return
        yield low, tile[few, few]
        if low.stop < rows.stop:
            yield slice(low.stop, rows.stop), tile[few, few.stop :]

    def of_any_strip(rows: slice, strip: Strip) -> Floats:
        if length(rows) <= HEIGHT:
            return of_strip(rows, strip)
        lows = steps_of(rows, HEIGHT)
        parts = (of_strip(low, cut(low, rows, *tile)) for tile in strip for low in lows)
        return sum(parts)  # type: ignore[return-value]

    return of_any_strip


def _panels(rows: slice) -> slice:
    return slice(rows.start // LANES, -(-rows.stop // LANES))
