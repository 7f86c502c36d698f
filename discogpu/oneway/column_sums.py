"""Each column's dispersions by group, and from those which group differs, and in what way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.algorithms.base import on_the_host
from discogpu.engine.algorithms.ranks import SortedColumns
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.metrics import power
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, length, pieces, row_vectors

MOSTLY_A_SHIFT = 0.8
"""Two distribution functions do not cross if the shift is all of the area between them. Where it is
less than this share, and the spreads clearly differ, the difference is called one of spread."""


@dataclass(frozen=True)
class ColumnSums:
    """Dispersions of B single columns by group: (B, K), each in a unit of the column's own."""

    total: Floats
    """The total dispersion T: (B, 1)."""
    within: Floats
    against_the_rest: Floats
    """The S of that group and all others as a second."""
    shift: Floats
    """A number with the sign of the group's mean less the rest's."""
    area: Floats
    """At index 1, the area between their distribution functions, in the unit of `shift`."""


def standing_out(
    sums: ColumnSums, by_gaps: ColumnSums, sizes: Integers
) -> tuple[Integers, list[str]]:
    """For each column, the group that differs most from the rest, and the way in which it does.

    `by_gaps` is at index 1. Either of two groups stands out as much as the other, so the higher or
    the wider one is named.
    """
    rest_sizes, shift = sizes.sum() - sizes, by_gaps.shift
    of_the_rest = by_gaps.total - by_gaps.within - by_gaps.against_the_rest
    with np.errstate(all="ignore"):
        log_ratio = np.log(by_gaps.within / (sizes - 1) * (rest_sizes - 1) / np.abs(of_the_rest))
    # For n normal values, the log of such a spread has a variance of about 0.5 / n.
    spreads_differ = np.abs(log_ratio) > 2 * np.sqrt(0.5 / sizes + 0.5 / rest_sizes)
    in_spread = spreads_differ & (np.abs(shift) < MOSTLY_A_SHIFT * by_gaps.area)
    upward = np.where(in_spread, log_ratio, shift)
    shares = np.round(sums.against_the_rest / np.where(sums.total > 0, sums.total, 1), 9)
    groups = np.argmax(upward if len(sizes) == 2 else shares, axis=1)

    chosen = np.arange(len(groups)), groups
    words = np.array([["lower", "higher"], ["narrower", "wider"]])
    directions = words[1 * in_spread[chosen], 1 * (upward[chosen] > 0)]
    is_rounding = ~in_spread[chosen] & (np.abs(shift[chosen]) <= 1e-9 * by_gaps.total[:, 0])
    return groups, np.where(is_rounding, "", directions).tolist()


def column_sums(session: Session, stack: Stack, codes: Integers, index: float) -> ColumnSums:
    """The dispersions by group of each single column in the stack."""
    backend, n, sizes = session.backend, stack.n, np.bincount(codes)
    each = row_vectors(n) if index == 1 else row_vectors(n) + float64s(4, n, len(sizes))
    session.claim(each, "one column")
    session.use_cores(len(stack.sets) * n * 3e-8, each)
    labels = backend.upload(codes.astype(np.int32))
    if index == 1:
        sums, step = partial(_by_gaps, session, labels, sizes.tolist()), session.block // n
    else:
        m = backend.floats(labels[:, None] == backend.arange(0, len(sizes), labels.dtype))
        sums = partial(_by_distances, session, m, index)
        step = session.block // (n if index == 2 else n * n)

    table = for_each_column(session, stack, sums, step)
    return ColumnSums(table[:, :1], *np.split(table[:, 1:], 4, axis=1))


def for_each_column(
    session: Session, stack: Stack, sums: Callable[[Array], Array], step: int
) -> Floats:
    """``sums(x)`` of `step` columns (B, N) at a time, joined on the host."""

    def of_columns(slab: Stack, few: slice) -> Array:
        session.meter.advance(length(few) / len(stack.sets))
        return sums(slab.part(few).points(session.backend)[:, :, 0])

    parts = []
    for slab, _ in stack.slabs(session):
        parts += session.map(partial(of_columns, slab), pieces(len(slab.sets), step))
    return on_the_host(session.backend, session.join(parts))


def _by_gaps(session: Session, labels: Array, sizes: list[int], x: Array) -> Array:
    """At index 1: from the gaps between sorted values, and how many of a group lie above each.

    For (B, N) columns, it gives the fields of `ColumnSums` side by side: (B, 1 + 4K).
    """
    backend, xp, n = session.backend, session.xp, x.shape[1]
    columns = SortedColumns(session, x)
    gaps, groups = columns.gaps, backend.lookup(labels, columns.order[:, :-1])
    above = backend.floats(backend.arange(1, n))
    total = [backend.dot(gaps, above * (n - above) / n)]
    within, against, shift, area = [], [], [], []
    for k, size in enumerate(sizes):
        count = xp.cumulative_sum(backend.floats(groups == k), axis=1)
        excess = count - above * (size / n)
        within.append(backend.dot(gaps, count * (size - count) / size))
        against.append(backend.dot(gaps, excess * excess / (size * (1 - size / n))))
        shift.append(backend.dot(gaps, excess))
        area.append(backend.dot(gaps, xp.abs(excess)))
    return xp.stack([*total, *within, *against, *shift, *area], axis=1)


def _by_distances(session: Session, m: Array, index: float, x: Array) -> Array:
    """The table of `_by_gaps` at any index, from the diagonal and the row sums of MᵀDM."""
    xp, n, sizes = session.xp, x.shape[1], session.xp.sum(m, axis=0)
    x = x - x[:, :1]
    x = x * unit_scales(xp, x)[:, None]
    centred = x - xp.mean(x, axis=1, keepdims=True)
    shift = centred @ m
    if index == 2:  # Σ(a − b)² = Σa² + Σb² − 2·Σa·Σb
        squares = centred**2 @ m
        in_group = 2 * (sizes * squares - shift**2)
        to_all = n * squares + sizes * xp.sum(squares, axis=1, keepdims=True)
    else:
        in_group = to_all = None
        for rows in session.batches(n, x.shape[0], n):
            d = power(xp, xp.abs(x[:, rows, None] - x[:, None, :]), index)
            to_groups = xp.reshape(xp.reshape(d, (-1, n)) @ m, (x.shape[0], length(rows), -1))
            in_group = add(in_group, xp.sum(to_groups * m[rows, :], axis=1))
            to_all = add(to_all, xp.sum(to_groups, axis=1))
    everything = xp.sum(to_all, axis=1, keepdims=True)
    total, within = everything / (2 * n), in_group / (2 * sizes)
    rest = (everything - 2 * to_all + in_group) / (2 * (n - sizes))
    return xp.concat([total, within, total - within - rest, shift, xp.abs(shift)], axis=1)
