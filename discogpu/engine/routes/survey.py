"""The observed W and T, and the row sums of D, from one float64 pass over the tiles."""

from __future__ import annotations

from dataclasses import dataclass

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

    sums = tiles.first_pass(lambda: session.sum(of_strip, tiles.strips))
    row_sums, own = sums[0, :], sums[1, :]
    if groups is not None:
        own = own * backend.lookup(groups.weights[0, :], groups.codes)
    within, total = backend.to_host(xp.stack([xp.sum(own), xp.sum(row_sums)])).tolist()
    return Survey(within / 2, total / (2 * tiles.n), row_sums)
