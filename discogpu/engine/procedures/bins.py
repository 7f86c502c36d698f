"""Permuting bins of rows: MᵀDM is taken once over the bins, and that small matrix is permuted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.products import Products
from discogpu.engine.codes import crossed, number_by_appearance
from discogpu.engine.data.response import Response
from discogpu.engine.planner import plan
from discogpu.engine.procedures.float32 import Checksum, allows_float32, float32_first
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.one_way import observed_one_way
from discogpu.engine.procedures.outcome import WHOLE, Outcome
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

    def __call__(self, session: Session, response: Response) -> Outcome:
        job = partial(self._run, session, response)
        return float32_first(session, job, allows_float32([self.arrangements], WHOLE))

    def _run(self, session: Session, response: Response, float32: bool) -> Outcome:
        n, bins, sizes = response.n, len(self.codes), np.bincount(self.codes[self.bin_of_row])
        count, largest = self.arrangements.count, int(sizes.max())
        of_bins = Shape(bins, 0, 1.0, len(sizes) - 1, count, screens=False)
        sums, least = float64s(5, bins, bins), Products.least_memory(of_bins)
        session.require(row_vectors(n) + sums + least, f"the sums of {bins} bins")
        session.claim(sums)

        order = np.argsort(self.bin_of_row, kind="stable")
        of_rows = Shape(n, response.p, self.index, 1, 0, largest, float32=float32)
        rows, _, _ = plan(
            session, response.select(order), of_rows, (Products,), float64s(3, bins, bins)
        )
        checksum = Checksum(rows, self.codes[self.bin_of_row[order]])
        gini = rows.ask_bin_sums(self.bin_of_row[order], session.meter.part(0.9))()

        in_group = np.sum(gini * (self.codes[:, None] == self.codes), axis=1) / sizes[self.codes]
        within, total = float(in_group.sum()) / 2, float(gini.sum()) / (2 * n)
        observed, groups = (
            observed_one_way(session, within, total),
            OneHot(session, self.codes, sizes),
        )
        checksum.require_six_digits(groups, observed, total)

        algorithm = Products(session, Response(session.backend.upload(gini), bins, True), of_bins)
        null = Null(
            algorithm, groups, self.arrangements, range(count), session.meter.part(0.1), rows
        )
        ratios = null.ratios(observed, total)
        return Outcome(observed.between[0], within, total, rows.scale, tuple(ratios))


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
