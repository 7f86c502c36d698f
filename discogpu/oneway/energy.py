"""The energy distance of two samples, and the K-sample energy test."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.choose import is_device_array
from discogpu.backend.settings import current
from discogpu.diagnostics.response import unusable_dispersions
from discogpu.engine.data.response import Response
from discogpu.engine.data.standardising import standardised
from discogpu.engine.procedures.forms import FormsTest
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome, in_user_units, run_test
from discogpu.engine.procedures.passes import Forms, GroupForms, TablePass
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.session import run_at_home
from discogpu.hints import Align, BackendName, LabelsLike, Metric, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import (
    check_arguments,
    check_flag,
    check_index,
)
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.intake import ResponseIntake
from discogpu.inputs.responses import check_metric
from discogpu.models.decomposition import group_contrasts
from discogpu.models.one_factor import check_one_way_test
from discogpu.oneway.preparation import prepare, run_aligned
from discogpu.pvalues.permutation import permutation_test
from discogpu.results.energy import EnergyResult


def energy_distance(
    x: ResponseLike,
    y: ResponseLike,
    *,
    index: float = 1.0,
    unbiased: bool = False,
    normalised: bool = False,
    metric: Metric = "euclidean",
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> float:
    r"""The energy distance between two samples.

    .. math:: \mathcal E = 2 g(x, y) - g(x, x) - g(y, y),

    where :math:`g` is the mean of :math:`\|a - b\|^\alpha` over all pairs. SciPy's function of
    this name, which is univariate, gives its square root.

    Parameters
    ----------
    x, y : array_like, shape (n,) or (n, p)
        Their numbers of rows may differ. Two pandas frames are matched by column name.
    unbiased : bool
        Leave the pairs of a row with itself out of g(x, x) and g(y, y). The result may be negative.
    normalised : bool
        Divide by 2 g(x, y), so that the biased form lies in [0, 1].
    index, metric, missing, backend
        As in `disco`.

    Returns
    -------
    float
        A plain number, through which neither PyTorch nor JAX can take a gradient.

    Examples
    --------
    >>> import discogpu as dg
    >>> round(dg.energy_distance([0, 2], [5, 7]), 9)
    8.0
    """
    settings, index = current(backend), check_index(index)
    unbiased, normalised = check_flag(unbiased, "unbiased"), check_flag(normalised, "normalised")
    y = _with_the_columns_of(x, y)
    standardises = check_metric(metric) == "seuclidean"  # by the variances of both samples together
    metric = "euclidean" if standardises else metric
    intakes = [
        ResponseIntake(s, False, missing, settings, name, False, metric)
        for s, name in ((x, "x"), (y, "y"))
    ]
    first, second = (intake.response for intake in intakes)
    if first.p != second.p:
        raise ValueError(f"x has {first.p} column(s) and y has {second.p}. They must match.")
    rows = [intake.complete_rows() for intake in intakes]
    n, m = map(len, rows)
    if unbiased and min(n, m) < 2:
        raise ValueError("unbiased=True needs at least two rows in each of x and y.")
    first, second = (
        intake.complete_response(kept) for intake, kept in zip(intakes, rows, strict=True)
    )
    if is_device_array(second.array) and not is_device_array(first.array):
        first, second, n, m = second, first, m, n  # the work runs where the first lives
    pooled = replace(first, after=second, largest=0.0)
    if standardises:
        pooled = run_at_home(standardised, pooled, settings)
        first = replace(pooled, after=None)

    def split(codes: Any, response: Response) -> Outcome:
        return run_test(OneWayTest(codes, index, Shuffles(0, 0, len(codes))), response, settings)

    both = split(np.repeat([0, 1], [n, m]), pooled)
    distance = 2 * float(both.between[0]) * (n + m) / (n * m)
    if unbiased or normalised:
        # W = n·g(x, x)/2 + m·g(y, y)/2, so one sample's own total gives both means.
        x_total = 0.0
        if n > 1:
            alone = split(np.arange(n) % 2, first)
            x_total = alone.total and in_user_units(alone.total, alone.scale / both.scale, index)
        g_xx, g_yy = 2 * x_total / n, 2 * (both.within - x_total) / m
        twice_g_xy = distance + g_xx + g_yy
        if unbiased:
            distance -= g_xx / (n - 1) + g_yy / (m - 1)
        if normalised:
            return float(distance / twice_g_xy) if twice_g_xy else 0.0
    return float(in_user_units(distance, both.scale, index))


def _with_the_columns_of(x: Any, y: Any) -> Any:
    """`y` with its columns in the order of `x`'s, if both are frames with the same columns."""
    are_frames = (
        pandas_index(x) is not None and pandas_index(y) is not None and x.ndim == y.ndim == 2
    )
    if are_frames and x.columns.is_unique and set(x.columns) == set(y.columns):
        return y[x.columns]
    return y


