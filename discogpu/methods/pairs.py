"""Which pairs of groups to compare, and the table of their tests."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.devices import on_all_devices
from discogpu.backend.settings import Settings
from discogpu.backend.wording import either, option
from discogpu.engine.inference.outcome import in_user_units
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.engine.runtime.progress import progress_bar
from discogpu.inputs.arguments import (
    nearest,
)
from discogpu.inputs.intake import Sample
from discogpu.inputs.labels import Labels, cells_of
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import NAMES, adjusted, warn_of_the_floor
from discogpu.methods.comparing import Compared, Comparing, Pair
from discogpu.methods.limit import MOMENTS_NOTE, warn_of_steps
from discogpu.methods.moments import moments_pvalue
from discogpu.methods.one_way_doubts import one_way_doubts
from discogpu.methods.ratios import share_of_total, tested, warn_of_lost_digits
from discogpu.results.pairwise import Comparison, Comparisons, PairwiseResult


def compare_pairs(
    sample: Sample,
    control: Any,
    adjust: str | None,
    index: float,
    permutations: int,
    seed: int,
    stop_after: int | None,
    method: str,
    settings: Settings,
    beyond_strata: bool = False,
) -> PairwiseResult:
    """As `pairwise`. With `beyond_strata`, a pair is tested as a model would test it."""
    by_moments, by = method == "moments", sample.by
    labels, base = _with_control(sample.groups, control)
    cells, pairs = _pairs(labels, sample.by, base)
    shown, sizes, count = (
        cells.sorted_order(),
        np.bincount(cells.codes),
        0 if by_moments else permutations,
    )
    comparing = Comparing(
        replace(sample, groups=cells),
        base is not None,
        index,
        count,
        seed,
        stop_after,
        by_moments,
        beyond_strata,
    )
    with (
        progress_bar(settings.progress) as meter,
        on_all_devices(settings, sample.response.array) as spread,
    ):
        compared = comparing.run(pairs, spread, meter)

    totals, scales = np.array(
        [(compared[p].outcome.total, compared[p].outcome.scale) for p in pairs]
    ).T
    widest = pairs[in_user_units(totals, scales, index).argmax()]  # which holds the wildest value
    response = sample.response.select(comparing.rows_of(widest)[0])
    lost = warn_of_lost_digits(compared[widest].outcome, response, index, settings)
    found = [_fields(compared[pair], sizes[list(pair)], index, by_moments) for pair in pairs]
    raw = np.array([fields["pvalue"] for fields in found])
    corrected = adjusted(raw, adjust)
    random = np.array([0 if fields["exact"] else fields["permutations"] for fields in found])
    notes = [MOMENTS_NOTE] if by_moments else []
    if adjust:
        notes.append(f"Adjusted by {NAMES[adjust]}.")
    quicker = f", with {option('stop_after', 20)} to keep it quick"
    notes += warn_of_the_floor(
        raw, corrected, np.where(random == count, random, 0), adjust, quicker
    )
    if by_moments:
        notes += warn_of_steps(raw.min(), sizes, sample.response, settings)
    if equal := sum(one.outcome.total == 0 for one in compared.values()):
        notes.append(warn(f"In {equal} pair(s) all rows are equal: F is undefined and p = 1."))
    if count and (untested := sum(not fields["permutations"] for fields in found)):
        notes.append(warn(f"{untested} pair(s) share no stratum, so they have no p-value."))

    notes += lost + _doubts(comparing, pairs, corrected, settings)
    if sample.restrictions.strata is not None:
        better = either("effect_size", "--effect-size")
        notes.append(f"omega2 pools the strata. {better} allows for them.")
    comparisons, distances = Comparisons(), np.where(np.eye(len(sizes)), 0.0, np.nan)
    for (a, b), fields, p in zip(pairs, found, corrected.tolist(), strict=True):
        first, second = cells.levels[a], cells.levels[b]
        key: Any = (first, second) if by is None else (first[0], second[0], first[1])  # type: ignore[index]
        distances[a, b] = distances[b, a] = fields["distance"]
        comparisons[key] = Comparison(
            key[:2],
            adjusted_pvalue=p,
            stop_after=stop_after,
            by=None if by is None else key[2],
            **fields,
        )
    return PairwiseResult(
        comparisons=comparisons,
        labels=tuple(cells.levels[k] for k in shown),
        distances=distances[np.ix_(shown, shown)],
        control=None if base is None else labels.levels[base],
        adjust=adjust,
        index=index,
        seed=seed,
        dropped=sample.dropped,
        notes=(*notes, *sample.notes),
        metric=sample.response.origin,
        method=method,
        by=None if sample.by is None else sample.by.name or "by",
        declared=cells.declared,
    )


def _pairs(groups: Labels, by: Labels | None, control: int | None) -> tuple[Labels, list[Pair]]:
    """The cells of the groups in each level of `by`, and the pairs of them to compare."""
    cells = groups if by is None else cells_of([groups, by])
    levels = np.zeros_like(groups.codes) if by is None else by.codes
    code = {(levels[row], groups.codes[row]): k for k, row in enumerate(first_rows(cells.codes))}
    shown = groups.sorted_order()
    named = (
        list(combinations(shown, 2))
        if control is None
        else [(control, k) for k in shown if k != control]
    )
    pairs = [
        (code[level, a], code[level, b])
        for level in ([0] if by is None else by.sorted_order())
        for a, b in named
        if (level, a) in code and (level, b) in code
    ]
    if not pairs:
        raise ValueError("No level of by holds two groups to compare. Is by nested in groups?")
    return cells, pairs


def _doubts(
    comparing: Comparing, pairs: list[Pair], adjusted_p: Floats, settings: Settings
) -> list[str]:
    """The first doubt about any of a few comparisons, beginning with the weakest findings."""
    sample = comparing.sample
    if sample.restrictions.clusters is None and comparing.index != 2:
        return []
    for k in np.argsort(np.where(adjusted_p <= 0.05, -adjusted_p, adjusted_p))[:12]:
        rows, codes = comparing.rows_of(pairs[k])
        response, restrictions = sample.response.select(rows), sample.restrictions.select(rows)
        if found := one_way_doubts(
            response, codes, restrictions, adjusted_p[k], comparing.index, comparing.seed, settings
        ):
            return found
    return []


def _with_control(labels: Labels, control: Any) -> tuple[Labels, int | None]:
    """The labels with several controls pooled, and the control's code."""
    if control is None:
        return labels, None
    wanted = [control] if isinstance(control, Hashable) else list(dict.fromkeys(control))
    for one in wanted:
        if one not in labels.levels:
            given = either(f"control={one!r}", option("control", str(one)))
            raise ValueError(f"{given} is not one of the groups. {nearest(one, labels.levels)}")
    if not 0 < len(wanted) < len(labels.levels):
        raise ValueError("control must name at least one of the groups, and leave at least one.")
    codes = [labels.levels.index(one) for one in wanted]
    name = tuple(labels.levels[k] for k in codes) if len(codes) > 1 else labels.levels[codes[0]]
    if len(codes) > 1:
        if name in labels.levels:
            raise ValueError(f"The pooled control would be called {name!r}, as a group is already.")
        merged = np.where(np.isin(labels.codes, codes), len(labels.levels), labels.codes)
        labels = replace(labels, codes=merged, levels=(*labels.levels, name))
        labels = labels.select(np.arange(len(merged)))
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
    return fields | {"distance": d, "omega2": one.omega2, "energy_distance": d * (n + m) / (n * m)}
