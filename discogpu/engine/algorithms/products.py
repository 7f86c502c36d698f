"""The main algorithm: the diagonal of MᵀDM for all permutations, by one wide GEMM for each tile."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import isqrt, sqrt
from typing import Any

from discogpu.backend.base import Array, Backend, DType
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.tiled import Part, TileAlgorithm
from discogpu.engine.distances.tiles import Strip, Summand
from discogpu.engine.kernels.layout import HEIGHT, WIDTH
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, Flips, Rows, flat, permuted_in_pieces
from discogpu.engine.session import add
from discogpu.engine.sizes import float32s, float64s, length, locate, pieces

WIDE = 256
"""From this many columns, a CPU's inner products outweigh all passes over a tile."""
LONG_LOOP = 256
"""The replicates that a CPU's innermost loops should run over, to be worth their start."""
LOW_STRIP = 160
"""The fewest rows for which GEMM still runs near its full speed on a CPU."""


def half_diagonal(
    backend: Backend, m: Callable[[slice], Array], rows: slice, strip: Strip, implies_last: bool
) -> Array:
    """What some rows of D add to diag(MᵀDM) / 2, in all R permutations: (columns of M, R).

    D holds the distances. M has a column mₖ for each group, which marks its rows and is then
    centred, so that the dispersion between the groups is S = −Σₖ mₖᵀDmₖ / 2nₖ.

    ``m(rows)`` is those rows of M in each permutation: (rows, columns, R). The strip holds the
    tiles of D in `rows`, from the diagonal on. The one on the diagonal is halved, since each of the
    others also stands for its mirror image. With `implies_last`, M leaves out the last group's
    column, and its entry is appended.
    """
    xp, dm, m_of_rows = backend.xp, None, m(rows)
    for columns, d in strip:
        dm = add(dm, d @ flat(xp, m(columns)))
    dm = xp.reshape(dm, m_of_rows.shape)
    diagonal = backend.column_dots(m_of_rows, dm)
    if implies_last:  # the column that was left out is minus the sum of the others
        last = backend.column_dots(xp.sum(m_of_rows, axis=1), xp.sum(dm, axis=1))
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
    # As timed, a tile with its root and sums costs 16 elementwise steps, and with a power 70.
    steps = 16 if shape.index in (0.5, 1, 2) else 70
    column = 2 * (rates.flop32 if shape.float32 else rates.flop64)
    if shape.metric in ("cityblock", "braycurtis"):
        column = rates.difference
    return shape.n**2 / 2 * (shape.p * column + steps * rates.elementwise)


