"""The eigenvalues of the centred distances, which shape the limit distribution of F."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.distances.response import Response, read
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.distances.tiles import tile_side
from discogpu.engine.runtime.session import Session


@dataclass(frozen=True)
class Spectrum:
    """Of D / T = U + aᵢ + aⱼ + a constant, off the diagonal, where the rows of U add up to 0."""

    eigenvalues: Floats
    """Of −U/2."""
    row_effects: float
    """Σ aᵢ²."""
    remotest: float
    """The largest of the rows' mean distances, as a multiple of their mean."""


def claim_spectrum(session: Session, n: int) -> None:
    others = "unlike method='permutation', method='moments' and method='bound'"
    session.claim(40 * n * n, f"method='asymptotic', which holds all N² distances, {others}")


def spectrum(session: Session, response: Response, index: float) -> Spectrum:
    backend, xp, n = session.backend, session.xp, response.n
    claim_spectrum(session, n)
    side, everything = tile_side(session, n), slice(0, n)
    source = distances_of(read(session, response), index, side, True, 0)
    u = rectangle(source, everything, everything, side)
    sums = xp.sum(u, axis=1)
    total = xp.sum(sums) / (2 * n)
    effects = (sums - 2 * total) / (n - 2)
    u -= effects[:, None]
    u -= effects + 2 * total / (n - 1)
    u *= backend.floats(backend.arange(0, n)[:, None] != backend.arange(0, n))
    eigenvalues = backend.to_host(xp.linalg.eigvalsh(u) / (-2 * total)).astype(np.float64)
    remotest = float(xp.max(sums) / xp.mean(sums))
    return Spectrum(eigenvalues, float(xp.sum((effects / total) ** 2)), remotest)
