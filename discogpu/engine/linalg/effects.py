"""The sums of distances from which effect sizes follow."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import among_a_few
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.memory import float64s, row_vectors
from discogpu.engine.session import Session


def sums_to_groups(
    session: Session, response: Response, codes: Integers, clusters: Integers | None, index: float
) -> tuple[Floats, float]:
    """DM: each row's sum of distances to each group, leaving out its own cluster, and the scale."""
    backend, n, k = session.backend, response.n, int(codes.max()) + 1
    session.consider_kernels(n * n * 5e-9, n * n * 2e-9, "tiles")
    session.claim(row_vectors(n) + float64s(6, n, k), "the sums of distances to each group")
    session.use_cores(n * n * (response.p + 30) * 5e-11, float64s(3, n, k))
    m = backend.floats(backend.upload(codes)[:, None] == backend.arange(0, k))
    tiles = Tiles(session, response, index, None)
    sums = tiles.times(m, session.meter, clusters, apart=True)
    return backend.to_host(sums).astype(np.float64), tiles.source.scale


def leading_share(session: Session, response: Response, index: float) -> float:
    """The first principal coordinate's share of T, among a few rows."""
    d = among_a_few(session, response, 160)[0].astype(np.float64) ** index
    d = d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()
    return float(np.linalg.eigvalsh(d)[0] / np.trace(d)) if np.trace(d) else 1.0
