"""The observed W and T, and the row sums of D, from one float64 pass over the tiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.slices import length


@dataclass(frozen=True)
class Survey:
    within: float
    total: float
    row_sums: Array
    unevenness: float
    """The standard deviation of the rows' mean distances."""


def survey(tiles: Tiles, groups: OneHot | None, meter: Meter) -> Survey:
    """W = Σₖ Gₖₖ / 2nₖ and T = ΣD / 2N. With no groups, W is 0.

    W is a sum of distances and not T − S, so it keeps its digits when it is far below T.
    """
    session = tiles.session
    backend, xp = session.backend, session.xp

    def of_strip(rows: slice) -> Array:
        """This strip's part of each row's sum, and of each row's sum within its group."""
        across, own, mirrored = backend.zeros(length(rows)), backend.zeros(length(rows)), []
        for columns, tile in tiles.strip(rows, meter):
            twice = columns != rows
            across += xp.sum(tile, axis=1)
            if twice:
                mirrored.append(xp.sum(tile, axis=0))
            if groups is not None:
                same = groups.codes[rows][:, None] == groups.codes[columns]
                own += backend.dot(tile, xp.astype(same, tile.dtype)) * (2 if twice else 1)
        before, after = backend.zeros(rows.start), backend.zeros(tiles.n - rows.stop)
        row_sums = xp.concat([before, across, *mirrored])
        return xp.stack([row_sums, xp.concat([before, own, after])])

    def compiled(rows: slice) -> Array:
        sums, inside = np.zeros((2, tiles.n)), np.zeros((2, length(rows)))
        codes = np.zeros(tiles.n, np.int32) if groups is None else groups.codes
        for columns, tile in tiles.strip(rows, meter):
            own, down = inside if columns == rows else (sums[1, rows], sums[0, columns])
            tile = np.ascontiguousarray(tile)
            session.kernels.survey(tile, codes[rows], codes[columns], sums[0, rows], own, down)
        sums[1, rows] = (2 * sums[1, rows] + inside[0]) * (groups is not None)
        return sums

    way = of_strip if session.kernels is None else compiled
    sums = tiles.first_pass(lambda: session.sum(way, tiles.strips))
    row_sums, own = sums[0, :], sums[1, :]
    if groups is not None:
        own = own * backend.lookup(groups.weights[0, :], groups.codes)
    scalars = xp.stack([xp.sum(own), xp.sum(row_sums), xp.sum(row_sums * row_sums)])
    (within, total, squares), n = backend.to_host(scalars).tolist(), tiles.n
    unevenness = max(0.0, squares / n - (total / n) ** 2) ** 0.5 / n
    return Survey(within / 2, total / (2 * n), row_sums, unevenness)
