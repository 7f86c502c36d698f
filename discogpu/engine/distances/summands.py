"""The sums over the tiles of D that do not depend on any permutation. All are in float64.

With an `exponent`, the entries of D are raised to that power once they are in float64.
"""

from __future__ import annotations

from discogpu.backend.base import Array, Backend, Integers
from discogpu.engine.accelerated import accelerated
from discogpu.engine.distances.metrics import power
from discogpu.engine.distances.tiles import Strip, Summand
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, length


def times(
    session: Session,
    m: Array,
    units: Integers | None = None,
    apart: bool = False,
    exponent: float = 1,
) -> Summand:
    """D·m, for (N, c) columns. With `units`, only pairs within one count, or those `apart`."""
    backend, xp = session.backend, session.xp
    unit_of_row = None if units is None else backend.upload(units)

    def of_strip(rows: slice, strip: Strip) -> Array:
        across, mirrored = None, []
        for columns, tile in strip:
            tile = power(xp, backend.floats(tile), exponent)
            if unit_of_row is not None:
                same = unit_of_row[rows][:, None] == unit_of_row[columns]
                tile = xp.where(~same if apart else same, tile, 0.0)
            across = add(across, tile @ m[columns, :])
            if columns != rows:
                mirrored.append((columns, tile.T @ m[rows, :]))
        return _among_zeros(backend, m.shape[0], [(rows, across), *mirrored])

    return Summand(of_strip)


def group_sums(session: Session, codes: Array, groups: int, exponent: float) -> Summand:
    """The row sums of D, and a vector that adds up to mₖᵀDmₖ over the rows of group k: (2, N)."""
    backend, xp, n = session.backend, session.xp, codes.shape[0]
    if groups > session.rates.few_groups or float64s(8, groups + session.workers, n) > session.free:
        return Summand(lambda rows, strip: strip_sums(session, strip, rows, codes, exponent))
    m = backend.floats(codes[:, None] == backend.arange(0, groups, xp.int32))
    return Summand(
        times(session, m, exponent=exponent).of_strip,
        lambda dm: xp.stack([xp.sum(dm, axis=1), backend.dot(m, dm)]),
    )


@accelerated
def strip_sums(session: Session, strip: Strip, rows: slice, codes: Array, exponent: float) -> Array:
    """Those tiles' part of `group_sums`, from comparing the (N,) codes of all pairs: (2, N)."""
    backend, xp, n = session.backend, session.xp, codes.shape[0]
    across, within, mirrored = backend.zeros(length(rows)), backend.zeros(length(rows)), []
    for columns, tile in strip:
        tile = power(xp, backend.floats(tile), exponent)
        off_diagonal, same = columns != rows, codes[rows][:, None] == codes[columns]
        across += xp.sum(tile, axis=1)
        within += backend.dot(tile, xp.astype(same, tile.dtype)) * (2 if off_diagonal else 1)
        if off_diagonal:
            mirrored.append((columns, xp.sum(tile, axis=0)))
    parts = [(rows, across), *mirrored], [(rows, within)]
    return xp.stack([_among_zeros(backend, n, part) for part in parts])


def bin_sums(session: Session, bin_of_row: Integers) -> Summand:
    """MᵀDM for rows that are sorted by their bin, so that a tile meets only a few columns of M."""
    backend = session.backend
    count, on_device = int(bin_of_row[-1]) + 1, backend.upload(bin_of_row)

    def one_hot(rows: slice) -> tuple[slice, Array]:
        first, stop = int(bin_of_row[rows.start]), int(bin_of_row[rows.stop - 1]) + 1
        marks = on_device[rows][:, None] == backend.arange(first, stop)
        return slice(first, stop), backend.floats(marks)

    def upper_half(rows: slice, strip: Strip) -> Array:
        (top, left), sums = one_hot(rows), None
        for columns, tile in strip:
            bins, right = one_hot(columns)
            block = (left.T @ backend.floats(tile) @ right) * (0.5 if columns == rows else 1.0)
            sums = add(sums, _among_zeros(backend, count, [(bins, block.T)]))
        return _among_zeros(backend, count, [(top, sums.T)])  # type: ignore[union-attr]

    return Summand(upper_half, lambda half: half + half.T)


def _among_zeros(backend: Backend, n: int, parts: list[tuple[slice, Array]]) -> Array:
    """An array of `n` rows that has these parts in their places, which rise, and else zeros."""
    rest, blocks, end = parts[0][1].shape[1:], [], 0
    for rows, part in [*parts, (slice(n, n), None)]:
        if rows.start > end:
            blocks.append(backend.zeros(rows.start - end, *rest))
        blocks.append(part)
        end = rows.stop
    return blocks[0] if len(blocks) == 2 else backend.xp.concat(blocks[:-1])
