"""Which groups differ: two-sample tests of pairs of groups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from discogpu.backend.settings import current
from discogpu.inputs.arguments import (
    Seed,
    check_index,
    check_permutations,
    check_seed,
    check_stop_after,
)
from discogpu.inputs.intake import read_sample
from discogpu.methods.adjust import check_adjust
from discogpu.methods.limit import check_method
from discogpu.methods.pairs import compare_pairs
from discogpu.results.pairwise import PairwiseResult


def pairwise(
    x: Any,
    groups: Any,
    *,
    by: Any = None,
    control: Hashable | list[Hashable] = None,
    adjust: str | None = "holm",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    method: str = "permutation",
    stop_after: int | None = None,
    backend: str | None = None,
) -> PairwiseResult:
    """Test all pairs of groups, or each group against a control.

    Each comparison is `disco`, with this seed, on the rows of one group followed by those of the
    other. The control comes first, or else the group that appears first.

    Parameters
    ----------
    groups : sequence of N labels, or table
        The columns of a table name the cells of an interaction, whose labels are tuples.
    by : sequence of N labels, or table, optional
        Compare the groups within each of its levels, and adjust all those tests together.
        A comparison is then found as ``comparisons[first, second, level]``.
    x, index, permutations, seed, distance, metric, strata, clusters, missing, backend
        As in `disco`.
    control : label or list of labels, optional
        The group with which all others are compared. Those in a list are pooled, and the result
        names them by their tuple.
    method : {"permutation", "moments"}
    stop_after : int, optional
        As in `disco`. Either gives a screen p-values that are small enough to survive adjustment.
    adjust : {"holm", "bh", None}
        How to adjust over all comparisons: by Holm, Benjamini–Hochberg or not at all.

    Returns
    -------
    PairwiseResult

    Examples
    --------
    >>> import discogpu as dg
    >>> result = dg.pairwise(*dg.datasets.iris(), seed=1)
    >>> pair = result.comparisons["versicolor", "virginica"]
    >>> round(pair.distance, 3), pair.adjusted_pvalue
    (38.854, 0.003)
    """
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, adjust = check_permutations(permutations), check_adjust(adjust, ("holm", "bh"))
    stop_after = check_stop_after(stop_after)
    check_method(method, ["moments"], strata=strata, clusters=clusters, stop_after=stop_after)
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
        by=by, several=True, two_samples="possible" if control is None else "no",
    )  # fmt: skip
    return compare_pairs(
        sample, control, adjust, index, permutations, seed, stop_after, method, settings
    )
