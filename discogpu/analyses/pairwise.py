"""Which groups differ: two-sample tests of pairs of groups."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import current
from discogpu.engine.inference.outcome import in_user_units
from discogpu.engine.runtime.progress import progress_bar
from discogpu.inputs.arguments import (
    Seed,
    check_index,
    check_permutations,
    check_seed,
    check_stop_after,
    nearest,
)
from discogpu.inputs.intake import read_sample
from discogpu.inputs.labels import Labels
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import NAMES, adjusted, check_adjust, warn_of_the_floor
from discogpu.methods.comparing import Compared, Comparing
from discogpu.methods.limit import MOMENTS_NOTE, check_method, warn_of_steps
from discogpu.methods.moments import moments_pvalue
from discogpu.methods.ratios import share_of_total, tested
from discogpu.results.pairwise import Comparison, Comparisons, PairwiseResult


def pairwise(
    x: Any,
    groups: Any,
    *,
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
    x, groups, index, permutations, seed, distance, metric, strata, clusters, missing, backend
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
    by_moments = check_method(
        method, ["moments"], strata=strata, clusters=clusters, stop_after=stop_after
    )
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    labels, base = _with_control(sample.groups, control)
    levels, shown, sizes = labels.levels, labels.display_order(), np.bincount(labels.codes)
    pairs = (
        list(combinations(shown, 2)) if base is None else [(base, k) for k in shown if k != base]
    )
    count = 0 if by_moments else permutations
    comparing = Comparing(
        replace(sample, groups=labels), base, index, count, seed, stop_after, by_moments
    )
    with progress_bar(settings.progress) as meter:
        compared = comparing.run(pairs, settings, meter)

    found = [_fields(compared[pair], sizes[list(pair)], index, by_moments) for pair in pairs]
    raw = np.array([fields["pvalue"] for fields in found])
    corrected = adjusted(raw, adjust)
    random = np.array([fields["permutations"] * (not fields["exact"]) for fields in found])
    notes = [MOMENTS_NOTE] * by_moments + ([f"Adjusted by {NAMES[adjust]}."] if adjust else [])
    notes += warn_of_the_floor(
        raw, corrected, random * (random == count), adjust, ", with stop_after=20 to keep it quick"
    )
    if by_moments:
        notes += warn_of_steps(raw.min(), sizes, sample.response, settings)
    if equal := sum(one.outcome.total == 0 for one in compared.values()):
        notes.append(warn(f"In {equal} pair(s) all rows are equal: F is undefined and p = 1."))
    if count and (untested := sum(not fields["permutations"] for fields in found)):
        notes.append(warn(f"{untested} pair(s) share no stratum, so they have no p-value."))

    comparisons, distances = Comparisons(), np.where(np.eye(len(levels)), 0.0, np.nan)
    for (a, b), fields, p in zip(pairs, found, corrected.tolist(), strict=True):
        names = levels[a], levels[b]
        distances[a, b] = distances[b, a] = fields["distance"]
        comparisons[names] = Comparison(names, adjusted_pvalue=p, stop_after=stop_after, **fields)
    return PairwiseResult(
        comparisons=comparisons,
        labels=tuple(levels[k] for k in shown),
        distances=distances[np.ix_(shown, shown)],
        control=None if base is None else levels[base],
        adjust=adjust,
        index=index,
        seed=seed,
        dropped=sample.dropped,
        notes=(*notes, *sample.notes),
        metric=sample.response.origin,
        method=method,
    )


def _with_control(labels: Labels, control: Any) -> tuple[Labels, int | None]:
    """The labels with several controls pooled, and the control's code."""
    if control is None:
        return labels, None
    wanted = [control] if isinstance(control, Hashable) else list(dict.fromkeys(control))
    for one in wanted:
        if one not in labels.levels:
            raise ValueError(
                f"control={one!r} is not one of the groups. {nearest(one, labels.levels)}"
            )
    if not 0 < len(wanted) < len(labels.levels):
        raise ValueError("control must name at least one of the groups, and leave at least one.")
    codes = [labels.levels.index(one) for one in wanted]
    name = tuple(labels.levels[k] for k in codes) if len(codes) > 1 else labels.levels[codes[0]]
    if len(codes) > 1:
        if name in labels.levels:
            raise ValueError(f"The pooled control would be called {name!r}, as a group is already.")
        merged = np.where(np.isin(labels.codes, codes), len(labels.levels), labels.codes)
        labels = Labels(merged, (*labels.levels, name), labels.name).select(np.arange(len(merged)))
    return labels, labels.levels.index(name)


def _fields(one: Compared, sizes: Integers, index: float, by_moments: bool) -> dict[str, Any]:
    outcome, (n, m) = one.outcome, sizes.tolist()
    d = 2 * float(in_user_units(outcome.between[0], outcome.scale, index))
    with np.errstate(invalid="ignore"):  # two groups of one have no F
        fields = tested(outcome, 0, one.arrangements, n + m - 2)
    if by_moments:
        r2 = share_of_total(outcome, 0)
        fields["pvalue"] = (
            moments_pvalue(r2, sizes, one.invariants) if one.invariants and r2 > 0 else 1.0
        )
    return fields | {"distance": d, "energy_distance": d * (n + m) / (n * m)}
