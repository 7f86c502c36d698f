"""One-way DISCO analysis (the paper's Sections 2, 3 and 5.1)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from discogpu.diagnostics.response import unusable_dispersions
from discogpu.engine.data.response import Response
from discogpu.engine.distances.invariants import claim_spectrum
from discogpu.engine.procedures.bins import BinnedTest, split_into_bins
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome, in_user_units, run_test
from discogpu.engine.resampling.arrangements import arrange, stopping
from discogpu.engine.session import run
from discogpu.engine.sharing import run_sharing_tiles
from discogpu.hints import (
    Align,
    BackendName,
    LabelsLike,
    Method,
    Metric,
    Missing,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import (
    check_arguments,
    check_count,
)
from discogpu.models.one_factor import check_one_way_test
from discogpu.oneway.preparation import OneWay, prepare, run_aligned
from discogpu.pvalues.limit import check_method, limit_pvalue
from discogpu.pvalues.permutation import permutation_test
from discogpu.results.one_way import DiscoResult


def disco(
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
    method: Method = "permutation",
    bins: int | None = None,
    stop_after: int | None = None,
    backend: BackendName | None = None,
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
    metric : {"euclidean", "seuclidean", "cityblock", "braycurtis", "jaccard", "cosine"}
        The distance between two points, as SciPy defines it. ``"seuclidean"`` divides each column
        by its standard deviation, and suits columns in different units.
    strata : sequence of N labels, optional
        Permute only within these blocks.
    clusters : sequence of N labels, optional
        Units such as subjects or cages. If each lies in one group, whole units exchange their
        labels. Otherwise rows are permuted within them. A warning says where unequal sizes or
        serial correlation make that unsafe; `disco_model` allows for both.
    align : {"auto", True, False}
        Whether to take out the means of the blocks within which rows or clusters move, as a paired
        t-test does. ``"auto"`` does so if ANOVA finds that they differ. The test stays exact, and
        F and the dispersions stay as they are. Aligned pairs can show only a shift.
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
    arguments = check_arguments(index, permutations, seed, stop_after, backend, align)
    check_method(method, Method, strata=strata, clusters=clusters, bins=bins, stop_after=stop_after)
    if method != "permutation":
        arguments = replace(arguments, permutations=0)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    response, codes, notes, index = sample.response, sample.codes, sample.notes, arguments.index
    df_between, df_within = sample.df
    if method == "asymptotic":  # before the table has taken its time
        run(lambda session: claim_spectrum(session, response.n), response.array, sample.settings)

    by_rows = OneWayTest(codes, index, sample.choose_permutations())
    procedure, bins = (by_rows, None) if bins is None else _in_bins(sample, by_rows, bins)
    arrangements = procedure.arrangements

    def replicated(response: Response) -> Outcome:
        if isinstance(procedure, BinnedTest):
            job = partial(procedure, response=response)
            return run_sharing_tiles(job, response, sample.settings)
        return run_test(procedure, response, sample.settings)

    outcome, aligned = run_aligned(sample, by_rows.table_alone, replicated)
    test = permutation_test(outcome, 0, arrangements, df_within / df_between)
    notes.extend(unusable_dispersions(outcome, [test], response, index, sample.settings))
    if method != "permutation":
        test["pvalue"], remarks = limit_pvalue(
            method, test["statistic"], response, codes, arguments
        )
        notes.extend(remarks)
    notes.extend(
        check_one_way_test(
            response, codes, sample.restrictions, test["pvalue"], arguments, aligned=aligned
        )
    )

    between, within, total = (
        float(in_user_units(dispersion, outcome.scale, index))
        for dispersion in (outcome.between[0], outcome.within, outcome.total)
    )
    return DiscoResult(
        **test,
        between=between,
        within=within,
        total=total,
        df_between=df_between,
        df_within=df_within,
        r2=float(outcome.r2[0]),
        seed=arguments.seed,
        index=index,
        method=method,
        bins=bins if arrangements.count else None,
        dropped=sample.dropped,
        factor=sample.groups.name or "groups",
        notes=tuple(notes),
        metric=response.metric_name,
        stop_after=arguments.stop_after,
    )


def _in_bins(
    sample: OneWay[Response], by_rows: OneWayTest, about: int
) -> tuple[OneWayTest | BinnedTest, int]:
    """The test that permutes about that many bins of rows, and how many bins it has."""
    restrictions, arguments = sample.restrictions, sample.arguments
    if restrictions.clusters is not None:
        raise ValueError("bins cannot be used with clusters, which are permuted whole already.")
    about = check_count(about, "bins", 2)
    if not by_rows.arrangements.count:
        return by_rows, 0
    bins = split_into_bins(sample.codes, restrictions.strata, about, arguments.seed)
    if bins is None:
        sample.notes.add(f"{len(sample.codes)} bins of 1 row(s) were permuted.")
        return by_rows, len(sample.codes)
    sample.notes.add(f"{bins.full} bins of {bins.size} row(s) were permuted.")
    arrangements = arrange(bins.codes, bins.strata, arguments.permutations, arguments.seed)
    arrangements = stopping(arrangements, arguments.stop_after)
    return BinnedTest(bins.of_row, bins.codes, arguments.index, arrangements), bins.full
