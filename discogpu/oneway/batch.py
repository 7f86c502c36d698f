"""The one-way test of many data sets with one design."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.diagnostics.blocks import uneven_effect
from discogpu.diagnostics.design import (
    SIGNIFICANT,
    model_test,
    unequal_spreads,
    unexchangeable_clusters,
)
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import in_user_units
from discogpu.engine.session import run
from discogpu.hints import (
    Adjustment,
    Align,
    BackendName,
    LabelsLike,
    Metric,
    Missing,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import (
    check_arguments,
    check_flag,
)
from discogpu.messages import InputWarning, ValidityWarning, option
from discogpu.oneway.adjustment import adjusted_tests, is_partly_aligned
from discogpu.oneway.preparation import OneWay, align_batch, prepare_batch
from discogpu.pvalues.multiplicity import (
    ADJUSTMENTS,
    adjustment_note,
    check_adjust,
    too_few_permutations,
)
from discogpu.results.batch import BatchResult


def disco_batch(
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
    adjust: Adjustment | None = None,
    keep_null: bool = False,
    backend: BackendName | None = None,
) -> BatchResult:
    """Run `disco` on each of B data sets, genes or voxels that share one design.

    All get the same permutations, so entry b equals ``disco(x[b], groups, ...)`` with that seed.

    Parameters
    ----------
    x : array_like, shape (B, N, p) or (B, N)
        With ``distance=True``, B square or condensed matrices. The columns of a pandas DataFrame
        are aligned with the index of a pandas `groups`.
    groups, index, permutations, seed, distance, metric, strata, clusters, align, backend
        As in `disco`.
    missing : {"raise", "drop"}
        There is one design, so ``"drop"`` leaves a row out of all data sets if any lacks it.
    adjust : {"holm", "bh", "max-t", "min-p", "auto"}, optional
        Adjust the p-values by Holm or Benjamini–Hochberg, or as in `by_column`.
    keep_null : bool
        Whether to keep the B × R replicates, as ``null_distribution``.

    Returns
    -------
    BatchResult

    Examples
    --------
    Each of the four iris measurements by itself:

    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> dg.disco_batch(x.T, species, adjust="holm", seed=1).adjusted_pvalue
    array([0.004, 0.004, 0.004, 0.004])
    """
    arguments = check_arguments(index, permutations, seed, None, backend, align)
    adjustment, keep_null = (
        check_adjust(adjust, [*ADJUSTMENTS, "auto"]),
        check_flag(keep_null, "keep_null"),
    )
    sample = prepare_batch(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    stack, notes, (df_between, df_within) = sample.response, sample.notes, sample.df
    test = OneWayTest(sample.codes, arguments.index, sample.choose_permutations())
    tested = align_batch(sample, "data set")
    tests = adjusted_tests(test, tested, sample.settings, adjustment, keep_null)
    outcome, raw, corrected, adjustment = tests.outcome, tests.raw, tests.corrected, tests.adjust
    if constant := np.count_nonzero(outcome.total == 0):
        notes.add(
            InputWarning(f"In {constant} data set(s) all rows are equal: F is undefined, p = 1.")
        )
    notes.extend(check_findings(sample, corrected))
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(check_max_t(tested, adjustment if test.count else None))
    notes.extend(adjustment_note(adjustment))

    between, within, total = (
        in_user_units(dispersion, outcome.scale, arguments.index)
        for dispersion in (outcome.between, outcome.within, outcome.total)
    )
    return BatchResult(
        statistic=outcome.ratio * (df_within / df_between),
        pvalue=raw,
        adjusted_pvalue=corrected,
        between=between,
        within=within,
        total=total,
        r2=outcome.r2,
        df_between=df_between,
        df_within=df_within,
        null_distribution=np.asarray(outcome.null) * (df_within / df_between)
        if keep_null
        else None,
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        index=arguments.index,
        adjust=adjustment,
        dropped=sample.dropped,
        notes=tuple(notes),
        metric=stack.metric_name,
    )


def check_findings(
    sample: OneWay[Stack], pvalues: Floats, one_set: str = "x[b]"
) -> Iterator[ValidityWarning]:
    """Check the clusters, and then the strata and spreads in a few findings of all strengths.

    `one_set` is how the user picks data set b out of the response.
    """
    codes, restrictions, settings = sample.codes, sample.restrictions, sample.settings
    if restrictions.clusters is not None:
        yield from unexchangeable_clusters(codes, restrictions, pvalues.min())
        return
    if sample.arguments.index != 2 and restrictions.strata is None:
        return
    of_distances = [] if sample.response.p else ["distance=True"]
    test = model_test("wild", restrictions, False, *of_distances, "index=2", response=one_set)
    findings = np.argsort(pvalues, kind="stable")[: np.count_nonzero(pvalues <= SIGNIFICANT)]
    for b in findings[:: max(1, len(findings) // 6)]:
        remedy = f"{test}, on each finding b by itself, beginning with b = {b}, counting from 0"
        stack, among = sample.response, len(pvalues)
        response = run(partial(stack.unaligned, b=b), stack.array, settings)
        warnings = list(uneven_effect(response, codes, restrictions, pvalues[b], settings))
        if sample.arguments.index == 2:
            warnings += unequal_spreads(response, codes, pvalues[b], settings, remedy, among)
        if warnings:
            yield warnings[0]
            return


def check_max_t(stack: Stack, adjust: str | None) -> Iterator[ValidityWarning]:
    if adjust == "max-t" and is_partly_aligned(stack):
        yield ValidityWarning(
            "Only some of the tests are aligned, and their wider nulls drown the others in max-T. "
            f"Use {option('adjust', 'min-p')}, or {option('align', True)} for all."
        )


def check_enough_permutations(
    test: OneWayTest, raw: Floats, corrected: Floats, adjust: str | None
) -> Iterator[ValidityWarning]:
    """Check that the permutations are enough for a finding to survive the adjustment."""
    random = 0 if test.arrangements.exact else test.arrangements.count
    remedy = f", or use {option('adjust', 'max-t')} or 'min-p'"
    return too_few_permutations(raw, corrected, random, adjust, remedy)
