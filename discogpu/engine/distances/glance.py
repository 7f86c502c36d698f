"""A glance at D before any pass is made: the distances from a few rows to all others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.distances.tiles import TileMap, Tiles
from discogpu.engine.sizes import length

RUNS, RUN = 4, 16
"""So many runs of so many rows leave a row effect an eighth of the error that one distance has."""
SAMPLED_COLUMNS = 256


@dataclass(frozen=True)
class Glance:
    """What those rows show of D, or of the matrix that it is mapped to."""

    effects: Floats
    """Rough row effects r, for which Dᵢⱼ is about rᵢ + rⱼ: (N,)."""
    close: float
    """The share of close pairs. Their distances have not been repaired."""
    sample: Floats
    """The entries in the `rows`, and in `columns` from all over the matrix."""
    rows: Integers
    columns: Integers


def glance_at(tiles: Tiles, mapping: TileMap | None = None) -> Glance:
    session, backend, xp, n = tiles.session, tiles.session.backend, tiles.session.xp, tiles.n
    count = 1 if tiles.keeps else RUNS  # each run reads all points, and a kept D has exact effects
    starts = sorted({(2 * k + 1) * n // (2 * count) for k in range(count)})
    height, step = max(1, min(RUN, tiles.height, n // (2 * RUNS))), max(1, n // SAMPLED_COLUMNS)
    runs = [slice(k, min(k + height, tiles.blocks[k // tiles.side].stop)) for k in starts]

    def of_block(columns: slice) -> tuple[Array, Array, Array]:
        strips, close = [], backend.zeros(1)
        for rows in runs:
            tile, count = tiles.source.tile(rows, columns, 0)
            tile = xp.where(tile > 0, tile, 0.0)  # a close pair may be anything, even NaN
            strips.append(tile if mapping is None else mapping(tile, rows, columns))
            if count is not None:
                close += backend.floats(xp.asarray(count))
        d = backend.floats(session.join(strips))
        session.meter.advance(0)
        return xp.sum(d, axis=0), d[:, -columns.start % step :: step] + 0.0, close

    of_columns, samples, counts = zip(*session.map(of_block, tiles.blocks), strict=True)
    sample, sums = session.join(samples, axis=1), session.join(of_columns)
    flat = xp.concat([sums, sum(counts), xp.reshape(sample, (-1,))])
    sums, (close,), sample = np.split(backend.to_host(flat).astype(np.float64), [n, n + 1])

    rows = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    others = np.full(n, sum(map(length, runs)))
    others[rows] -= 1
    means = sums / np.maximum(1, others)
    effects = means - means[rows].mean() / 2
    columns = np.arange(0, n, step)
    return Glance(effects, close / (len(rows) * n), sample.reshape(len(rows), -1), rows, columns)
