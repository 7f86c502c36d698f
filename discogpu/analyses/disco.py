"""One-way DISCO analysis (the paper's Sections 2, 3 and 5.1)."""

from __future__ import annotations

from typing import Any

from discogpu.backend.settings import current
from discogpu.engine.inference.bins import BinnedTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Procedure, in_user_units, run_test
from discogpu.engine.resampling.arrangements import arrange, stopping
from discogpu.inputs.arguments import (
    Seed,
    check_count,
    check_index,
    check_permutations,
    check_seed,
    check_stop_after,
)
from discogpu.inputs.bins import Bins, split_into_bins
from discogpu.inputs.intake import Sample, read_sample
from discogpu.methods.limit import METHODS, check_method, limit_pvalue, refuse_if_too_large
from discogpu.methods.one_way_doubts import one_way_doubts
from discogpu.methods.ratios import doubts, share_of_total, tested
from discogpu.results.one_way import DiscoResult


def disco(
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
    method: str = "permutation",
    bins: int | None = None,
    stop_after: int | None = None,
    backend: str | None = None,
) -> DiscoResult:
    r"""Test whether K samples come from one distribution, by their distance components.

    With :math:`g(A, B)` the mean of :math:`\|a - b\|^\alpha` over two samples, the total dispersion
    :math:`T = \frac N2 g(A, A)` of the pooled sample splits into :math:`W = \sum_j \frac{n_j}2
    g(A_j, A_j)` within the groups and :math:`S = T - W` between them. The statistic is

    .. math:: F = \frac{S / (K - 1)}{W / (N - K)}.

    Parameters
    ----------
    x : array_like, shape (N,) or (N, p)
        The response: an array of any supported library, a list, or a pandas or Polars object.
    groups : sequence of N hashable labels
        A pandas Series is matched by its index to the ids of `x`, if that has any.
    index : float in (0, 2]
        The exponent α. Below 2 the test detects any difference in distribution; 2 is ANOVA.
    permutations : int
        The number of replicates. If the design has no more distinct labelings than this, all of
        them are used and the p-value is exact. 0 gives the table with a NaN p-value.
    seed : int or numpy.random.Generator, optional
        One seed gives the same permutations on every backend. By default a fresh one is drawn.
    distance : bool
        Whether `x` is a square or condensed matrix of plain distances, to be raised to `index`.
        A scikit-bio ``DistanceMatrix`` always is.
    metric : {"euclidean", "cityblock", "braycurtis", "jaccard", "cosine"}
        The distance between two points, as SciPy defines it.
    strata : sequence of N labels, optional
        Permute only within these blocks.
    clusters : sequence of N labels, optional
        Units such as subjects or cages. If each lies in one group, whole units exchange their
        labels. Otherwise rows are permuted within them. A warning says where unequal sizes or
        serial correlation make that unsafe; `disco_model` allows for both.
    missing : {"raise", "drop"}
        What to do with rows that hold NaN, infinity, None or a masked value.
    method : {"permutation", "moments", "asymptotic", "bound"}
        ``"moments"`` fits a Pearson III tail to the exact first three moments over all
        permutations, and ``"asymptotic"`` takes it from the spectrum of the distances. Both take
        O(N³) time. ``"bound"`` is the limiting bound of Székely and Bakirov.
    bins : int, optional
        Permute about this many bins of rows and not single rows. F is the same and the level
        stays exact, while permutations become nearly free, for a little power.
    stop_after : int, optional
        Stop at the replicate where this many have reached the observed F, with p = `stop_after` /
        the replicates so far (Besag and Clifford, 1991). 20 gives p to about 25%.
    backend : {"numpy", "cupy", "torch", "jax", "auto"}, optional
        See `options`. By default the work runs where `x` lives.

    Returns
    -------
    DiscoResult

    References
    ----------
    M. L. Rizzo and G. J. Székely (2010). DISCO analysis: A nonparametric extension of
    analysis of variance. Annals of Applied Statistics 4(2), 1034–1055.

    Domingo-Enrich, Dwivedi and Mackey. Cheap Permutation Testing. arXiv 2502.07672.

    Examples
    --------
    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> result = dg.disco(x, species, seed=1)
    >>> round(result.statistic, 3), result.pvalue
    (124.597, 0.001)
    """
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, stop_after = check_permutations(permutations), check_stop_after(stop_after)
    if check_method(
        method, METHODS, strata=strata, clusters=clusters, bins=bins, stop_after=stop_after
    ):
        permutations = 0
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    codes, (df_between, df_within) = sample.groups.codes, sample.df

    arrangements, notes = sample.restrictions.for_groups(codes, permutations, seed)
    refuse_if_too_large(method, sample.response, settings)
    arrangements = stopping(arrangements, stop_after)
    test: Procedure = OneWayTest(codes, index, arrangements)
    binned = None if bins is None else _bins(sample, bins, seed)
    if bins is not None and arrangements.count:
        bins = len(codes) if binned is None else binned.full
        notes.append(f"{bins} bins of {binned.size if binned else 1} row(s) were permuted.")
        if binned is not None:
            arrangements = stopping(
                arrange(binned.codes, binned.strata, permutations, seed), stop_after
            )
            test = BinnedTest(binned.of_row, binned.codes, index, arrangements)

    outcome = run_test(test, sample.response, settings, arrangements.count > 1 and not binned)
    notes += doubts(outcome, sample.response, index, settings)
    found = tested(outcome, 0, arrangements, df_within / df_between)
    if method != "permutation":
        found["pvalue"], said = limit_pvalue(method, found["statistic"], sample, index, settings)
        notes += said
    notes += one_way_doubts(
        sample.response, codes, sample.restrictions, found["pvalue"], index, seed, settings
    )

    between, within, total = (
        float(in_user_units(dispersion, outcome.scale, index))
        for dispersion in (outcome.between[0], outcome.within, outcome.total)
    )
    return DiscoResult(
        **found,
        between=between,
        within=within,
        total=total,
        df_between=df_between,
        df_within=df_within,
        r2=share_of_total(outcome, 0),
        seed=seed,
        index=index,
        method=method,
        bins=bins if arrangements.count else None,
        dropped=sample.dropped,
        factor=sample.groups.name or "groups",
        notes=(*notes, *sample.notes),
        metric=sample.response.origin,
        stop_after=stop_after,
    )


def _bins(sample: Sample, bins: int, seed: int) -> Bins | None:
    if sample.restrictions.clusters is not None:
        raise ValueError("bins cannot be used with clusters, which are permuted whole already.")
    about = check_count(bins, "bins", 2)
    return split_into_bins(sample.groups.codes, sample.restrictions.strata, about, seed)
