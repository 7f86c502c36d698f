"""MANOVA, with which the paper compares DISCO, for many data sets or permutations at once."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.backend.choose import choose
from discogpu.diagnostics.blocks import check_the_blocks
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.alignment import rescaled_to
from discogpu.engine.procedures.ties import pvalues
from discogpu.engine.resampling.arrangements import rounds
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.resampling.tensors import Contrasts, MeanDifferences, flat
from discogpu.engine.session import Session, run, run_with_progress
from discogpu.engine.sizes import float64s, length
from discogpu.hints import (
    Align,
    BackendName,
    LabelsLike,
    ManovaStatistic,
    Missing,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import check_arguments, check_choice
from discogpu.messages import Notes
from discogpu.models.decomposition import group_contrasts
from discogpu.models.one_factor import check_a_miss
from discogpu.oneway.preparation import OneWay, align_response, prepare
from discogpu.results.manova import ManovaResult

STATISTICS: tuple[str, ...] = get_args(ManovaStatistic)
HOLDS_ALL = "MANOVA, which holds all of x"


def manova(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    statistic: ManovaStatistic = "pillai",
    permutations: int | None = None,
    seed: Seed = None,
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> ManovaResult:
    r"""Test whether K samples have equal means, by Pillai's trace or Wilks's lambda.

    With :math:`\theta_i` the eigenvalues of :math:`H (H + E)^{-1}`, for the between and within
    matrices of sums of products, Pillai's trace is :math:`\sum \theta_i` and Wilks's lambda is
    :math:`\prod (1 - \theta_i)`. Both need p ≤ N − K.

    Parameters
    ----------
    x, groups, seed, strata, clusters, align, missing, backend
        As in `disco`.
    statistic : {"pillai", "wilks"}
    permutations : int, optional
        If given, the p-value comes from a permutation test, as in `disco`. By default it comes
        from the F approximation.

    Returns
    -------
    ManovaResult

    Examples
    --------
    >>> import discogpu as dg
    >>> result = dg.manova(*dg.datasets.iris())
    >>> round(result.statistic, 3), round(result.f, 3), result.df
    (1.192, 53.466, (8.0, 290.0))
    """
    arguments = check_arguments(
        1.0, 0 if permutations is None else permutations, seed, None, backend, align
    )
    check_choice(statistic, "statistic", STATISTICS)
    if permutations is None and not (strata is None and clusters is None):
        raise ValueError("strata and clusters restrict permutations, so give permutations= too.")
    sample = prepare(
        x, groups, arguments,
        distance=False, metric="euclidean", strata=strata, clusters=clusters, missing=missing,
        minds_units=False,
    )  # fmt: skip
    response, codes, (df_between, df_within) = sample.response, sample.codes, sample.df
    if response.distance:
        raise TypeError("x must be points for MANOVA, and is a matrix of distances. Use disco.")
    contrasts, arrangements = mean_contrasts(codes, response.p), sample.choose_permutations()
    rounding = 1e-11 if choose(response.array, sample.settings).has_float64 else 1e-5
    sign = 1 if statistic == "pillai" else -1  # a small lambda speaks against equal means

    def test(points: Response, arrangements: Arrangements) -> tuple[Floats, Floats]:
        job = partial(
            permuted_eigenvalues,
            response=points, codes=codes, contrasts=contrasts, arrangements=arrangements,
        )  # fmt: skip
        observed, replicates = run_with_progress(job, points.array, sample.settings)
        value, null = from_eigenvalues(statistic, observed), from_eigenvalues(statistic, replicates)
        null[np.isclose(null, value, rtol=rounding, atol=rounding**2)] = value
        return value, null

    if (aligned := _aligned(sample)) is None:
        value, null = test(response, arrangements)
    else:
        value, _ = test(response, Shuffles(0, 0, response.n))
        seen, null = test(aligned, arrangements)
        null = sign * rescaled_to(sign * value, sign * null, sign * seen)
    by_permutation = float(pvalues(sign * null, sign * value, arrangements.exact))
    sample.notes.extend(
        check_the_blocks(response, codes, sample.restrictions, by_permutation, sample.settings)
    )
    sample.notes.extend(
        check_a_miss(
            response, codes, sample.restrictions, by_permutation, arguments, aligned is not None
        )
    )

    f, df, f_pvalue = f_approximation(statistic, value, response.p, df_between, df_within)
    return ManovaResult(
        name=statistic,
        statistic=float(value),
        f=float(f),
        df=df,
        pvalue=float(f_pvalue) if permutations is None else by_permutation,
        f_pvalue=float(f_pvalue),
        df_between=df_between,
        df_within=df_within,
        null_distribution=null,
        seed=arguments.seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        dropped=sample.dropped,
        factor=sample.groups.name or "groups",
        notes=tuple(sample.notes),
    )


def _aligned(sample: OneWay[Response]) -> Response | None:
    """The aligned points, if they are wanted and their columns are still independent."""
    notes = Notes()
    aligned = (
        align_response(replace(sample, notes=notes)) if sample.arguments.permutations else None
    )
    if aligned is None:
        return None

    def has_full_rank(session: Session) -> bool:
        session.claim(float64s(6, aligned.n, aligned.p), HOLDS_ALL)
        x = read(session, aligned).points(slice(0, aligned.n), slice(0, aligned.p))
        return bool(whitened(session.backend, x)[1])

    if not run(has_full_rank, aligned.array, sample.settings):
        sample.notes.add("The blocks were not aligned, since that leaves the columns collinear.")
        return None
    sample.notes.extend(notes)
    return aligned


class DimensionError(ValueError):
    """The response has more columns than MANOVA can take."""


def mean_contrasts(codes: Integers, p: int) -> Floats:
    """An orthonormal basis of the differences between group means, if MANOVA can take p columns."""
    sizes = np.bincount(codes).astype(float)
    if p > (df_within := len(codes) - len(sizes)):
        raise DimensionError(
            f"The dimension p = {p} is too large for MANOVA, which needs p ≤ N − K = {df_within}. "
            "DISCO works in any dimension."
        )
    return group_contrasts(codes, np.outer(sizes, sizes))[0]


def from_eigenvalues(statistic: str, theta: Floats) -> Floats:
    """Pillai's Σθ or Wilks's Π(1 − θ), from the eigenvalues θ on the last axis."""
    # Eigenvalues within rounding of either end are put on it.
    theta = np.where(theta < 1e-14, 0.0, np.where(theta > 1 - 1e-14, 1.0, theta))
    return theta.sum(axis=-1) if statistic == "pillai" else np.prod(1 - theta, axis=-1)


def f_approximation(
    statistic: str, value: Floats, p: int, q: int, v: int
) -> tuple[Floats, tuple[float, float], Floats]:
    """F, its degrees of freedom and its p-value, for p columns, q df between groups and v within.

    These are the approximations of Pillai (1955) and Rao (1951), as R's ``summary.manova`` has
    them.
    """
    from scipy.special import fdtrc

    with np.errstate(divide="ignore"):
        if statistic == "pillai":
            s = min(p, q)
            df = float(p * q), float(s * (v - p + s))
            odds = value / (s - value)
        else:  # Rao's approximation
            t = ((p * p * q * q - 4) / (p * p + q * q - 5)) ** 0.5 if p * p + q * q > 5 else 1.0
            df = float(p * q), (v - (p - q + 1) / 2) * t - (p * q - 2) / 2
            odds = value ** (-1 / t) - 1
    f = odds * df[1] / df[0]
    return f, df, fdtrc(*df, f)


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
    # Cholesky squares the condition number, so a pivot has only half of the type's digits.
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

    chunks = session.batches(len(stack.sets), stack.n, stack.p)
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
    session.claim(float64s(6, n, p + df) + float64s(8, n), HOLDS_ALL)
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

        batches = session.batches(length(part), n, df)
        results += session.map(of_batch, batches)
    every = np.concatenate(results)
    return every[0], every[1:]
