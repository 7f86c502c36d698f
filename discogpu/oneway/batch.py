"""The one-way test of many data sets with one design."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Floats
from discogpu.diagnostics.design import (
    SIGNIFICANT,
    model_test,
    unequal_spreads,
    unexchangeable_clusters,
)
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import in_user_units
from discogpu.hints import Adjustment, BackendName, LabelsLike, Metric, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import (
    check_arguments,
    check_flag,
)
from discogpu.messages import InputWarning, ValidityWarning, option
from discogpu.oneway.preparation import OneWay, prepare_batch
from discogpu.oneway.tally import adjusted_tests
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
    groups, index, permutations, seed, distance, metric, strata, clusters, backend
        As in `disco`.
    missing : {"raise", "drop"}
        There is one design, so ``"drop"`` leaves a row out of all data sets if any lacks it.
    adjust : {"holm", "bh", "max-t"}, optional
        Adjust the p-values by Holm, Benjamini–Hochberg or Westfall–Young's step-down max-T.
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
    arguments = check_arguments(index, permutations, seed, None, backend)
    adjustment, keep_null = check_adjust(adjust, ADJUSTMENTS), check_flag(keep_null, "keep_null")
    sample = prepare_batch(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    stack, notes, (df_between, df_within) = sample.response, sample.notes, sample.df
    test = OneWayTest(sample.codes, arguments.index, sample.choose_permutations())
    outcomes, raw, corrected = adjusted_tests(test, stack, sample.settings, adjustment, keep_null)
    if constant := np.count_nonzero(outcomes.total == 0):
        notes.add(
            InputWarning(f"In {constant} data set(s) all rows are equal: F is undefined, p = 1.")
        )
    notes.extend(check_findings(sample, corrected))
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(adjustment_note(adjustment))

    between, within, total = (
        in_user_units(dispersion, outcomes.scale, arguments.index)
        for dispersion in (outcomes.between, outcomes.within, outcomes.total)
    )
    with np.errstate(all="ignore"):
        r2 = outcomes.between / outcomes.total
    return BatchResult(
        statistic=outcomes.ratio * (df_within / df_between),
        pvalue=raw,
        adjusted_pvalue=corrected,
        between=between,
        within=within,
        total=total,
        r2=r2,
        df_between=df_between,
        df_within=df_within,
        null_distribution=outcomes.null * (df_within / df_between) if keep_null else None,
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        index=arguments.index,
        adjust=adjustment,
        dropped=sample.dropped,
        notes=tuple(notes),
        metric=stack.metric if stack.p else "precomputed",
    )


def check_findings(sample: OneWay[Stack], pvalues: Floats) -> Iterator[ValidityWarning]:
    """Check the clusters, or else at index 2 the spreads in a few findings of all strengths."""
    codes, restrictions = sample.codes, sample.restrictions
    if sample.arguments.index != 2 or restrictions.clusters is not None:
        yield from unexchangeable_clusters(codes, restrictions, pvalues.min())
        return
    test = model_test("wild", restrictions, False, "index=2")
    findings = np.argsort(pvalues, kind="stable")[: np.count_nonzero(pvalues <= SIGNIFICANT)]
    for b in findings[:: max(1, len(findings) // 6)]:
        remedy = f"{test}, on each finding by itself, beginning with number {b}, counting from 0"
        response, among = sample.response.response(b), len(pvalues)
        for warning in unequal_spreads(response, codes, pvalues[b], sample.settings, remedy, among):
            yield warning
            return


def check_enough_permutations(
    test: OneWayTest, raw: Floats, corrected: Floats, adjust: str | None
) -> Iterator[ValidityWarning]:
    """Check that the permutations are enough for a finding to survive the adjustment."""
    random = 0 if test.arrangements.exact else test.arrangements.count
    remedy = f", or use {option('adjust', 'max-t')}"
    return too_few_permutations(raw, corrected, random, adjust, remedy)
