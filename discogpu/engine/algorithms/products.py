"""The main algorithm: the diagonal of MᵀDM for all permutations, by one wide GEMM for each tile."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import sqrt

from discogpu.backend.base import Array, Backend, DType, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import ModelAlgorithm, Shape
from discogpu.engine.algorithms.first_pass import first_pass
from discogpu.engine.data.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot, flat, permuted_in_pieces
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float32s, float64s, length, pieces


def half_diagonal(
    backend: Backend,
    m: Callable[[slice], Array],
    rows: slice,
    strip: Iterable[tuple[slice, Array]],
    implies_last: bool,
) -> Array:
    """One strip's part of diag(MᵀDM) / 2, for all replicates: (columns of M, R).

    ``m(rows)`` is those rows of M, of shape (rows, columns, R). The strip holds D's tiles from the
    diagonal on, with the first halved, since each of the others also stands for its mirror image.
    With `implies_last`, the tensor leaves out the last group's column, whose entry is appended.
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


def float32_error(side: int) -> float:
    """A bound on the relative error of a form zᵀDz in float32, on tiles that are `side` wide.

    Each rounding errs by at most u = 2⁻²⁴, with a sign that is as good as random. So a sum of m
    terms errs by about √m·u times its partial sums, and not m·u (Ipsen and Zhou, 2019). The long
    float32 sums run along a tile. The few tiles of a strip are added in float32 too, and the strips
    in float64. Tiles are centred, which keeps the partial sums near the size of the form itself. In
    the shortest sums the casts to float32 count as much as the additions, hence the least length of
    64.

    The factor 20 is a margin, and no proof: on tied, far and heavy-tailed data the tests find less
    than a quarter of this bound, and `refine` checks it on every near-tie.
    """
    return 20 * 2.0**-24 * sqrt(max(64, side))


def distance_cost(shape: Shape, rates: Rates) -> float:
    """Nanoseconds for the tiles on and above the diagonal."""
    steps = 16 if shape.index in (0.5, 1, 2) else 70  # passes over a tile, with a root or a power
    column = rates.difference if shape.metric in ("cityblock", "braycurtis") else 2 * rates.flop64
    return shape.n**2 / 2 * (shape.p * column + steps * rates.elementwise)


class Products(ModelAlgorithm):
    """Dispersions as weighted sums of the diagonal of MᵀDM, tile by tile (Section 5.1)."""

    tile_shape: tuple[int, int] | None = None
    row_effects: Array = None
    """The (N,) row effects of D, known after `observe`. Sums of bins never have them."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        one_pass = not shape.replicates and shape.largest is not None
        keeping = None if one_pass else self.least_memory(shape)
        self.tiles = Tiles(session, response, shape.index, keeping, self.tile_shape)
        self.scale = self.tiles.source.scale

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float]:
        flop = rates.flop32 if shape.screens else rates.flop64
        each_column = shape.n * (shape.n * flop + 10 * rates.elementwise)
        return distance_cost(shape, rates), shape.n * rates.sort + shape.columns * each_column

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(shape.n + 5 * min(shape.n, 512), shape.columns + 1)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        n, table = self.shape.n, first_pass(self.tiles, groups, meter)
        self.total, self.row_sums = table.total, table.row_sums
        self.row_effects = (table.row_sums - table.total) / n
        self.typical = table.total / n + table.unevenness
        if not self.shape.p:  # one given distance, which is at most 1, may tower over T / N
            self.typical += 1 / n
        # Whether the rows' mean distances lie within about an eighth of their own mean.
        self.even = table.unevenness < table.total / (4 * n)
        self.rounding = float32_error(self.tiles.side)
        return table.within

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        session, n, side = self.session, self.shape.n, self.tiles.height
        in_dtype = float32s if dtype == session.xp.float32 else float64s
        tensor = in_dtype(design.copies, n, design.columns) + float64s(n)
        strip = float64s(5, side, design.columns + 1)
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
        hollowed = (2 * left[rows, :]) @ right[columns, :].T
        hollowed += tile
        hollowed *= term[rows, :] @ term[columns, :].T
        return hollowed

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
