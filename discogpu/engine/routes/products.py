"""The main route: the diagonal of MᵀDM for all permutations, by one wide GEMM for each tile."""

from __future__ import annotations

from math import sqrt

from discogpu.backend.base import Array, DType
from discogpu.backend.tuning import Rates
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot, permuted_in_pieces
from discogpu.engine.routes.route import ModelRoute, Shape
from discogpu.engine.routes.survey import survey
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces

CACHE_COLUMNS = 2048
"""A GEMM this wide runs at full speed on a CPU, and a wider one only spills from the cache."""


def distance_cost(shape: Shape, rates: Rates) -> float:
    """Nanoseconds for the tiles on and above the diagonal."""
    steps = 16 if shape.index in (0.5, 1, 2) else 70
    return shape.n**2 / 2 * (2 * shape.p * rates.flop64 + steps * rates.elementwise)


class Products(ModelRoute):
    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        one_pass = not shape.replicates and shape.largest is not None
        keeping = None if one_pass else self.least_memory(shape)
        self.tiles = Tiles(session, response, shape.index, keeping)
        self.scale = self.tiles.source.scale
        self.row_effects: Array | None = None

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float]:
        each_column = shape.n * (shape.n * rates.flop32 + 10 * rates.elementwise)
        return distance_cost(shape, rates), shape.n * rates.sort + shape.columns * each_column

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return 8 * (shape.n + 5 * min(shape.n, 512)) * (shape.columns + 1)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        n, found = self.shape.n, survey(self.tiles, groups, meter)
        self.total = found.total
        xp = self.session.xp
        self.row_effects = xp.astype((found.row_sums - found.total) / n, xp.float32)
        # Given distances need not be Euclidean, so one of them, at most 1, may tower over T / N.
        self.typical = (found.total + (self.shape.p == 0)) / n
        self.rounding = 4 * 2.0**-24 * sqrt(n * max(64, self.tiles.side))
        return found.within

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        session, n, side = self.session, self.shape.n, self.tiles.side
        item = 4 if dtype == session.xp.float32 else 8
        tensor, strip = (
            n * (item * design.columns * design.copies + 8),
            40 * side * (design.columns + 1),
        )
        if session.tuning.threaded and self.tiles.keeps:
            best = CACHE_COLUMNS if n >= 512 else 2 * session.block // n
            best = max(1, min(count, best // design.columns))
            if session.how_many(session.workers * (tensor + strip), best) == best:
                if count * design.columns < 128 * session.workers and side < n:
                    return pieces(count, best), False
                turns = -(-count // (best * session.workers))
                return pieces(count, -(-count // (turns * session.workers))), True
        most = count if session.backend.on_gpu else 4 * CACHE_COLUMNS // design.columns
        return pieces(count, session.how_many(tensor + session.workers * strip, most)), False

    def dispersions(
        self, design: Design, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, xp, tiles = self.session, self.session.xp, self.tiles
        blocks = design.tensor(permuted_in_pieces(design, draw, batch), tiles.strips, dtype)
        m = {rows.start: block for rows, block in zip(tiles.strips, blocks, strict=True)}

        def half_diagonal(rows: slice) -> Array:
            """This strip's part of diag(MᵀDM) / 2. A tile above the diagonal stands for two."""
            dm: Array = None
            for columns, tile in tiles.strip(rows, meter):
                wide = xp.reshape(m[columns.start], (-1, length(columns)))
                # M·D would be the same sum, since D is symmetric.
                product = self._centred(tile, rows, columns, dtype) @ wide.T
                if columns == rows:
                    dm = product
                    dm *= 0.5
                else:
                    dm += product
            own = m[rows.start]
            dm = xp.reshape(dm.T, own.shape)
            diagonal = session.backend.dot(own, dm)
            if design.implies_last:
                last = diagonal
                if design.columns > 1:
                    last = session.backend.dot(xp.sum(own, axis=0), xp.sum(dm, axis=0))[None, :]
                diagonal = xp.concat([diagonal, last])
            return session.backend.floats(diagonal)

        return -(design.weights @ session.sum(half_diagonal, tiles.strips))

    def times(self, columns: Array, meter: Meter) -> Array:
        return self.tiles.times(columns, meter) / -2

    def entries(self, i: Array, j: Array) -> Array:
        return self.tiles.source.entries(i, j) / -2

    def _hollowed(self, tile: Array, rows: slice, columns: slice) -> Array:
        """−2·H∘Γ̃, whose one form in the signs stands for all the term's columns."""
        term, left, right = self.hollow
        found = (2 * left[rows, :]) @ right[columns, :].T
        found += tile
        found *= term[rows, :] @ term[columns, :].T
        return found

    def _centred(self, tile: Array, rows: slice, columns: slice, dtype: DType) -> Array:
        """For float32, the tile less its row and column effects, which no centred design sees."""
        if self.hollow:
            return self.session.xp.astype(self._hollowed(tile, rows, columns), dtype, copy=False)
        if dtype != self.session.xp.float32 or self.row_effects is None:
            return tile
        tile = self.session.xp.astype(tile, dtype, copy=True)
        tile -= self.row_effects[rows][:, None]
        tile -= self.row_effects[columns]
        return tile
