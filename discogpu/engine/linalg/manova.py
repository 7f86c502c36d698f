"""MANOVA's eigenvalues, for many data sets or many permutations at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.stack import Stack
from discogpu.engine.memory import float64s
from discogpu.engine.resampling.arrangements import rounds
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import Contrasts, MeanDifferences, flat
from discogpu.engine.session import Session
from discogpu.engine.slices import length, pieces


def whitened(backend: Backend, x: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the centred columns of (..., N, p) data, and if it has full rank.

    This is QR by two shifted Cholesky steps and one of Newton's. Unlike Householder's, these are
    a few batched calls on a GPU, however many data sets there are.
    """
    xp, (n, p) = backend.xp, x.shape[-2:]
    x = x - x[..., :1, :]
    x -= xp.mean(x, axis=-2, keepdims=True)
    reach = xp.max(xp.abs(x), axis=-2, keepdims=True)
    q, pivots = x / xp.where(reach > 0, reach, 1.0), 1.0
    identity = xp.eye(p, dtype=x.dtype, device=backend.device)
    for _ in range(2):
        gram = q.mT @ q
        size = xp.sum(xp.linalg.diagonal(gram), axis=-1)[..., None, None] + 1
        lower = xp.linalg.cholesky(gram + identity * size * float(xp.finfo(x.dtype).eps * n**0.5))
        q, pivots = q @ xp.linalg.inv(lower).mT, pivots * xp.linalg.diagonal(lower)
    q = q @ (1.5 * identity - 0.5 * (q.mT @ q))
    return q, xp.min(pivots, axis=-1) > (1e-7 if backend.has_float64 else 1e-4)


def eigenvalues(backend: Backend, fit: Array) -> Floats:
    """The eigenvalues of H·(H + E)⁻¹, from the (..., K − 1, p) contrasts of whitened data.

    The matrices are tiny, and go to the host: some devices fail on many, and some have no solver.
    """
    small = fit @ fit.mT if fit.shape[-2] <= fit.shape[-1] else fit.mT @ fit
    return np.linalg.eigvalsh(backend.to_host(small).astype(np.float64))


def eigenvalues_of_stack(session: Session, stack: Stack, contrasts: Floats) -> Floats:
    """The eigenvalues of each data set, which are NaN where its columns are collinear."""
    backend = session.backend
    session.require(float64s(8, stack.n, stack.p), "one data set")
    z = backend.upload(contrasts.T)

    def of_sets(few: slice) -> Floats:
        q, full_rank = whitened(backend, stack.part(few).points(backend))
        fit = session.xp.where(full_rank[:, None, None], z @ q, 0.0)
        return np.where(backend.to_host(full_rank)[:, None], eigenvalues(backend, fit), np.nan)

    chunks = pieces(len(stack.sets), session.block // (stack.n * stack.p))
    return np.concatenate(session.map(of_sets, chunks))


def permuted_eigenvalues(
    session: Session,
    response: Response,
    codes: Integers,
    contrasts: Floats,
    arrangements: Arrangements,
) -> tuple[Floats, Floats]:
    """The observed eigenvalues, and a row of them for each replicate."""
    backend, xp = session.backend, session.xp
    (n, df), p, rows = contrasts.shape, response.p, slice(0, response.n)
    session.claim(float64s(6, n, p + df) + float64s(8, n), "MANOVA, which holds all of x")
    session.use_cores(arrangements.count * n * (6 + df * p / 16) * 1e-9, float64s(6, n, df + 2))
    q, full_rank = whitened(backend, read(session, response).points(rows, slice(0, p)))
    if not bool(full_rank):
        raise ValueError(
            "MANOVA is undefined because the columns of x are collinear, or one is constant. "
            "Leave out the redundant columns, or use disco, which needs no such care."
        )
    fixed = Contrasts(session, contrasts, np.ones((1, df)))
    design = MeanDifferences.one_way(session, codes) if arrangements.resizes else fixed
    results = [eigenvalues(backend, fixed.basis @ q)[None, :]]
    for part in rounds(session, arrangements, arrangements.count, df):
        draw = arrangements.prepare(backend, np.arange(part.start, part.stop))

        def of_batch(batch: slice, draw: Any = draw) -> Floats:
            z = design.tensor(design.permuted(draw(batch)), [rows], backend.real)[0]
            fit = xp.reshape(flat(xp, z).T @ q, (df, length(batch), p))
            session.meter.advance(length(batch) / arrangements.count)
            return eigenvalues(backend, xp.permute_dims(fit, (1, 0, 2)))

        batches = pieces(length(part), session.block // (n * df))
        results += session.map(of_batch, batches)
    every = np.concatenate(results)
    return every[0], every[1:]
