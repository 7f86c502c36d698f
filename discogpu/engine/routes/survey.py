"""The observed W and T, and the row sums of D, from one float64 pass over the tiles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import add
from discogpu.engine.runtime.slices import length

FEW_GROUPS = 8
"""Up to here, the skinny product DM costs less than comparing the labels of all pairs."""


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

    if groups is None:
        codes, weights = backend.zeros(tiles.n, dtype=xp.int32), backend.zeros(tiles.n)
    else:
        codes, weights = groups.codes, backend.lookup(groups.weights[0, :], groups.codes)
    k = 1 if groups is None else groups.columns + 1

    if (
        session.kernels is None
        and k <= FEW_GROUPS
        and 64 * (k + session.workers) * tiles.n < session.free
    ):
        m = backend.floats(codes[:, None] == backend.arange(0, k, xp.int32))
        row_sums, own = tiles.first_pass(lambda: _by_products(tiles, m, meter))
    else:
        way = partial(_of_strip if session.kernels is None else _compiled, tiles, codes, meter)
        sums = tiles.first_pass(lambda: session.sum(way, tiles.strips))
        row_sums, own = sums[0, :], sums[1, :]
    scalars = xp.stack([xp.sum(own * weights), xp.sum(row_sums), xp.sum(row_sums * row_sums)])
    (within, total, squares), n = backend.to_host(scalars).tolist(), tiles.n
    unevenness = max(0.0, squares / n - (total / n) ** 2) ** 0.5 / n
    return Survey(within / 2, total / (2 * n), row_sums, unevenness)


def _by_products(tiles: Tiles, m: Array, meter: Meter) -> tuple[Array, Array]:
    """Each row's sum, and shares of the sums within groups, from the upper half of DM."""
    session, backend, xp = tiles.session, tiles.session.backend, tiles.session.xp
    ones, zeros = backend.zeros(1, tiles.height) + 1, backend.zeros(1, tiles.n)
    diagonal, beyond, down = [], [], backend.zeros(1, tiles.n)

    def of_strip(rows: slice) -> tuple[Array, Array, Array]:
        own, later, mirrored = None, None, [zeros[:, : rows.stop]]
        for columns, tile in tiles.strip(rows, meter):
            if columns == rows:
                own = tile @ m[rows, :]
            else:
                later = add(later, tile @ m[columns, :])
                mirrored.append(ones[:, : length(rows)] @ tile)
        return own, xp.zeros_like(own) if later is None else later, session.join(mirrored, axis=1)

    def receive(found: tuple[Array, Array, Array]) -> None:
        nonlocal down
        diagonal.append(found[0])
        beyond.append(found[1])
        down += found[2]

    session.each(of_strip, tiles.strips, receive)
    near, far = session.join(diagonal), session.join(beyond)
    return xp.sum(near + far, axis=1) + down[0, :], backend.dot(m, near + 2 * far)


def _of_strip(tiles: Tiles, codes: Array, meter: Meter, rows: slice) -> Array:
    """This strip's part of each row's sum, and of each row's sum within its group."""
    backend, xp = tiles.session.backend, tiles.session.xp
    across, own, mirrored = backend.zeros(length(rows)), backend.zeros(length(rows)), []
    for columns, tile in tiles.strip(rows, meter):
        twice, same = columns != rows, codes[rows][:, None] == codes[columns]
        across += xp.sum(tile, axis=1)
        own += backend.dot(tile, xp.astype(same, tile.dtype)) * (2 if twice else 1)
        if twice:
            mirrored.append(xp.sum(tile, axis=0))
    before, after = backend.zeros(rows.start), backend.zeros(tiles.n - rows.stop)
    return xp.stack([xp.concat([before, across, *mirrored]), xp.concat([before, own, after])])


def _compiled(tiles: Tiles, codes: Array, meter: Meter, rows: slice) -> Array:
    sums, inside = np.zeros((2, tiles.n)), np.zeros((2, length(rows)))
    for columns, tile in tiles.strip(rows, meter):
        own, down = inside if columns == rows else (sums[1, rows], sums[0, columns])
        tile = np.ascontiguousarray(tile)
        tiles.session.kernels.survey(tile, codes[rows], codes[columns], sums[0, rows], own, down)
    sums[1, rows] = 2 * sums[1, rows] + inside[0]
    return sums
