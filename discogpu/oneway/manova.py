"""MANOVA, with which the paper compares DISCO."""

from __future__ import annotations

from typing import get_args

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose
from discogpu.diagnostics.design import unexchangeable_clusters
from discogpu.engine.linalg.manova import permuted_eigenvalues
from discogpu.engine.procedures.ties import pvalues
from discogpu.engine.session import run_with_progress
from discogpu.hints import BackendName, LabelsLike, ManovaStatistic, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments, check_choice
from discogpu.models.decomposition import group_contrasts
from discogpu.oneway.preparation import prepare
from discogpu.results.manova import ManovaResult


def manova(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    statistic: ManovaStatistic = "pillai",
    permutations: int | None = None,
    seed: Seed = None,
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> ManovaResult:
    r"""Test whether K samples have equal means, by Pillai's trace or Wilks's lambda.

    With :math:`\theta_i` the eigenvalues of :math:`H (H + E)^{-1}`, for the between and within
    matrices of sums of products, Pillai's trace is :math:`\sum \theta_i` and Wilks's lambda is
    :math:`\prod (1 - \theta_i)`. Both need p ≤ N − K.

    Parameters
    ----------
    x, groups, seed, strata, clusters, missing, backend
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
        1.0, 0 if permutations is None else permutations, seed, None, backend
    )
    check_choice(statistic, "statistic", STATISTICS)
    if permutations is None and not (strata is None and clusters is None):
        raise ValueError("strata and clusters restrict permutations, so give permutations= too.")
    sample = prepare(
        x, groups, arguments,
        distance=False, metric="euclidean", strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    response, codes, (df_between, df_within) = sample.response, sample.codes, sample.df
    if response.distance:
        raise TypeError("x must be points for MANOVA, and is a matrix of distances. Use disco.")
    contrasts, arrangements = mean_contrasts(codes, response.p), sample.choose_permutations()
    observed, replicates = run_with_progress(
        lambda session: permuted_eigenvalues(session, response, codes, contrasts, arrangements),
        response.array,
        sample.settings,
    )
    value, null = from_eigenvalues(statistic, observed), from_eigenvalues(statistic, replicates)
    rounding = 1e-11 if choose(response.array, sample.settings).has_float64 else 1e-5
    null[np.isclose(null, value, rtol=rounding, atol=rounding**2)] = value
    if statistic == "pillai":
        by_permutation = float(pvalues(null, value, arrangements.exact))
    else:  # a small lambda speaks against equal means
        by_permutation = float(pvalues(-null, -value, arrangements.exact))
    sample.notes.extend(unexchangeable_clusters(codes, sample.restrictions, by_permutation))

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


STATISTICS: tuple[str, ...] = get_args(ManovaStatistic)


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
