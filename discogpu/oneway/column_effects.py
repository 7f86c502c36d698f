"""ω² within blocks, for many single columns at once.

Both sums of the estimate in `omega` are weighted sums of the distances within the cells of a few
partitions of the rows. For one column, such a sum takes only a sort.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.codes import crossed, first_rows
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.metrics import power
from discogpu.engine.session import Session
from discogpu.engine.sizes import row_vectors
from discogpu.oneway.column_sums import for_each_column
from discogpu.oneway.effect_size import OmegaBlocks

Partition: TypeAlias = tuple[Integers, Floats]
"""Each row's cell, and what that cell's pairs of rows weigh in the two sums: (N,) and (N, 2)."""
Sums: TypeAlias = Callable[[Array], Array]
"""Gives a partition's part of the two sums, for (B, N) columns: (B, 2)."""


def omega_within_blocks(
    session: Session, stack: Stack, codes: Integers, blocks: OmegaBlocks, index: float
) -> Floats:
    """ω² of each aligned column: (B,)."""
    if blocks.is_stratified:
        partitions = _within_strata(codes, blocks.strata)
    else:
        partitions = _across_units(
            codes, np.arange(len(codes)) if blocks.clusters is None else blocks.clusters
        )
    session.claim(row_vectors(stack.n), "one column")
    xp, n = session.xp, stack.n
    by_sorting = index in (1, 2)
    kind = {1.0: _by_ranks, 2.0: _by_deviations}.get(index, partial(_by_pairs, index=index))
    parts = [kind(session, *partition) for partition in partitions]

    def sums(x: Array) -> Array:
        x = x - x[:, :1]
        x = x * unit_scales(xp, x)[:, None]
        return sum(part(x) for part in parts)

    within, total = for_each_column(
        session, stack, sums, session.block // (n if by_sorting else n * n)
    ).T
    return 1 - within / np.where(total > 0, total, np.nan)


def _within_strata(codes: Integers, usable: list[Integers]) -> list[Partition]:
    """As in `omega.stratum_of`, a cell of one row has the spread of its stratum's other cells."""
    strata = np.zeros_like(codes)
    for number, rows in enumerate(usable, start=1):
        strata[rows] = number
    strata, is_used = crossed(strata), strata > 0
    cells = crossed(strata, codes)
    in_cell, in_stratum = np.bincount(cells)[cells], np.bincount(strata)[strata]
    singles, pairs = np.bincount(strata, in_cell == 1), np.bincount(strata, in_cell - 1)
    within = is_used * (1 / np.maximum(1, in_cell - 1) + (singles / np.maximum(1, pairs))[strata])
    return [
        (cells, np.column_stack([within, within / in_stratum])),
        (strata, np.outer(is_used / in_stratum, [0, 1])),
    ]


def _across_units(codes: Integers, units: Integers) -> list[Partition]:
    """Pairs within a unit are left out. All pairs of different groups have one mean distance."""
    n, sizes, cells = len(codes), np.bincount(codes), crossed(units, codes)
    inside = np.bincount(codes[first_rows(cells)], np.bincount(cells) ** 2)
    of_groups = (sizes / np.maximum(1, sizes**2 - inside))[codes]
    unlike = n * n - sizes @ sizes
    across = unlike / n / max(1, unlike - np.sum(np.bincount(units) ** 2) + inside.sum())
    alike = np.column_stack([of_groups, of_groups * sizes[codes] / n - across])
    every = np.tile([0, across], (n, 1))
    return [(codes, alike), (cells, -alike), (0 * codes, every), (crossed(units), -every)]


def _by_ranks(session: Session, cells: Integers, weights: Floats) -> Sums:
    """Over all pairs of m sorted values, Σ|a − b| = 2·Σ (2·rank − m + 1)·value."""
    backend, xp, order = session.backend, session.xp, np.argsort(cells, kind="stable")
    sizes = np.bincount(cells)
    centred_ranks = 2 * np.arange(len(cells)) + 1 - (2 * np.cumsum(sizes) - sizes)[cells[order]]
    factors, of_rows = (
        backend.upload(2 * centred_ranks[:, None] * weights[order]),
        backend.upload(cells),
    )

    def sums(x: Array) -> Array:
        rising = xp.argsort(x, axis=1, stable=False)
        by_cell = xp.argsort(backend.lookup(of_rows, rising), axis=1, stable=True)
        return xp.take_along_axis(xp.take_along_axis(x, rising, axis=1), by_cell, axis=1) @ factors

    return sums


def _by_deviations(session: Session, cells: Integers, weights: Floats) -> Sums:
    """Over all pairs of m values, Σ(a − b)² = 2m·Σ(a − mean)²."""
    means = GroupMeans(session.backend, cells)
    factors = session.backend.upload(2 * np.bincount(cells)[cells][:, None] * weights)
    return lambda x: means.subtract_from(x.T).T ** 2 @ factors


def _by_pairs(session: Session, cells: Integers, weights: Floats, index: float) -> Sums:
    backend, xp = session.backend, session.xp
    of_rows, factors = backend.upload(cells), backend.upload(weights)

    def of_strip(x: Array, rows: slice) -> Array:
        d = power(xp, xp.abs(x[:, rows, None] - x[:, None, :]), index)
        return backend.dot(d, backend.floats(of_rows[rows][:, None] == of_rows)) @ factors[rows, :]

    return lambda x: sum(of_strip(x, rows) for rows in session.batches(len(cells), *x.shape))
