"""Permuting bins of rows: MᵀDM is taken once over the bins, and that small matrix is permuted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Integers
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.products import Products
from discogpu.engine.data.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.memory import float64s, row_vectors
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.one_way import observed_one_way
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session


@dataclass(frozen=True)
class BinnedTest:
    """The one-way test that permutes bins of rows, and not single rows."""

    bin_of_row: Integers
    codes: Integers
    """The group of each bin."""
    index: float
    arrangements: Arrangements
    """The permutations of the bins."""

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        backend, xp = session.backend, session.xp
        n, bins, sizes = response.n, len(self.codes), np.bincount(self.codes[self.bin_of_row])
        shape = Shape(bins, 0, 1.0, len(sizes) - 1, self.arrangements.count)
        fixed, least = (
            row_vectors(n) + float64s(3, response.p) + float64s(5, bins, bins),
            Products.least_memory(shape),
        )
        session.require(fixed + least, f"the sums of {bins} bins")
        session.claim(fixed)
        session.use_cores(n**2 * 2e-9 + bins * shape.replicates * 1e-8, float64s(2, bins, bins))
        session.claim(float64s(3, bins, bins, session.workers - 1))

        order = np.argsort(self.bin_of_row, kind="stable")
        tiles = Tiles(session, response.select(order), self.index, None)
        gini = _gini_sums(tiles, self.bin_of_row[order], session.meter.part(0.9))

        groups = OneHot(session, self.codes, sizes)
        same = xp.astype(groups.codes[:, None] == groups.codes, gini.dtype)
        in_group = backend.dot(gini, same) * backend.lookup(groups.weights[0, :], groups.codes)
        within, total = float(xp.sum(in_group)) / 2, float(xp.sum(gini)) / (2 * n)
        observed = observed_one_way(session, within, total)

        algorithm = Products(session, Response(gini, bins, distance=True), shape)
        null = Null(algorithm, groups, self.arrangements, observed, total)
        ratios = null.ratios(share.out_of(shape.replicates), session.meter.part(0.1))
        return Outcome(observed.between[0], within, total, tiles.source.scale, tuple(ratios))


def _gini_sums(tiles: Tiles, bin_of_row: Integers, meter: Meter) -> Array:
    """MᵀDM for rows sorted by bin, so that a tile meets only a few columns of M."""
    session, backend, xp = tiles.session, tiles.session.backend, tiles.session.xp
    count, on_device = int(bin_of_row[-1]) + 1, backend.upload(bin_of_row)

    def one_hot(rows: slice) -> tuple[int, Array]:
        first, last = int(bin_of_row[rows.start]), int(bin_of_row[rows.stop - 1])
        return first, backend.floats(on_device[rows][:, None] == backend.arange(first, last + 1))

    def widened(block: Array, first: int) -> Array:
        height, width = block.shape
        sides = backend.zeros(height, first), backend.zeros(height, count - first - width)
        return xp.concat([sides[0], block, sides[1]], axis=1)

    def upper_half(rows: slice) -> Array:
        top, left = one_hot(rows)
        sums = backend.zeros(left.shape[1], count)
        for columns, tile in tiles.strip(rows, meter):
            first, right = one_hot(columns)
            sums += widened(left.T @ tile @ right, first) * (0.5 if columns == rows else 1.0)
        return widened(sums.T, top)

    half = tiles.repairing(lambda: session.sum(upper_half, tiles.strips))
    return half + half.T
