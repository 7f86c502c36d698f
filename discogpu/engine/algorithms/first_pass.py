"""The observed W and T, and the row sums of D, from one float64 pass over the tiles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, length


@dataclass(frozen=True)
class FirstPass:
    """The observed W and T, and the (N,) row sums of D."""

    within: float
    total: float
    row_sums: Array
    unevenness: float
    """The standard deviation of the rows' mean distances."""


def first_pass(tiles: Tiles, groups: OneHot | None, meter: Meter) -> FirstPass:
    """W = Σₖ Gₖₖ / 2nₖ and T = ΣD / 2N, for G = MᵀDM (Section 5.1). With no groups, W is 0.

    W is a sum of distances and not T − S, so it keeps its digits when it is far below T.
    """
    session, n = tiles.session, tiles.n
    backend, xp = session.backend, session.xp
    if groups is None:
        k, codes, weights = 1, backend.zeros(n, dtype=xp.int32), backend.zeros(n)
    else:
        k, codes = groups.columns + 1, groups.codes
        weights = backend.lookup(groups.weights[0, :], codes)

    def of_strip(rows: slice) -> Array:
        return strip_sums(session, tiles.strip(rows, meter), rows, codes)

    if k <= session.rates.few_groups and float64s(8, k + session.workers, n) < session.free:
        m = backend.floats(codes[:, None] == backend.arange(0, k, xp.int32))
        dm = tiles.times(m, meter)
        row_sums, in_group = xp.sum(dm, axis=1), backend.dot(m, dm)
    else:
        sums = tiles.repairing(lambda: session.sum(of_strip, tiles.strips))
        row_sums, in_group = sums[0, :], sums[1, :]
    scalars = xp.stack([xp.sum(in_group * weights), xp.sum(row_sums), xp.sum(row_sums * row_sums)])
    within, total, squares = backend.to_host(scalars).tolist()
    unevenness = max(0.0, squares / n - (total / n) ** 2) ** 0.5 / n
    return FirstPass(within / 2, total / (2 * n), row_sums, unevenness)


@accelerated
def strip_sums(
    session: Session, strip: Iterable[tuple[slice, Array]], rows: slice, codes: Array
) -> Array:
    """One strip's part of each row's sum, and of each row's sum within its group: (2, N)."""
    backend, xp = session.backend, session.xp
    across, within, mirrored = backend.zeros(length(rows)), backend.zeros(length(rows)), []
    for columns, tile in strip:
        off_diagonal, same = columns != rows, codes[rows][:, None] == codes[columns]
        across += xp.sum(tile, axis=1)
        within += backend.dot(tile, xp.astype(same, tile.dtype)) * (2 if off_diagonal else 1)
        if off_diagonal:
            mirrored.append(xp.sum(tile, axis=0))
    before, after = backend.zeros(rows.start), backend.zeros(codes.shape[0] - rows.stop)
    return xp.stack([xp.concat([before, across, *mirrored]), xp.concat([before, within, after])])
