"""The sums of distances from which effect sizes follow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.distances.inspection import among_a_few
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.scaling import unit_scales
from discogpu.engine.distances.stack import Stack
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces


def sums_to_groups(
    session: Session, response: Response, codes: Integers, clusters: Integers | None, index: float
) -> Floats:
    """DM: each row's sum of distances to each group, leaving out its own cluster. In any unit."""
    backend, n, k = session.backend, response.n, int(codes.max()) + 1
    session.consider_kernels(n * n * 5e-9, n * n * 2e-9)
    session.claim(n * (96 + 48 * k), "the sums of distances to each group")
    session.use_cores(n * n * (response.p + 30) * 5e-11, 24 * n * k)
    m = backend.floats(backend.upload(codes)[:, None] == backend.arange(0, k))
    found = Tiles(session, response, index, None).times(m, session.meter, clusters, apart=True)
    return backend.to_host(found).astype(np.float64)


def leading_share(session: Session, response: Response, index: float) -> float:
    """The first principal coordinate's share of T, among a few rows."""
    d = among_a_few(session, response, 160)[0].astype(np.float64) ** index
    d = d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()
    return float(np.linalg.eigvalsh(d)[0] / np.trace(d)) if np.trace(d) else 1.0


@dataclass(frozen=True)
class ColumnSums:
    """For each single column at index 1 and each group: (B, K), in a unit of the column's own."""

    total: Floats
    """(B, 1)."""
    within: Floats
    against_the_rest: Floats
    """The S of that group and all others as a second."""
    shift: Floats
    """Its sign is that of the group's mean less the rest's."""


def column_sums(session: Session, stack: Stack, codes: Integers) -> ColumnSums:
    """From the gaps between sorted values, and how many of a group's rows lie above each."""
    backend, xp, n, sizes = session.backend, session.xp, stack.n, np.bincount(codes).tolist()
    session.claim(96 * n, "one column")
    session.use_cores(len(stack.sets) * n * 3e-8, 96 * n)
    labels, above = backend.upload(codes.astype(np.int32)), backend.floats(backend.arange(1, n))

    def of(slab: Stack, few: slice) -> Array:
        x = slab.part(few).points(backend)[:, :, 0]
        order = xp.argsort(-x, axis=1, stable=False)
        x, own = xp.take_along_axis(x, order, axis=1), backend.lookup(labels, order[:, :-1])
        gaps = (x[:, :-1] - x[:, 1:]) * unit_scales(xp, x[:, :1] - x[:, -1:])[:, None]
        found = [backend.dot(gaps, above * (n - above) / n)]
        for k, size in enumerate(sizes):
            count = xp.cumulative_sum(backend.floats(own == k), axis=1)
            excess = count - above * (size / n)
            terms = count * (size - count) / size, excess * excess / (size * (1 - size / n)), excess
            found += [backend.dot(gaps, term) for term in terms]
        session.meter.advance(length(few) / len(stack.sets))
        return xp.stack(found, axis=1)

    parts = []
    for slab, _ in stack.slabs(session):
        parts += session.map(partial(of, slab), pieces(len(slab.sets), session.block // n))
    table = backend.to_host(session.join(parts)).astype(np.float64)
    return ColumnSums(table[:, :1], table[:, 1::3], table[:, 2::3], table[:, 3::3])
