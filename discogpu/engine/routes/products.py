"""The main route: the diagonal of MᵀDM for all permutations, by one wide GEMM for each tile."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import sqrt

from discogpu.backend.base import Array, Backend, DType, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot, flat, permuted_in_pieces
from discogpu.engine.routes.route import ModelRoute, Shape
from discogpu.engine.routes.survey import survey
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session, add
from discogpu.engine.runtime.slices import length, pieces


def half_diagonal(
    backend: Backend,
    m: Callable[[slice], Array],
    rows: slice,
    strip: Iterable[tuple[slice, Array]],
    implies_last: bool,
) -> Array:
    """One strip's part of diag(MᵀDM) / 2, for all replicates: (columns, R).

    ``m(rows)`` is those rows of M. The strip holds D's tiles from the diagonal on, with the first
    halved, since each of the others also stands for its mirror image.
    """
    xp, dm = backend.xp, None
    for columns, d in strip:
        dm = add(dm, d @ flat(xp, m(columns)))
    dm = xp.reshape(dm, m(rows).shape)
    diagonal = backend.column_dots(m(rows), dm)
    if implies_last:  # the column that was left out is minus the sum of the others
        last = backend.column_dots(xp.sum(m(rows), axis=1), xp.sum(dm, axis=1))
        diagonal = xp.concat([diagonal, last[None, :]])
    return diagonal


def distance_cost(shape: Shape, rates: Rates) -> float:
    """Nanoseconds for the tiles on and above the diagonal."""
    steps = 16 if shape.index in (0.5, 1, 2) else 70
    column = rates.difference if shape.metric in ("cityblock", "braycurtis") else 2 * rates.flop64
    return shape.n**2 / 2 * (shape.p * column + steps * rates.elementwise)


class Products(ModelRoute):
    tile_shape: tuple[int, int] | None = None
    row_effects: Array = None
    """Known once the tiles have been surveyed, which the sums of bins never are."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        one_pass = not shape.replicates and shape.largest is not None
        keeping = None if one_pass else self.least_memory(shape)
        self.tiles = Tiles(session, response, shape.index, keeping, self.tile_shape)
        self.scale = self.tiles.source.scale

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float]:
        flop = rates.flop32 if shape.screens else rates.flop64
        each_column = shape.n * (shape.n * flop + 10 * rates.elementwise)
        return distance_cost(shape, rates), shape.n * rates.sort + shape.columns * each_column

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return 8 * (shape.n + 5 * min(shape.n, 512)) * (shape.columns + 1)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        n, found = self.shape.n, survey(self.tiles, groups, meter)
        self.total, self.row_sums = found.total, found.row_sums
        self.row_effects = (found.row_sums - found.total) / n
        # Given distances need not be Euclidean, so one of them, at most 1, may tower over T / N.
        self.typical = (found.total + (self.shape.p == 0)) / n + found.unevenness
        self.even = found.unevenness < found.total / (4 * n)
        self.rounding = 2.0**-24 * 20 * sqrt(max(64, self.tiles.side))
        return found.within

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        session, n, side = self.session, self.shape.n, self.tiles.height
        item = 4 if dtype == session.xp.float32 else 8
        tensor, strip = (
            n * (item * design.columns * design.copies + 8),
            40 * side * (design.columns + 1),
        )
        if session.tuning.threaded and self.tiles.keeps:
            best = session.tuning.cached_columns if n >= 512 else 2 * session.block // n
            best = max(1, min(count, best // design.columns))
            if session.how_many(session.workers * (tensor + strip), best) == best:
                if count * design.columns < 128 * session.workers and side < n:
                    return pieces(count, best), False
                turns = -(-count // (best * session.workers))
                return pieces(count, -(-count // (turns * session.workers))), True
        most = min(count, session.tuning.most_columns // design.columns)
        return pieces(count, session.how_many(tensor + session.workers * strip, most)), False

    def dispersions(
        self, design: Design, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, xp, tiles = self.session, self.session.xp, self.tiles
        blocks = design.tensor(permuted_in_pieces(design, draw, batch), tiles.blocks, dtype)
        # With two groups, the second column's form equals the first's.
        mirrored = design.implies_last and design.columns == 1

        def m(rows: slice) -> Array:
            block, start = divmod(rows.start, tiles.side)
            return blocks[block][start : start + length(rows), ...]

        def of_strip(rows: slice) -> Array:
            strip = ((c, self._ready(d, rows, c, dtype)) for c, d in tiles.strip(rows, meter))
            last = design.implies_last and not mirrored
            return session.backend.floats(half_diagonal(session.backend, m, rows, strip, last))

        weights = xp.sum(design.weights, axis=1, keepdims=True) if mirrored else design.weights
        return -(weights @ session.sum(of_strip, tiles.strips))

    def times(self, columns: Array, meter: Meter, within: Integers | None = None) -> Array:
        return self.tiles.times(columns, meter, within) / -2

    def entries(self, i: Array, j: Array) -> Array:
        return self.tiles.source.entries(i, j) / -2

    def _hollowed(self, tile: Array, rows: slice, columns: slice) -> Array:
        """−2·H∘Γ̃, whose one form in the signs stands for all the term's columns."""
        term, left, right = self.hollow
        found = (2 * left[rows, :]) @ right[columns, :].T
        found += tile
        found *= term[rows, :] @ term[columns, :].T
        return found

    def _ready(self, tile: Array, rows: slice, columns: slice, dtype: DType) -> Array:
        tile = self._centred(tile, rows, columns, dtype)
        return tile * 0.5 if rows == columns else tile

    def _centred(self, tile: Array, rows: slice, columns: slice, dtype: DType) -> Array:
        """For float32, the tile less its row and column effects, which no centred design sees."""
        xp = self.session.xp
        if self.hollow:
            return xp.astype(self._hollowed(tile, rows, columns), dtype, copy=False)
        if dtype != xp.float32 or self.row_effects is None:
            return tile
        tile = xp.astype(tile, dtype, copy=True)
        if self.even:  # the mean distance serves for all rows, and saves a pass
            tile -= 2 * self.total / self.shape.n
            return tile
        tile -= xp.astype(self.row_effects[rows][:, None], dtype)
        tile -= xp.astype(self.row_effects[columns], dtype)
        return tile
