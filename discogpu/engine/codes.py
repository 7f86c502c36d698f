"""Factors as integer codes: an (N,) array that numbers each row's level from 0."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Integers

SPARSEST = 8
"""Whole numbers up to this many times the number of rows index a table, which beats a sort."""


def number_by_appearance(values: NDArray[Any]) -> tuple[Integers, Integers]:
    """A code for each value (or row of values), and the first position of each code."""
    if values.ndim == 2:  # sorting whole rows is slow
        return number_by_appearance(crossed(*(number_by_appearance(v)[0] for v in values.T)))
    are_integers = values.dtype.kind == "i" and values.size
    if are_integers and 0 <= values.min() <= values.max() < SPARSEST * len(values):
        first = first_rows(values)
        order = np.argsort(first)
        return np.argsort(order)[values], first[order[: np.count_nonzero(first < len(values))]]
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[inverse.ravel()], first[order]


def renumbered(codes: Integers) -> Integers:
    """The codes in their own order, with no gaps for the levels that do not occur."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def crossed(*codes: Integers) -> Integers:
    """One code for each combination that occurs."""
    cells, count = np.zeros(len(codes[0]), np.int64), 1
    for more in codes:
        if count * (kinds := int(more.max()) + 1) > SPARSEST * len(cells):
            count = int((cells := number_by_appearance(cells)[0]).max()) + 1
        cells, count = cells * kinds + more, count * kinds
    return number_by_appearance(cells)[0]


def rows_of_each(codes: Integers) -> list[Integers]:
    """For each code, the rows that have it, in rising order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def first_rows(codes: Integers) -> Integers:
    """For each code, the first row that has it, or the number of rows if none does."""
    first = np.full(int(codes.max()) + 1, len(codes))
    first[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)  # the last assignment stays
    return first


def varies_within(values: NDArray[Any], blocks: Integers, noise: float = 0.0) -> bool:
    """Whether two rows of one block differ in `values`."""
    return bool(np.any(np.abs(values - values[first_rows(blocks)[blocks]]) > noise))


def _allocation(codes: Integers, blocks: Integers) -> tuple[Integers, Integers]:
    """The rows in each cell that has any, and N times the number that its margins would give it."""
    cells = crossed(codes, blocks)
    first = first_rows(cells)
    return np.bincount(cells), np.bincount(codes)[codes[first]] * np.bincount(blocks)[blocks[first]]


def in_proportion(codes: Integers, strata: Integers, within: float = 0.0) -> bool:
    """Whether each group has the strata in the same shares, but for `within` of the rows."""
    counts, expected = _allocation(codes, strata)
    surplus = np.maximum(0, counts * len(codes) - expected).sum()
    return bool(surplus <= within * len(codes) ** 2)


def confounding(codes: Integers, blocks: Integers) -> float:
    """The share of the groups' contrasts that lies between the blocks: χ² over N·(K − 1)."""
    (counts, expected), n = _allocation(codes, blocks), len(codes)
    return float(np.sum(counts**2 / (expected / n)) - n) / (n * max(1, int(codes.max())))


def are_pairs(blocks: Integers) -> bool:
    """Whether most rows lie in blocks of at most two."""
    return bool(np.median(np.bincount(blocks)[blocks]) <= 2)
