"""The leading eigenvectors of Γ, from a few passes over the tiles (block Lanczos)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.data.response import Response
from discogpu.engine.distances.summands import times
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s

BLOCK = 16
"""The vectors that are multiplied by Γ in one pass."""
LARGE = 3000
"""Beyond this many rows, the axes are found only as finely as a picture shows them."""


@dataclass(frozen=True)
class Ordination:
    """The first two principal coordinates."""

    coordinates: Floats
    """The (N, 2) coordinates, in the unit of the root of a dispersion."""
    shares: Floats
    """Each axis's share of T: (2,)."""


def principal_axes(session: Session, response: Response, index: float) -> Ordination:
    """The first two principal coordinates of the distances to that index."""
    backend, n = session.backend, response.n
    passes, tolerance = (8, 3e-3) if n > LARGE else (24, 1e-9)
    session.claim(float64s(3, n, BLOCK * passes), "an ordination")
    session.consider_kernels(n * n * 1e-8, n * n * 4e-9, "tiles")
    session.use_cores(n * n * 1e-8, float64s(4, n, BLOCK))
    tiles = Tiles(session, response, index, 32 * n * BLOCK * session.workers, many_passes=True)

    def d_times(columns: Floats) -> Floats:
        products = tiles.sum(
            times(session, backend.upload(columns)), session.meter.part(1 / passes)
        )
        return backend.to_host(products).astype(np.float64)

    basis = images = np.empty((n, 0))
    block, total = np.random.default_rng(0).normal(size=(n, BLOCK)), 0.0
    values, vectors = np.zeros(2), np.zeros((n, 2))
    for _ in range(passes):
        if not (block := _new_directions(basis, block)).size:
            break
        products = d_times(np.column_stack([block, np.ones(n)]))
        total = products[:, -1].sum() / (2 * n)
        image = (products.mean(axis=0) - products)[:, :-1] / 2
        basis, images, block = np.hstack([basis, block]), np.hstack([images, image]), image
        small, turns = np.linalg.eigh(basis.T @ images)
        values, turns = small[:-3:-1], turns[:, :-3:-1]
        vectors = basis @ turns
        if np.linalg.norm(images @ turns - vectors * values) <= tolerance * abs(values[0]):
            break
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]])
    values = np.maximum(values, 0)
    unit = tiles.source.scale ** (-index / 2)
    return Ordination(vectors * np.sqrt(values) * unit, values / (total or np.nan))


def _new_directions(basis: Floats, block: Floats) -> Floats:
    """What the block adds to the basis and the constant, as orthonormal columns."""
    for least in (1e-10 * np.linalg.norm(block), 0.5):  # the second round undoes the rounding
        block = block - block.mean(axis=0)
        vectors, values, _ = np.linalg.svd(block - basis @ (basis.T @ block), full_matrices=False)
        block = vectors[:, values > least]
    return block
