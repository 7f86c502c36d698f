"""Permuting bins of rows: MᵀDM is taken once over the bins, and that small matrix is permuted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Integers
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.inference.null import Null
from discogpu.engine.inference.one_way import observed_one_way
from discogpu.engine.inference.outcome import WHOLE, Outcome, Share
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.plan import BYTES_A_ROW
from discogpu.engine.routes.products import Products
from discogpu.engine.routes.route import Shape
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session


@dataclass(frozen=True)
class BinnedTest:
    bin_of_row: Integers
    codes: Integers
    """The group of each bin."""
    index: float
    arrangements: Arrangements
    """Of the bins."""

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        backend, xp = session.backend, session.xp
        n, bins, sizes = response.n, len(self.codes), np.bincount(self.codes[self.bin_of_row])
        shape = Shape(bins, 0, 1.0, len(sizes) - 1, self.arrangements.count)
        fixed, least = (
            BYTES_A_ROW * n + 24 * response.p + 40 * bins**2,
            Products.least_memory(shape),
        )
        session.require(fixed + least, f"the sums of {bins} bins")
        session.claim(fixed)
        session.use_cores(n**2 * 2e-9 + bins * shape.replicates * 1e-8, 16 * bins**2)
        session.claim(24 * bins**2 * (session.workers - 1))

        order = np.argsort(self.bin_of_row, kind="stable")
        tiles = Tiles(session, response.select(order), self.index, None)
        gini = _gini_sums(tiles, self.bin_of_row[order], session.meter.part(0.9))

        groups = OneHot(session, self.codes, sizes)
        same = xp.astype(groups.codes[:, None] == groups.codes, gini.dtype)
        own = backend.dot(gini, same) * backend.lookup(groups.weights[0, :], groups.codes)
        within, total = float(xp.sum(own)) / 2, float(xp.sum(gini)) / (2 * n)
        observed = observed_one_way(session, within, total)

        route = Products(session, Response(gini, bins, distance=True), shape)
        null = Null(route, groups, self.arrangements, observed, total)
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

    half = tiles.first_pass(lambda: session.sum(upper_half, tiles.strips))
    return half + half.T
