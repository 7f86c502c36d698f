"""MANOVA, with which the paper compares DISCO."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.choose import choose
from discogpu.backend.settings import current
from discogpu.engine.inference.ties import pvalues
from discogpu.engine.linear.roots import permuted_roots
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import Seed, check_choice, check_permutations, check_seed
from discogpu.inputs.intake import read_sample
from discogpu.methods.classical import STATISTICS, f_approximation, from_roots, mean_contrasts
from discogpu.methods.one_way_doubts import design_doubts
from discogpu.results.manova import ManovaResult


def manova(
    x: Any,
    groups: Any,
    *,
    statistic: str = "pillai",
    permutations: int | None = None,
    seed: Seed = None,
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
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
    settings, seed = current(backend), check_seed(seed)
    check_choice(statistic, "statistic", STATISTICS)
    count = 0 if permutations is None else check_permutations(permutations)
    if permutations is None and not (strata is None and clusters is None):
        raise ValueError("strata and clusters restrict permutations, so give permutations= too.")
    sample = read_sample(x, groups, settings, missing=missing, strata=strata, clusters=clusters)
    response, codes = sample.response, sample.groups.codes
    if response.distance:
        raise TypeError("x must be points for MANOVA, and is a matrix of distances. Use disco.")
    contrasts = mean_contrasts(codes, response.p)
    arrangements, notes = sample.restrictions.for_groups(codes, count, seed)
    with progress_bar(settings.progress) as meter:
        observed, replicates = run(
            lambda session: permuted_roots(session, response, codes, contrasts, arrangements),
            response.array,
            settings,
            meter,
        )

    value, null = from_roots(statistic, observed), from_roots(statistic, replicates)
    rounding = 1e-11 if choose(response.array, settings).has_float64 else 1e-5
    null[np.isclose(null, value, rtol=rounding, atol=rounding**2)] = value
    sign = 1 if statistic == "pillai" else -1  # a small lambda speaks against equal means
    f, df, f_pvalue = f_approximation(statistic, value, response.p, *sample.df)
    by_permutation = pvalues(sign * null, sign * value, arrangements.exact)
    notes += design_doubts(codes, sample.restrictions, float(by_permutation))
    return ManovaResult(
        name=statistic,
        statistic=float(value),
        f=float(f),
        df=df,
        pvalue=float(f_pvalue if permutations is None else by_permutation),
        f_pvalue=float(f_pvalue),
        df_between=sample.df[0],
        df_within=sample.df[1],
        null_distribution=null,
        seed=seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        dropped=sample.dropped,
        factor=sample.groups.name or "groups",
        notes=(*notes, *sample.notes),
    )
