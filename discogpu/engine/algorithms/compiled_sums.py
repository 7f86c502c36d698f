"""The ways in which the kernels add up a strip of D within permuted groups.

Labels take the place of the one-hot tensor: a row is added to its own group's sum. All but
`InFloat64` work in float32, on tiles that `pack` has centred and laid out in panels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar, TypeAlias

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.kernels.layout import HEIGHT, LANES, PANEL, WIDTH
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import permuted_in_pieces
from discogpu.engine.sizes import float64s, length, part_of, pieces

BATCH = 1024
"""Replicates whose labels and lists of rows stay in the cache while a strip is worked through."""
MOST_CELLS = 64
"""With more cells than this, their K × K sums no longer stay in the cache."""

Pack: TypeAlias = Callable[[Array, slice, slice, Array, int, int], None]
"""Writes a tile, given its rows and columns, into an array with those row and panel steps."""


@dataclass(frozen=True)
class CompiledSums(ABC):
    """The dispersions of one design's replicates. The costs are nanoseconds for a pair of rows."""

    tiles: Tiles
    design: Any
    pack: Pack
    total: float

    bytes_a_label: ClassVar[int] = 1

    @abstractmethod
    def dispersions(self, draw: Draw, batch: slice, meter: Meter) -> Floats:
        """One row for each row of ``design.weights``, and one column for each replicate."""

    def batches(self, count: int) -> tuple[list[slice], bool]:
        """How to cut `count` replicates, and whether each thread takes batches of its own."""
        session, tiles = self.tiles.session, self.tiles
        labels = self.bytes_a_label * tiles.n + 2 * (self.design.columns + 1) * len(tiles.blocks)
        each = labels + session.workers * (2048 + self._bytes_of_sums)
        most = session.how_many(2 * each, BATCH if tiles.keeps else 4 * BATCH)
        if len(tiles.strips) < 2 * session.workers:
            return pieces(count, max(1, min(most, count + 1) // session.workers)), True
        return pieces(count, most), False

    @property
    def _bytes_of_sums(self) -> int:
        """What one worker holds of one replicate's partial sums."""
        return 0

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

    def _packed(self, rows: slice, meter: Meter) -> Iterator[tuple[slice, Array]]:
        """The panels that each tile of a strip covers, and their values."""
        room = np.zeros(-(-self.tiles.side // LANES) * PANEL + 16, np.float32)
        packed = room[-room.ctypes.data % 64 // 4 :]  # which begins on a cache line
        for columns, tile in self.tiles.strip(rows, meter):
            self.pack(tile, rows, columns, packed, LANES, PANEL)
            yield _panels(columns), packed

    def _by_tables(self, labels: Array, weights: Array, common: float, meter: Meter) -> Floats:
        """The weighted sums within at most 8 groups, plus `common` times the sum of all: (R,)."""
        session = self.tiles.session

        def of_strip(rows: slice) -> Floats:
            out = np.zeros(labels.shape[1])
            picks = session.kernels.picks_of(labels[_panels(rows)], len(weights))
            for panels, packed in self._packed(rows, meter):
                session.kernels.within_by_tables(
                    packed, picks, labels[panels], weights, out, common
                )
            return out

        return session.sum(of_strip, self.tiles.strips)


class WithinGroups(CompiledSums):
    """For a one-way design. The packed tiles are centred, so S is minus the sum within groups."""

    def dispersions(self, draw: Draw, batch: slice, meter: Meter) -> Floats:
        labels = self._labels(self.design.host_codes, draw, batch)
        return -self._within(labels, self.design.weights[0].astype(np.float32), meter)[None, :]

    @staticmethod
    @abstractmethod
    def cost(n: int, groups: int, usual: int) -> float:
        """The cost for that many rows and groups, where the usual row's group has `usual` rows."""

    @abstractmethod
    def _within(self, labels: Array, weights: Array, meter: Meter) -> Floats:
        """Σₖ mₖᵀDmₖ / 2nₖ in each replicate: (R,)."""


class Tables(WithinGroups):
    """For few groups: the sums of all subsets of a few rows are tabled, and then looked up."""

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        return 0.005 * (groups - 1) if groups <= 8 else np.inf

    def _within(self, labels: Array, weights: Array, meter: Meter) -> Floats:
        return self._by_tables(labels, weights, 0.0, meter)


class Rows(WithinGroups):
    """For more groups: each row is added to its group's sum once, whatever their number."""

    COST = 0.022

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        return Rows.COST * (1 + 1.5 * min(groups, HEIGHT) / HEIGHT) if groups < 256 else np.inf

    def _within(self, labels: Array, weights: Array, meter: Meter) -> Floats:
        session = self.tiles.session

        def of_strip(rows: slice) -> Floats:
            out = np.zeros(labels.shape[1])
            quads = session.kernels.quads_of(labels[_panels(rows)], length(rows), len(weights))
            for panels, packed in self._packed(rows, meter):
                session.kernels.within_by_rows(packed, quads, labels[panels], weights, out)
            return out

        return session.sum(of_strip, self.tiles.strips)


class Lookups(WithinGroups):
    """For many groups: each row looks up the members of its own group, and no others."""

    bytes_a_label = 12

    @staticmethod
    def cost(n: int, groups: int, usual: int) -> float:
        lookup, loop = 0.4, 8.0
        return lookup * usual / n + loop / min(n / 2, WIDTH)

    def _within(self, labels: Array, weights: Array, meter: Meter) -> Floats:
        tiles, session, kernels = self.tiles, self.tiles.session, self.tiles.session.kernels
        rosters = session.map(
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
                    self.pack(tile, rows, columns, onward, packed.shape[1], LANES)
                kernels.within_by_lookups(
                    packed, rosters[number], labels[_panels(rows)], weights, out
                )
            return out

        return session.sum(of_strip, tiles.strips)


class CellSums(CompiledSums):
    """For contrasts among a few cells: all of MᵀDM, from which any of their forms follows."""

    @staticmethod
    def cost(cells: int) -> float:
        return Rows.COST + 0.001 * cells if cells <= MOST_CELLS else np.inf

    @property
    def _bytes_of_sums(self) -> int:
        return 32 * self.design.cells[1][0].size

    def dispersions(self, draw: Draw, batch: slice, meter: Meter) -> Floats:
        session, (cells, forms) = self.tiles.session, self.design.cells
        labels, count = self._labels(cells, draw, batch), len(forms[0])
        side = -(-count // 4) * 4

        def of_strip(rows: slice) -> Floats:
            quads = session.kernels.quads_of(labels[_panels(rows)], length(rows), count)
            out = np.zeros((length(batch), count, count))
            for panels, packed in self._packed(rows, meter):
                part = np.zeros((len(out), side, side), np.float32)
                session.kernels.cell_sums(packed, quads, labels[panels], part)
                out += part[:, :count, :count]
            return out

        return -np.einsum("tjk,rjk->tr", forms, session.sum(of_strip, self.tiles.strips))


class SignSums(CompiledSums):
    """For the wild bootstrap: sᵀAs is twice the sum within the two signs, less the sum of all."""

    def dispersions(self, draw: Draw, batch: slice, meter: Meter) -> Floats:
        labels, twice = self._labels(np.arange(2), draw, batch), np.full(2, 2, np.float32)
        return -self.design.weights * self._by_tables(labels, twice, -1.0, meter)


class InFloat64(CompiledSums):
    """For the near-ties of a one-way design: the sums within groups, on the tiles as they are."""

    def batches(self, count: int) -> tuple[list[slice], bool]:
        session = self.tiles.session
        each = float64s(self.tiles.n) + float64s(WIDTH, session.workers)
        return pieces(count, session.how_many(each, 64)), False

    def dispersions(self, draw: Draw, batch: slice, meter: Meter) -> Floats:
        session, weights = self.tiles.session, self.design.weights[0]
        labels = permuted_in_pieces(self.design, draw, batch)

        def of_strip(rows: slice) -> Floats:
            out, of_rows = np.zeros(len(labels)), np.ascontiguousarray(labels[:, rows])
            for columns, tile in self.tiles.strip(rows, meter):
                tile = np.ascontiguousarray(tile)
                of_columns = np.ascontiguousarray(labels[:, columns])
                half = 0.5 if rows == columns else 1.0
                out += half * session.kernels.within_in_float64(tile, of_rows, of_columns, weights)
            return out

        return self.total - session.sum(of_strip, self.tiles.strips)[None, :]


def _panels(rows: slice) -> slice:
    return slice(rows.start // LANES, -(-rows.stop // LANES))