def energy_test(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    stop_after: int | None = None,
    backend: BackendName | None = None,
) -> EnergyResult:
    r"""The K-sample energy test of equal distributions.

    Its statistic is that of R's ``eqdist.e``, the sum over all pairs of groups of

    .. math:: d_\alpha(A_j, A_k) = \frac{n_j n_k}{n_j + n_k} \mathcal E(A_j, A_k).

    With two groups, or groups of one size, that is K·S and the p-value is `disco`'s.

    Parameters
    ----------
    x, groups, index, permutations, seed, distance, metric, strata, clusters, align, missing
        As in `disco`.
    stop_after, backend
        As in `disco`.

    Returns
    -------
    EnergyResult

    Examples
    --------
    >>> import discogpu as dg
    >>> round(dg.energy_test(*dg.datasets.gravity(), seed=1).statistic, 3)
    801.789
    """
    arguments = check_arguments(index, permutations, seed, stop_after, backend, align)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
        two_samples="likely",  # as dcor's function of this name takes them
    )  # fmt: skip
    response, codes, notes, index = sample.response, sample.codes, sample.notes, arguments.index
    arrangements, sizes = sample.choose_permutations(), np.bincount(codes)
    k = len(sizes)
    is_disco = k == 2 or (np.ptp(sizes) == 0 and not arrangements.resizes)
    kind = OneWayTest if is_disco else _sum_over_pairs
    replicated = partial(run_test, kind(codes, index, arrangements), settings=sample.settings)
    outcome, aligned = run_aligned(
        sample, kind(codes, index, Shuffles(0, 0, len(codes))), replicated
    )
    test = permutation_test(outcome, 0, arrangements, 1.0)
    notes.extend(
        check_one_way_test(
            response, codes, sample.restrictions, test["pvalue"], arguments, aligned=aligned
        )
    )
    notes.extend(unusable_dispersions(outcome, [test], response, index, sample.settings))

    ratio, null = test["statistic"], test["null_distribution"]
    statistic = k * float(in_user_units(outcome.between[0], outcome.scale, index))
    with np.errstate(all="ignore"):
        shares_of_total = 1 / (1 + 1 / null) if is_disco else null
        replicates = k * in_user_units(shares_of_total * outcome.total, outcome.scale, index)
    return EnergyResult(
        statistic=statistic,
        pvalue=test["pvalue"],
        null_distribution=np.where((null == ratio) | np.isnan(null), statistic, replicates),
        seed=arguments.seed,
        exact=arrangements.exact,
        permutations=len(null),
        stop_after=arguments.stop_after,
        index=index,
        dropped=sample.dropped,
        notes=tuple(notes),
        metric=response.metric_name,
    )


def _sum_over_pairs(codes: Integers, index: float, arrangements: Arrangements) -> FormsTest:
    """The test of Σ dₐ(Aⱼ, Aₖ) / K. Its model explains nothing, so its ratios are shares of T."""
    sizes = np.bincount(codes).astype(float)
    k = len(sizes)
    basis, weights = group_contrasts(codes, np.outer(sizes, sizes) / np.add.outer(sizes, sizes))
    observed = Forms(basis, np.array([2 * weights / k, np.zeros_like(weights)]))
    permuted: Forms | GroupForms = observed
    if arrangements.resizes:  # so each pair needs a column of its own
        first, second = np.triu_indices(k, 1)
        sides = np.eye(k)[first] - np.eye(k)[second]
        permuted = GroupForms(codes, sides, np.outer([2 / k, 0], np.ones(len(first))))
    return FormsTest(observed, [TablePass([0], permuted, arrangements)], index)
