"""The energy distance of two samples, and the K-sample energy test."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.choose import is_device_array
from discogpu.backend.settings import current
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Outcome, Procedure, in_user_units, run_test
from discogpu.engine.inference.passes import Forms, GroupForms, TablePass
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.inputs.arguments import (
    Seed,
    check_flag,
    check_index,
    check_permutations,
    check_seed,
    check_stop_after,
)
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.intake import ResponseIntake, read_sample
from discogpu.methods.one_way_doubts import one_way_doubts
from discogpu.methods.ratios import doubts, tested
from discogpu.models.decomposition import group_contrasts
from discogpu.results.energy import EnergyResult


def energy_distance(
    x: Any,
    y: Any,
    *,
    index: float = 1.0,
    unbiased: bool = False,
    normalised: bool = False,
    metric: str = "euclidean",
    missing: str = "raise",
    backend: str | None = None,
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

    Examples
    --------
    >>> import discogpu as dg
    >>> round(dg.energy_distance([0, 2], [5, 7]), 9)
    8.0
    """
    settings, index = current(backend), check_index(index)
    unbiased, normalised = check_flag(unbiased, "unbiased"), check_flag(normalised, "normalised")
    if pandas_index(x) is not None and pandas_index(y) is not None and x.ndim == y.ndim == 2:
        y = y[x.columns] if x.columns.is_unique and set(x.columns) == set(y.columns) else y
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
    first, second = (i.complete_response(own) for i, own in zip(intakes, rows, strict=True))
    if is_device_array(second.array) and not is_device_array(first.array):
        first, second, n, m = second, first, m, n  # the work runs where the first lives
    pooled = replace(first, after=second, largest=0.0)

    def split(codes: Any, response: Response) -> Outcome:
        return run_test(
            OneWayTest(codes, index, Shuffles(0, 0, len(codes))), response, settings, False
        )

    both = split(np.repeat([0, 1], [n, m]), pooled)
    distance = 2 * float(both.between[0]) * (n + m) / (n * m)
    if unbiased or normalised:
        # W = n·g(x, x)/2 + m·g(y, y)/2, so one sample's own total gives both means.
        own = 0.0
        if n > 1:
            alone = split(np.arange(n) % 2, first)
            own = alone.total and in_user_units(alone.total, alone.scale / both.scale, index)
        g_xx, g_yy = 2 * own / n, 2 * (both.within - own) / m
        twice_g_xy = distance + g_xx + g_yy
        distance -= g_xx / (n - 1) + g_yy / (m - 1) if unbiased else 0
        if normalised:
            return float(distance / twice_g_xy) if twice_g_xy else 0.0
    return float(in_user_units(distance, both.scale, index))


def energy_test(
    x: Any,
    groups: Any,
    *,
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    stop_after: int | None = None,
    backend: str | None = None,
) -> EnergyResult:
    r"""The K-sample energy test of equal distributions.

    Its statistic is that of R's ``eqdist.e``, the sum over all pairs of groups of

    .. math:: d_\alpha(A_j, A_k) = \frac{n_j n_k}{n_j + n_k} \mathcal E(A_j, A_k).

    With two groups, or groups of one size, that is K·S and the p-value is `disco`'s.

    Parameters
    ----------
    x, groups, index, permutations, seed, distance, metric, strata, clusters, missing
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
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, stop_after = check_permutations(permutations), check_stop_after(stop_after)
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
        two_samples="likely",  # as dcor's function of this name takes them
    )  # fmt: skip
    codes = sample.groups.codes
    arrangements, notes = sample.restrictions.for_groups(codes, permutations, seed)
    arrangements = stopping(arrangements, stop_after)
    sizes = np.bincount(codes).astype(float)
    k = len(sizes)
    proportional = k == 2 or (np.ptp(sizes) == 0 and not arrangements.resizes)

    test: Procedure = OneWayTest(codes, index, arrangements)
    if not proportional:
        basis, values = group_contrasts(codes, np.outer(sizes, sizes) / np.add.outer(sizes, sizes))
        forms = Forms(basis, np.array([2 * values / k, 0 * values]))  # so S/W stands for S/T
        moved = _each_pair(codes, k) if arrangements.resizes else forms
        test = FormsTest(forms, [TablePass([0], moved, arrangements)], index)
    outcome = run_test(test, sample.response, settings, arrangements.count > 1)

    found = tested(outcome, 0, arrangements, 1.0)
    notes += one_way_doubts(
        sample.response, codes, sample.restrictions, found["pvalue"], index, seed, settings
    )
    ratio, null = found["statistic"], found["null_distribution"]
    statistic = k * float(in_user_units(outcome.between[0], outcome.scale, index))
    with np.errstate(all="ignore"):
        shares = 1 / (1 + 1 / null) if proportional else null
        replicates = k * in_user_units(shares * outcome.total, outcome.scale, index)
    return EnergyResult(
        statistic=statistic,
        pvalue=found["pvalue"],
        null_distribution=np.where((null == ratio) | np.isnan(null), statistic, replicates),
        seed=seed,
        exact=arrangements.exact,
        permutations=len(null),
        stop_after=stop_after,
        index=index,
        dropped=sample.dropped,
        notes=(*notes, *doubts(outcome, sample.response, index, settings), *sample.notes),
        metric=sample.response.origin,
    )


def _each_pair(codes: Integers, k: int) -> GroupForms:
    first, second = np.triu_indices(k, 1)
    weights = np.outer([2 / k, 0], np.ones(len(first)))
    return GroupForms(codes, np.eye(k)[first] - np.eye(k)[second], weights)
