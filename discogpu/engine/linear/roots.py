"""MANOVA's roots, for many data sets or many permutations at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.distances.stack import Stack
from discogpu.engine.resampling.arrangements import rounds
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import Contrasts, MeanDifferences, flat
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces


def whitened(backend: Backend, x: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the centred columns of (..., N, p) data, and if it has full rank."""
    xp = backend.xp
    x = x - x[..., :1, :]
    x -= xp.mean(x, axis=-2, keepdims=True)
    reach = xp.max(xp.abs(x), axis=-2, keepdims=True)
    q, r = xp.linalg.qr(x / xp.where(reach > 0, reach, 1.0))
    smallest = xp.min(xp.abs(xp.linalg.diagonal(r)), axis=-1)
    return q, smallest > (1e-7 if backend.has_float64 else 1e-4)


def roots(xp: Any, fit: Array) -> Array:
    """The eigenvalues of H·(H + E)⁻¹, from the (..., K − 1, p) contrasts of whitened data."""
    return xp.linalg.eigvalsh(fit @ fit.mT if fit.shape[-2] <= fit.shape[-1] else fit.mT @ fit)


def roots_of_stack(session: Session, stack: Stack, contrasts: Floats) -> Floats:
    """The roots of each data set, which are NaN where its columns are collinear."""
    backend, xp = session.backend, session.xp
    session.require(64 * stack.n * stack.p, "one data set")
    z = backend.upload(contrasts.T)

    def of(few: slice) -> Array:
        q, full_rank = whitened(backend, stack.points(few, backend))
        return xp.where(full_rank[:, None], roots(xp, z @ q), xp.nan)

    chunks = pieces(len(stack.sets), session.block // (stack.n * stack.p))
    return backend.to_host(session.join(session.map(of, chunks))).astype(np.float64)


def permuted_roots(
    session: Session,
    response: Response,
    codes: Integers,
    contrasts: Floats,
    arrangements: Arrangements,
) -> tuple[Floats, Floats]:
    """The observed roots, and a row of them for each replicate."""
    backend, xp = session.backend, session.xp
    (n, df), p, rows = contrasts.shape, response.p, slice(0, response.n)
    session.claim(n * (48 * p + 48 * df + 64), "MANOVA, which holds all of x")
    session.use_cores(arrangements.count * n * (6 + df * p / 16) * 1e-9, 48 * n * (df + 2))
    q, full_rank = whitened(backend, Reader(session, response).points(rows, slice(0, p)))
    if not bool(full_rank):
        raise ValueError(
            "MANOVA is undefined because the columns of x are collinear, or one is constant. "
            "Leave out the redundant columns, or use disco, which needs no such care."
        )
    fixed = Contrasts(session, contrasts, np.ones((1, df)))
    design = MeanDifferences.one_way(session, codes) if arrangements.resizes else fixed
    found = [backend.to_host(roots(xp, fixed.basis @ q))[None, :]]
    for part in rounds(session, arrangements, arrangements.count, df):
        draw = arrangements.prepare(backend, np.arange(part.start, part.stop))

        def of(batch: slice, draw: Any = draw) -> Array:
            z = design.tensor(design.permuted(draw(batch)), [rows], backend.real)[0]
            fit = xp.reshape(flat(xp, z).T @ q, (df, length(batch), p))
            session.meter.advance(length(batch) / arrangements.count)
            return roots(xp, xp.permute_dims(fit, (1, 0, 2)))

        batches = pieces(length(part), session.block // (n * df))
        found.append(backend.to_host(session.join(session.map(of, batches))))
    every = np.concatenate(found).astype(np.float64)
    return every[0], every[1:]
