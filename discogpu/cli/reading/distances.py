"""A file of distances: a square matrix, half of one, or a list of pairs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from discogpu.backend.base import Floats
from discogpu.cli.reading.cells import Cells
from discogpu.diagnostics.patterns import UNNAMED
from discogpu.messages import listed

WIDEST_LIST = 12
"""A list of pairs has no more columns than this."""


def columns_of_pairs(cells: Cells) -> tuple[int, int] | None:
    """The two columns that name the same samples again and again, if the table lists pairs.

    Of several, such as the samples and their groups, they are the two that make the most pairs.
    """
    width, height = len(cells.grid.names), len(cells.grid.numbers)
    if not (width == 3 or 3 < width <= min(WIDEST_LIST, height - 1)):
        return None
    columns = [cells.ids(at) for at in range(width)]
    labels = {at: set(column) - {""} for at, column in enumerate(columns)}
    repeating = [at for at in labels if len(labels[at]) < height]
    pairs = {
        (a, b): len(set(zip(columns[a], columns[b], strict=True)))
        for a, b in combinations(repeating, 2)
        if labels[a] & labels[b]
    }
    return max(pairs, key=pairs.__getitem__, default=None)


def column_of_distances(cells: Cells, of_ids: tuple[int, int]) -> str:
    """The one other column of numbers, or of several the one whose name says so."""
    grid = cells.grid
    others = [n for at, n in enumerate(grid.names) if at not in of_ids and not UNNAMED.fullmatch(n)]
    numeric = others if len(others) == 1 else cells.numeric(others)
    named = [
        name for name in numeric if name.casefold() in ("dist", "distance", "distances")
    ] or numeric
    if len(named) != 1:
        raise ValueError(
            f"{grid.sheet.name} lists pairs of samples, and has {len(named)} columns of numbers "
            f"({listed(named)}). One must hold the distances, and alone be named 'distance'."
        )
    return named[0]


def from_pairs(
    cells: Cells, of_ids: tuple[int, int], name: str, decimal: str | None
) -> tuple[list[str], Floats]:
    """The ids and the square matrix of column `name`. A pair may stand in either order, or both."""
    grid = cells.grid
    values = cells.response([name], decimal)[:, 0]
    codes, ids = pd.factorize(
        np.array([cells.ids(at) for at in of_ids], object).T.ravel(), sort=True
    )
    i, j = np.sort(codes.reshape(-1, 2), axis=1).T
    if len(ids) * (len(ids) - 1) > 4 * len(values):
        raise ValueError(
            f"{grid.sheet.name} lists {len(values):,} distances among {len(ids):,} samples, which "
            f"have {len(ids) * (len(ids) - 1) // 2:,} pairs. Each pair needs one."
        )
    d = np.where(np.eye(len(ids)), 0.0, np.nan)
    filled = np.flatnonzero(~np.isnan(values))
    d[i[filled], j[filled]] = d[j[filled], i[filled]] = values[filled]
    if len(overwritten := filled[~np.isclose(d[i, j], values, rtol=1e-6, atol=0)[filled]]):
        row = overwritten[0]
        raise ValueError(
            f"The distance between {ids[i[row]]!r} and {ids[j[row]]!r} is {values[row]:g} in "
            f"{grid.place(row)}, and {d[i[row], j[row]]:g} further down. It must be one number."
        )
    if np.isnan(d).any():
        a, b = np.argwhere(np.isnan(d))[0]
        raise ValueError(
            f"{grid.sheet.name} has no distance between {ids[a]!r} and {ids[b]!r}. Each pair "
            "needs one."
        )
    return ids.tolist(), d


def from_matrix(
    cells: Cells, column_of_ids: int | None, ids: Sequence[str], decimal: str | None
) -> tuple[list[str], Floats]:
    """The names of the columns of distances, and their matrix, whose rows have those `ids`."""
    grid = cells.grid
    names = [n for k, n in enumerate(grid.names) if k != column_of_ids and not UNNAMED.fullmatch(n)]
    if len(names) > len(ids):
        kept = {*ids, *cells.numeric(names)}
        names = [name for name in names if name in kept]
    if len(names) != len(ids):
        raise ValueError(
            f"{grid.sheet.name} has {len(ids)} rows and {len(names)} columns of distances. It must "
            "be square, or have three columns: two ids and their distance."
        )
    values = cells.response(names, decimal)
    rows = np.arange(len(ids))
    own = pd.Index(names).get_indexer(ids) if set(names) == set(ids) else rows
    values[rows, own] = np.nan_to_num(values[rows, own])  # a blank diagonal is 0
    in_order = values if np.array_equal(own, rows) else values[:, own]
    if len(blanks := _stray_blanks(np.isnan(in_order), in_order == 0)):
        row, column = blanks[0]
        raise ValueError(
            f"The distance between {ids[row]!r} and {ids[column]!r} is missing, in "
            f"{grid.place(row)}. Fill it in, or take one of those samples out."
        )
    return names, values


def _stray_blanks(blank: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """The places of blanks that are not the diagonal, an unused half or a whole absent sample."""
    if not blank.any():
        return np.empty((0, 2), np.int64)
    lower = np.tri(len(blank), k=-1, dtype=bool)
    halves = [half for half in (lower, lower.T) if not np.all((blank | zero)[half])]
    used = np.logical_or.reduce([np.zeros_like(lower), *halves])
    known = used & ~blank
    present = known.any(axis=0) | known.any(axis=1)
    return np.argwhere(blank & used & present & present[:, None])
