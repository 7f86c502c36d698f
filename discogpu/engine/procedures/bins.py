"""Permuting bins of rows: MᵀDM is taken once over the bins, and that small matrix is permuted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.products import Products
from discogpu.engine.codes import crossed, number_by_appearance
from discogpu.engine.data.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.one_way import observed_one_way
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Arrangements, Shuffles, derived_seed
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, row_vectors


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
        fixed = row_vectors(n) + float64s(3, response.p) + float64s(5, bins, bins)
        least = Products.least_memory(shape)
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


@dataclass(frozen=True)
class Bins:
    """The full bins, and for each group one bin of leftover rows, which keeps its label."""

    of_row: Integers
    codes: Integers
    """The group of each bin."""
    strata: Integers
    """The stratum of each bin. One of leftovers is alone in its own, so it never moves."""
    full: int
    size: int


def split_into_bins(codes: Integers, strata: Integers | None, about: int, seed: int) -> Bins | None:
    """About that many bins, or None if they would be single rows.

    Bins are no larger than the smallest group, or that group would never be permuted.
    """
    n = len(codes)
    strata = np.zeros_like(codes) if strata is None else strata
    cells = crossed(codes, strata)
    sizes = np.bincount(cells)
    size = min(n // about, int(sizes.min()))
    if size <= 1:
        return None
    shuffle = Shuffles(derived_seed(seed, "bins"), 1, n)
    shuffled = shuffle.prepare(NumPyBackend(), np.arange(1))(slice(0, 1))[0]
    order = shuffled[np.argsort(cells[shuffled], kind="stable")]
    place = np.empty(n, np.int64)
    place[order] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    full = sizes // size
    leftover = place // size == full[cells]
    numbers = np.where(
        leftover, full.sum() + codes, (np.cumsum(full) - full)[cells] + place // size
    )
    _, first, of_row = np.unique(numbers, return_index=True, return_inverse=True)
    blocks = np.where(leftover[first], -1 - codes[first], strata[first])
    return Bins(of_row, codes[first], number_by_appearance(blocks)[0], int(full.sum()), size)
