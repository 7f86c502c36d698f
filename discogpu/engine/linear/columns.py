"""Each column's dispersions by group, from which `by_column` names the group that differs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.distances.powers import power
from discogpu.engine.distances.scaling import unit_scales
from discogpu.engine.distances.stack import Stack
from discogpu.engine.runtime.session import Session, add
from discogpu.engine.runtime.slices import length, pieces


@dataclass(frozen=True)
class ColumnSums:
    """For each single column and each group: (B, K), in a unit of the column's own."""

    total: Floats
    """(B, 1)."""
    within: Floats
    against_the_rest: Floats
    """The S of that group and all others as a second."""
    shift: Floats
    """Its sign is that of the group's mean less the rest's."""


def column_sums(session: Session, stack: Stack, codes: Integers, index: float) -> ColumnSums:
    backend, n, sizes = session.backend, stack.n, np.bincount(codes)
    each = 96 * n if index == 1 else (96 + 32 * len(sizes)) * n
    session.claim(each, "one column")
    session.use_cores(len(stack.sets) * n * 3e-8, each)
    labels = backend.upload(codes.astype(np.int32))
    if index == 1:
        sums, step = partial(_by_gaps, session, labels, sizes.tolist()), session.block // n
    else:
        m = backend.floats(labels[:, None] == backend.arange(0, len(sizes), labels.dtype))
        sums = partial(_by_distances, session, m, index)
        step = session.block // (n if index == 2 else n * n)

    def of(slab: Stack, few: slice) -> Array:
        session.meter.advance(length(few) / len(stack.sets))
        return sums(slab.part(few).points(backend)[:, :, 0])

    parts = []
    for slab, _ in stack.slabs(session):
        parts += session.map(partial(of, slab), pieces(len(slab.sets), step))
    table = backend.to_host(session.join(parts)).astype(np.float64)
    return ColumnSums(table[:, :1], *np.split(table[:, 1:], 3, axis=1))


def _by_gaps(session: Session, labels: Array, sizes: list[int], x: Array) -> Array:
    """At index 1: from the gaps between sorted values, and how many of a group lie above each.

    For (B, N) columns, it gives the fields of `ColumnSums` side by side: (B, 1 + 3K).
    """
    backend, xp, n = session.backend, session.xp, x.shape[1]
    order, above = xp.argsort(-x, axis=1, stable=False), backend.floats(backend.arange(1, n))
    x, own = xp.take_along_axis(x, order, axis=1), backend.lookup(labels, order[:, :-1])
    gaps = (x[:, :-1] - x[:, 1:]) * unit_scales(xp, x[:, :1] - x[:, -1:])[:, None]
    total, within, against, shift = [backend.dot(gaps, above * (n - above) / n)], [], [], []
    for k, size in enumerate(sizes):
        count = xp.cumulative_sum(backend.floats(own == k), axis=1)
        excess = count - above * (size / n)
        within.append(backend.dot(gaps, count * (size - count) / size))
        against.append(backend.dot(gaps, excess * excess / (size * (1 - size / n))))
        shift.append(backend.dot(gaps, excess))
    return xp.stack([*total, *within, *against, *shift], axis=1)


def _by_distances(session: Session, m: Array, index: float, x: Array) -> Array:
    """As `_by_gaps` at any index, from the diagonal and the row sums of MᵀDM."""
    xp, n, sizes = session.xp, x.shape[1], session.xp.sum(m, axis=0)
    x = x - x[:, :1]
    x = x * unit_scales(xp, x)[:, None]
    centred = x - xp.mean(x, axis=1, keepdims=True)
    shift = centred @ m
    if index == 2:  # Σ(a − b)² = Σa² + Σb² − 2·Σa·Σb
        squares = centred**2 @ m
        own = 2 * (sizes * squares - shift**2)
        to_all = n * squares + sizes * xp.sum(squares, axis=1, keepdims=True)
    else:
        own = to_all = None
        for rows in pieces(n, session.block // (x.shape[0] * n)):
            d = power(xp, xp.abs(x[:, rows, None] - x[:, None, :]), index)
            to_groups = xp.reshape(xp.reshape(d, (-1, n)) @ m, (x.shape[0], length(rows), -1))
            own = add(own, xp.sum(to_groups * m[rows, :], axis=1))
            to_all = add(to_all, xp.sum(to_groups, axis=1))
    everything = xp.sum(to_all, axis=1, keepdims=True)
    total, within = everything / (2 * n), own / (2 * sizes)
    rest = (everything - 2 * to_all + own) / (2 * (n - sizes))
    return xp.concat([total, within, total - within - rest, shift], axis=1)
