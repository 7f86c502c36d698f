"""The one-way test of many data sets with one design."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.settings import current
from discogpu.backend.wording import option
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import in_user_units
from discogpu.inputs.arguments import Seed, check_flag, check_index, check_permutations, check_seed
from discogpu.inputs.stacks import read_batch
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import NAMES, check_adjust, warn_of_the_floor
from discogpu.methods.one_way_doubts import batch_doubts
from discogpu.methods.tally import adjusted_tests
from discogpu.results.batch import BatchResult


def disco_batch(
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
    adjust: str | None = None,
    keep_null: bool = False,
    backend: str | None = None,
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
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, adjust = check_permutations(permutations), check_adjust(adjust, NAMES)
    keep_null = check_flag(keep_null, "keep_null")
    batch = read_batch(x, groups, settings, distance, missing, strata, clusters, metric)
    stack, codes, k = batch.stack, batch.groups.codes, len(batch.groups.levels)
    arrangements, notes = batch.restrictions.for_groups(codes, permutations, seed)
    test = OneWayTest(codes, index, arrangements)
    found, pvalue, corrected = adjusted_tests(test, stack, batch.settings, adjust, keep_null)
    if constant := np.count_nonzero(found.total == 0):
        notes.append(warn(f"In {constant} data set(s) all rows are equal: F is undefined, p = 1."))
    factor = (stack.n - k) / (k - 1)
    between, within, total = (
        in_user_units(dispersion, found.scale, index)
        for dispersion in (found.between, found.within, found.total)
    )
    with np.errstate(all="ignore"):
        r2 = found.between / found.total
    notes += batch_doubts(stack, codes, batch.restrictions, corrected, index, batch.settings)
    random = 0 if arrangements.exact else arrangements.count
    other = f", or use {option('adjust', 'max-t')}"
    notes += warn_of_the_floor(pvalue, corrected, random, adjust, other)
    return BatchResult(
        statistic=found.ratio * factor,
        pvalue=pvalue,
        adjusted_pvalue=corrected,
        between=between,
        within=within,
        total=total,
        r2=r2,
        df_between=k - 1,
        df_within=stack.n - k,
        null_distribution=found.null * factor if keep_null else None,
        seed=seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        index=index,
        adjust=adjust,
        dropped=stack.size - stack.n,
        notes=(*notes, *([f"Adjusted by {NAMES[adjust]}."] if adjust else []), *batch.notes),
        metric=stack.metric if stack.p else "precomputed",
    )
