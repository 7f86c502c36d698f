"""Splitting the groups at random into bins of one size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.resampling.permutations import Shuffles, derived_seed
from discogpu.inputs.labels import crossed, number_by_appearance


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
