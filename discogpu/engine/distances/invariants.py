"""The sums and eigenvalues of D on which the moments and the limit distribution of S depend."""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.data.response import Response
from discogpu.engine.distances.summands import times
from discogpu.engine.distances.tiles import Tiles, all_distances, tile_side
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, length, row_vectors


@dataclass(frozen=True)
class Invariants:
    """Sums over a symmetric U with a zero diagonal and zero row sums, and a centred vector a."""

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
    """The invariants of D / T = U + aᵢ + aⱼ + a constant, off the diagonal. T must not be 0.

    With V the upper triangle of U, tr U³ = 6·Σ V∘VVᵀ. That takes two strips of V at a time.
    """
    backend, xp, n = session.backend, session.xp, response.n
    session.claim(row_vectors(n) + float64s(3, response.p))
    session.use_cores(n**3 * 1e-11, float64s(n, 1024))
    room = session.free // float64s(16, n, session.workers)
    height = max(1, min(tile_side(session, n), room, isqrt(session.largest_block)))
    session.claim(float64s(8, n, height, session.workers), "method='moments'")
    keeps = session.try_claim(float64s(n, n + height) // 2)
    tiles = Tiles(session, response, index, 0, (height, 4096))

    sums = tiles.sum(times(session, backend.zeros(n, 1) + 1), session.meter.part(0.1))[:, 0]
    total = xp.sum(sums) / (2 * n)
    a = (sums / total - 2) / max(1, n - 2)
    effects = a + 1 / (n - 1)

    def made(rows: slice) -> Array:
        strip = session.join([tiles.tile(rows, c) for c in tiles.columns_of(rows)], axis=1) / total
        strip -= effects[rows][:, None]
        strip -= effects[rows.start :]
        return xp.triu(strip, k=1)

    kept = session.map(made, tiles.strips) if keeps else []

    def of_strip(number: int) -> Array:
        rows = tiles.strips[number]
        v = kept[number] if kept else made(rows)
        triangles = backend.zeros()
        for later, below in enumerate(tiles.strips[number:], number):
            start, other = below.start - rows.start, kept[later] if kept else made(below)
            triangles += xp.sum(v[:, start : start + length(below)] * (v[:, start:] @ other.T))
            session.meter.advance(1.8 / (len(tiles.strips) * (len(tiles.strips) + 1)))
        squares, a_of_rows, onward = v * v, a[rows], a[rows.start :]
        auu = xp.sum(a_of_rows @ squares) + xp.sum(squares @ onward)
        totals = [
            xp.sum(squares),
            xp.sum(squares * v),
            3 * triangles,
            xp.sum(a_of_rows * (v @ onward)),
        ]
        return xp.stack([*totals, auu / 2])

    totals = 2 * session.sum(of_strip, range(len(tiles.strips)))
    of_a = xp.stack([xp.sum(a * a), xp.sum(a * a * a)])
    u2, u3, triangles, aua, auu, a2, a3 = backend.to_host(xp.concat([totals, of_a])).astype(
        np.float64
    )
    return Invariants(u2, u3, triangles, a2, a3, aua, auu)


@dataclass(frozen=True)
class Spectrum:
    """A summary of D / T = U + aᵢ + aⱼ + a constant, split as in `invariants`."""

    eigenvalues: Floats
    """The eigenvalues of −U/2: (N,)."""
    row_effects: float
    """Σ aᵢ²."""
    remotest: float
    """The largest of the rows' mean distances, as a multiple of their mean."""


def claim_spectrum(session: Session, n: int) -> None:
    others = "unlike method='permutation', method='moments' and method='bound'"
    session.claim(float64s(5, n, n), f"method='asymptotic', which holds all N² distances, {others}")


def spectrum(session: Session, response: Response, index: float) -> Spectrum:
    """Make all of D, and find the eigenvalues of its centred form."""
    backend, xp, n = session.backend, session.xp, response.n
    claim_spectrum(session, n)
    u, _ = all_distances(session, response, index)
    sums = xp.sum(u, axis=1)
    total = xp.sum(sums) / (2 * n)
    effects = (sums - 2 * total) / (n - 2)
    u -= effects[:, None]
    u -= effects + 2 * total / (n - 1)
    u *= backend.floats(backend.arange(0, n)[:, None] != backend.arange(0, n))
    eigenvalues = backend.to_host(xp.linalg.eigvalsh(u) / (-2 * total)).astype(np.float64)
    remotest = float(xp.max(sums) / xp.mean(sums))
    return Spectrum(eigenvalues, float(xp.sum((effects / total) ** 2)), remotest)
