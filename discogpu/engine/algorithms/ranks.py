"""Single columns at index 1, from sorted values and with no pairs (the paper's Section 5.3).

The gap between the q-th and the next of n sorted values lies inside q·(n − q) pairs, so their
dispersion is Σ gap · q·(n − q) / n. No term is negative, so nothing cancels.

One column sorts its ranks by group in each replicate. Many columns, such as genes, share running
sums instead: for a centred column z of the design, zᵀΓz = Σ gap · (the sum of z over the rows above
that gap)². Tied values have a gap of 0, and their order is of no account.
"""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Algorithm, Shape, SharedGroups, StackAlgorithm
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, length, pieces, row_vectors


def spans(sizes: Integers) -> Floats:
    """q·(n − q) / n for each gap of the groups in a row, which is 0 between two groups."""
    n = np.repeat(sizes, sizes)
    q = np.arange(1.0, len(n) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return (q * (n - q) / n)[:-1]


class SortedColumns:
    """B single columns of N rows, each from large to small, and in a unit of its own."""

    def __init__(self, session: Session, x: Array) -> None:
        """`x` is (B, N)."""
        xp, self.session = session.xp, session
        self.order = xp.argsort(-x, axis=1, stable=False)
        x = xp.take_along_axis(x, self.order, axis=1)
        half_range = x[:, :1] / 2 - x[:, -1:] / 2  # which cannot overflow
        self.scale = unit_scales(xp, half_range)
        self.values = x * xp.where(x[:, :1] > x[:, -1:], self.scale[:, None], 0.0)

    @property
    def gaps(self) -> Array:
        """The gaps between neighbours: (B, N − 1)."""
        return self.values[:, :-1] - self.values[:, 1:]

    def dispersion(self, spans: Array, ranks: Array | None = None) -> Array:
        """Σ gap · span in each column: (B,).

        With `ranks`, of shape (R, B, N), the values are first put in those orders: (R, B).
        """
        backend, xp, values = self.session.backend, self.session.xp, self.values
        if ranks is not None:
            (count, n), flat = values.shape, xp.reshape(values, (-1,))
            places = ranks if count == 1 else ranks + backend.arange(0, count)[:, None] * n
            values = backend.lookup(flat, places)
        gaps = values[..., :-1] - values[..., 1:]
        gaps *= spans
        return xp.sum(gaps, axis=-1)  # pairwise, unlike a dot product


@accelerated
def rank_sums(session: Session, order: Array, gaps: Array, design: Array) -> Array:
    """Σ gap · (the running sum of the design's rows, in that order)²: (B, columns).

    `design` is (N, columns), and holds whole numbers up to N. `order` and `gaps` are (B, N), or a
    little wider, with zeros.
    """
    n, columns = design.shape
    stretches = pieces(n - 1, session.tuning.ranks_at_a_time)
    chunks = session.batches(order.shape[0], length(stretches[0]), columns, blocks=4)
    sums = session.backend.running_squares(design, stretches)
    return session.join([sums(order[few, :], gaps[few, :]) for few in chunks])


class RankedGroups(SharedGroups):
    """The groups, with the `spans` of their gaps."""

    def __init__(self, session: Session, codes: Integers, shape: Shape) -> None:
        super().__init__(session, codes, shape)
        self.spans = _spans_of(session, self.sizes)
        self.bytes_a_replicate = float64s(4, shape.n, shape.columns)

    def prepared(self, labels: Array) -> tuple[Array, Array]:
        """Each group against all later ones, in whole numbers so that the sums are exact.

        These columns are (N, (K − 1)·R). They are orthogonal, and their forms add up to S under
        the (K − 1, R) weights that come with them, which are 1 over their squared lengths.
        """
        backend, xp, n = self.session.backend, self.session.xp, self.n
        group = backend.arange(0, self.columns, labels.dtype)[:, None]
        in_group, later = labels.T[:, None, :] == group, labels.T[:, None, :] > group
        a, b = (backend.floats(xp.count_nonzero(marks, axis=0)) for marks in (in_group, later))
        z = xp.where(in_group, b, xp.where(later, -a, 0.0))
        if backend.screens and n * self.session.tuning.ranks_at_a_time <= 2**24:
            z = xp.astype(z, xp.float32)  # in which the sums of that many rows are still exact
        return xp.reshape(xp.reshape(z, (-1,)), (n, -1)), 1 / (a * b * (a + b))


def _spans_of(session: Session, sizes: Integers) -> tuple[Array, Array]:
    """The spans for T and for W, on the device."""
    upload = session.backend.upload
    return upload(spans(sizes.sum(keepdims=True))), upload(spans(sizes))


def _within(columns: SortedColumns, groups: OneHot, spans: Array, labels: Array) -> Array:
    """W under the (R, N) labels, which sort each column's ranks by group: (R, B)."""
    ranks = groups.members(groups.session.backend.lookup(labels, columns.order))
    return columns.dispersion(spans, ranks)


class Ranks(Algorithm[OneHot]):
    """One column, in O(N log N) for each replicate."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        x = read(session, response, self.least_memory(shape)).points(slice(0, shape.n), slice(0, 1))
        self.column = SortedColumns(session, x.T)
        self.scale = float(self.column.scale[0])

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.p != 1 or shape.index != 1 or shape.largest is None or shape.metric != "euclidean":
            return None
        return shape.n * 10 * rates.sort, shape.n * (2 * rates.sort + 2 * rates.gather)

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(6, shape.n)

    def observe(self, groups: OneHot, meter: Meter) -> float:
        of_all, self.spans = _spans_of(self.session, groups.sizes)
        self.total = float(self.column.dispersion(of_all)[0])
        meter.advance()
        return float(_within(self.column, groups, self.spans, groups.codes[None, :])[0, 0])

    def dispersions(
        self, design: OneHot, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        within = _within(self.column, design, self.spans, design.permuted(draw(batch)))
        meter.advance()
        return self.total - within.T


class StackedRanks(StackAlgorithm):
    """Running sums of the design's rows in each column's order, for all replicates at once."""

    design = RankedGroups

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.p != 1 or shape.index != 1 or shape.metric not in ("euclidean", "cityblock"):
            return None
        each_column = 30 * rates.elementwise + shape.sets * rates.running_sum
        sorting = shape.n * rates.sort
        return 10 * shape.sets * sorting, sorting + shape.n * shape.columns * each_column

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(20, shape.n) + float64s(8, shape.n, shape.columns)

    @staticmethod
    def chunk_limits(session: Session, shape: Shape) -> tuple[int, int]:
        return row_vectors(shape.n), max(1, session.scratch(2) // shape.n)

    def observe(self, groups: RankedGroups, meter: Meter) -> Array:
        backend, xp, (of_all, of_groups) = self.session.backend, self.session.xp, groups.spans
        columns = SortedColumns(self.session, self.stack.part().points(backend)[:, :, 0])
        self.scale, self.total = columns.scale, columns.dispersion(of_all)
        self.within = _within(columns, groups, of_groups, groups.small_codes[None, :])[0, :]
        filling = backend.zeros(len(self.stack.sets), -self.shape.n % 4 + 1)  # to whole fours
        self.order = xp.concat([columns.order, xp.astype(filling[:, 1:], xp.int64)], axis=1)
        self.gaps = xp.concat([columns.gaps, filling], axis=1)
        return self.within

    def dispersions(
        self, design: RankedGroups, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, xp, (z, weights) = self.session, self.session.xp, draw(batch)

        def of_sets(few: slice) -> Array:
            meter.advance(0)
            forms = rank_sums(session, self.order[few, :], self.gaps[few, :], z)
            forms *= xp.reshape(weights, (-1,))
            if design.columns == 1:
                return forms
            return xp.sum(xp.reshape(forms, (length(few), *weights.shape)), axis=1)

        room = session.scratch(16) // min(self.shape.n, session.tuning.ranks_at_a_time)
        chunks = pieces(len(self.stack.sets), room // z.shape[1])
        return session.join([of_sets(few) for few in chunks])