class Products(TileAlgorithm):
    """Dispersions as weighted sums of the diagonal of MᵀDM, tile by tile (Section 5.1)."""

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float]:
        flop = rates.flop32 if shape.screens else rates.flop64
        each_column = shape.n * (shape.n * flop + 10 * rates.elementwise)
        return distance_cost(shape, rates), shape.n * rates.sort + shape.columns * each_column

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(shape.n + 5 * min(shape.n, 512), shape.columns + 1)

    @property
    def rounding(self) -> float:
        return float32_error(self.tiles.side) if self.shape.screens else 0.0

    def tile_shape(self) -> tuple[int, int] | None:
        return self._large_squares() or self._low_strips()

    def _large_squares(self) -> tuple[int, int] | None:
        """For wide points on a CPU, where GEMM then gains a third in speed."""
        session, shape = self.session, self.shape
        balanced = -(-shape.n // (2 * session.workers * HEIGHT))  # two strips for each thread
        height = HEIGHT * min(balanced, WIDTH // HEIGHT, isqrt(session.largest_block) // HEIGHT)
        by_products = shape.p >= WIDE and shape.metric in ("euclidean", "cosine", "jaccard")
        if session.tuning.threaded and by_products and height > 2 * HEIGHT:
            return height, WIDTH
        return None

    def _low_strips(self) -> tuple[int, int] | None:
        """For a small D and a wide tensor on a CPU, so that GEMM skips some lower triangle."""
        session, shape = self.session, self.shape
        is_small = 1.5 * LOW_STRIP < shape.n <= min(4 * LOW_STRIP, isqrt(session.largest_block))
        is_worthwhile = shape.columns * shape.replicates > 2000 + 20 * shape.p
        if session.tuning.threaded and is_small and is_worthwhile:
            return length(pieces(shape.n, LOW_STRIP)[0]), shape.n
        return None

    def held(self, design: Design, dtype: DType) -> int:
        in_dtype = float32s if dtype == self.session.xp.float32 else float64s
        return in_dtype(design.copies, self.shape.n, design.columns)

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        """Each thread takes a batch that stays in its cache, if D is kept and there is room.

        Otherwise the batches are as large as fit, and the threads share the strips of each.
        """
        session, n, side = self.session, self.shape.n, self.tiles.height
        tensor = self.held(design, dtype) + float64s(n)
        strip = self._bytes_of_a_strip(design)
        if session.tuning.threaded and self.tiles.keeps:
            width = max(session.tuning.cached_columns, LONG_LOOP * design.columns)
            best = max(1, min(count, min(width, session.tuning.most_columns) // design.columns))
            if session.how_many(session.workers * (tensor + strip), best) == best:
                # A GEMM with fewer than 128 columns only waits for D, so D is read just once.
                if count * design.columns < 128 * session.workers and side < n:
                    return pieces(count, best), False
                turns = -(-count // (best * session.workers))
                return pieces(count, -(-count // (turns * session.workers))), True
        most = min(count, session.tuning.most_columns // design.columns)
        return pieces(count, session.how_many(tensor + session.workers * strip, most)), False

    def parts(self, design: Design, draw: Draw, count: int, dtype: DType) -> list[Part]:
        """Where the tensor would crowd out others, each tile makes its part from the labels."""
        session = self.session
        if design.label_bytes is None or 8 * count * self.held(design, dtype) <= session.free:
            return super().parts(design, draw, count, dtype)
        held = design.label_bytes * self.shape.n
        of_tile = self._bytes_of_a_strip(design) + float64s(3, self.tiles.side, design.columns + 1)
        most = min(count, session.tuning.most_columns // design.columns)
        most = session.how_many(2 * (2 * held + session.workers * of_tile), most)
        return [
            Part(held * length(batch), partial(self._from_labels, design, draw, batch, dtype))
            for batch in pieces(count, most)
        ]

    def summand(self, design: Design, draw: Draw, batch: slice, dtype: DType) -> Summand:
        tiles = self.tiles
        blocks = design.tensor(permuted_in_pieces(design, draw, batch), tiles.blocks, dtype)

        def m(rows: slice) -> Array:
            block, within = locate(rows, tiles.blocks)
            return blocks[block][within, ...]

        return self._forms(design, m, dtype)

    def _from_labels(self, design: Any, draw: Draw, batch: slice, dtype: DType) -> Summand:
        labels = permuted_in_pieces(design, draw, batch)
        return self._forms(design, design.by_rows(labels, self.tiles.blocks, dtype), dtype)

    def _forms(self, design: Design, m: Rows, dtype: DType) -> Summand:
        backend, xp = self.session.backend, self.session.xp
        # With two groups, the second column's form equals the first's.
        mirrored = design.implies_last and design.columns == 1
        weights = xp.sum(design.weights, axis=1, keepdims=True) if mirrored else design.weights

        def of_strip(rows: slice, strip: Strip) -> Array:
            ready = ((c, self._ready(design, d, rows, c, dtype)) for c, d in strip)
            last = design.implies_last and not mirrored
            return backend.floats(half_diagonal(backend, m, rows, ready, last))

        return Summand(of_strip, lambda half: -(weights @ half))

    def _bytes_of_a_strip(self, design: Design) -> int:
        """For one replicate: DM, a tile's part of it, and three temporaries of that shape."""
        return float64s(5, self.tiles.height, design.columns + 1)

    def _ready(
        self, design: Design, tile: Array, rows: slice, columns: slice, dtype: DType
    ) -> Array:
        if isinstance(design, Flips):
            tile = self.session.xp.astype(design.hollowed(tile, rows, columns), dtype, copy=False)
        else:
            tile = self._centred(tile, rows, columns, dtype)
        return tile * 0.5 if rows == columns else tile

    def _centred(self, tile: Array, rows: slice, columns: slice, dtype: DType) -> Array:
        """For float32, the tile less its row and column effects, which no centred design sees."""
        xp = self.session.xp
        tile = xp.astype(tile, dtype, copy=False)
        if dtype == xp.float32 and self.mean_distance is not None:  # which saves a pass
            return tile - self.mean_distance
        if dtype == xp.float32 and self.row_effects is not None:
            tile = tile - self.row_effects[rows][:, None]
            tile -= self.row_effects[columns]
        return tile
