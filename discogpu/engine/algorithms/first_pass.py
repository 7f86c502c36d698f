"""The observed W and T, and the row sums of D, from one float64 pass over the tiles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from discogpu.backend.base import Array
from discogpu.engine.accelerated import accelerated
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.memory import float64s
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session, add
from discogpu.engine.slices import length

FEW_GROUPS = 8
"""Up to this many groups, the skinny product DM costs less than comparing all pairs' labels."""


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

    if (
        not session.compiled
        and k <= FEW_GROUPS
        and float64s(8, k + session.workers, n) < session.free
    ):
        m = backend.floats(codes[:, None] == backend.arange(0, k, xp.int32))
        row_sums, in_group = tiles.repairing(lambda: _by_products(tiles, m, meter))
    else:
        sums = tiles.repairing(lambda: session.sum(of_strip, tiles.strips))
        row_sums, in_group = sums[0, :], sums[1, :]
    scalars = xp.stack([xp.sum(in_group * weights), xp.sum(row_sums), xp.sum(row_sums * row_sums)])
    within, total, squares = backend.to_host(scalars).tolist()
    unevenness = max(0.0, squares / n - (total / n) ** 2) ** 0.5 / n
    return FirstPass(within / 2, total / (2 * n), row_sums, unevenness)


def _by_products(tiles: Tiles, m: Array, meter: Meter) -> tuple[Array, Array]:
    """Each row's sum, and shares of the sums within groups, from the upper half of DM."""
    session, backend, xp = tiles.session, tiles.session.backend, tiles.session.xp
    ones, zeros = backend.zeros(1, tiles.height) + 1, backend.zeros(1, tiles.n)
    diagonal, beyond, down = [], [], backend.zeros(1, tiles.n)

    def of_strip(rows: slice) -> tuple[Array, Array, Array]:
        on_diagonal, later, mirrored = None, None, [zeros[:, : rows.stop]]
        for columns, tile in tiles.strip(rows, meter):
            if columns == rows:
                on_diagonal = tile @ m[rows, :]
            else:
                later = add(later, tile @ m[columns, :])
                mirrored.append(ones[:, : length(rows)] @ tile)
        return (
            on_diagonal,
            xp.zeros_like(on_diagonal) if later is None else later,
            session.join(mirrored, axis=1),
        )

    def receive(parts: tuple[Array, Array, Array]) -> None:
        nonlocal down
        diagonal.append(parts[0])
        beyond.append(parts[1])
        down += parts[2]

    session.each(of_strip, tiles.strips, receive)
    near, far = session.join(diagonal), session.join(beyond)
    return xp.sum(near + far, axis=1) + down[0, :], backend.dot(m, near + 2 * far)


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
