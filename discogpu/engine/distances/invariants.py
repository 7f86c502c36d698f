"""The sums over D on which the first three permutation moments of S depend."""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.tiles import Tiles, tile_side
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length


@dataclass(frozen=True)
class Invariants:
    """Of a hollow symmetric matrix U whose rows add up to 0, and a vector a that does too."""

    u2: float
    """Σ Uᵢⱼ²."""
    u3: float
    """Σ Uᵢⱼ³."""
    triangles: float
    """tr U³."""
    a2: float
    """Σ aᵢ²."""
    a3: float
    """Σ aᵢ³."""
    aua: float
    """aᵀUa."""
    auu: float
    """Σ aᵢUᵢⱼ²."""


def invariants(session: Session, response: Response, index: float) -> Invariants:
    """Of D / T = U + aᵢ + aⱼ + a constant, off the diagonal. T must not be 0.

    With V the upper triangle of U, tr U³ = 6·Σ V∘VVᵀ. That takes two strips of V at a time.
    """
    backend, xp, n = session.backend, session.xp, response.n
    session.claim(96 * n + 24 * response.p)
    session.use_cores(n**3 * 1e-11, 2**13 * n)
    room = session.free // (128 * n * session.workers)
    height = max(1, min(tile_side(session, n), room, isqrt(session.largest_block)))
    session.claim(64 * n * height * session.workers, "method='moments'")
    keeps = session.try_claim(4 * n * (n + height))
    tiles = Tiles(session, response, index, 0, (height, 4096))

    sums = tiles.times(backend.zeros(n, 1) + 1, session.meter.part(0.1))[:, 0]
    total = xp.sum(sums) / (2 * n)
    a = (sums / total - 2) / max(1, n - 2)
    effects, silent = a + 1 / (n - 1), session.meter.part(0)

    def made(rows: slice) -> Array:
        strip = session.join([tile for _, tile in tiles.strip(rows, silent)], axis=1) / total
        strip -= effects[rows][:, None]
        strip -= effects[rows.start :]
        return xp.triu(strip, k=1)

    kept = session.map(made, tiles.strips) if keeps else []

    def of(number: int) -> Array:
        rows = tiles.strips[number]
        v = kept[number] if kept else made(rows)
        triangles = backend.zeros()
        for later, below in enumerate(tiles.strips[number:], number):
            start, other = below.start - rows.start, kept[later] if kept else made(below)
            triangles += xp.sum(v[:, start : start + length(below)] * (v[:, start:] @ other.T))
            session.meter.advance(1.8 / (len(tiles.strips) * (len(tiles.strips) + 1)))
        squares, own, onward = v * v, a[rows], a[rows.start :]
        auu = xp.sum(own @ squares) + xp.sum(squares @ onward)
        found = [xp.sum(squares), xp.sum(squares * v), 3 * triangles, xp.sum(own * (v @ onward))]
        return xp.stack([*found, auu / 2])

    found = 2 * session.sum(of, range(len(tiles.strips)))
    of_a = xp.stack([xp.sum(a * a), xp.sum(a * a * a)])
    u2, u3, triangles, aua, auu, a2, a3 = backend.to_host(xp.concat([found, of_a])).astype(
        np.float64
    )
    return Invariants(u2, u3, triangles, a2, a3, aua, auu)
