"""Which groups differ: two-sample tests of pairs of groups."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations, islice
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.comparisons.pair_tests import Compared, Pair, PairTests
from discogpu.diagnostics.blocks import alignment_note
from discogpu.diagnostics.design import SIGNIFICANT
from discogpu.diagnostics.response import lost_digits
from discogpu.engine.codes import first_rows
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.outcome import in_user_units
from discogpu.engine.session import progress_and_devices
from discogpu.hints import (
    Align,
    BackendName,
    LabelsLike,
    Metric,
    Missing,
    PairwiseAdjustment,
    PairwiseMethod,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import check_arguments
from discogpu.inputs.labels import Labels, cells_of
from discogpu.messages import InputWarning, Note, ValidityWarning, either, nearest, option
from discogpu.models.one_factor import check_a_miss, check_assumptions
from discogpu.oneway.preparation import OneWay, prepare
from discogpu.pvalues.limit import MOMENTS_NOTE, check_method, large_steps
from discogpu.pvalues.moments import moments_pvalue
from discogpu.pvalues.multiplicity import (
    adjusted,
    adjustment_note,
    check_adjust,
    too_few_permutations,
)
from discogpu.pvalues.permutation import permutation_test
from discogpu.results.pairwise import Comparison, Comparisons, PairwiseResult


def pairwise(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    by: LabelsLike | None = None,
    control: Hashable | list[Hashable] = None,
    adjust: PairwiseAdjustment | None = "holm",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    method: PairwiseMethod = "permutation",
    stop_after: int | None = None,
    backend: BackendName | None = None,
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
    x, index, permutations, seed, distance, metric, strata, clusters, align, missing, backend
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
    arguments = check_arguments(index, permutations, seed, stop_after, backend, align)
    adjustment = check_adjust(adjust, ("holm", "bh"))
    check_method(method, PairwiseMethod, strata=strata, clusters=clusters, stop_after=stop_after)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
        by=by, several=True, two_samples="possible" if control is None else "no",
    )  # fmt: skip
    return compare_pairs(sample, control, adjustment, method)


def compare_pairs(
    sample: OneWay[Response],
    control: Any,
    adjust: str | None,
    method: str = "permutation",
    within_strata: bool = False,
) -> PairwiseResult:
    """`pairwise` on a prepared sample. With `within_strata`, a pair is tested as in a model."""
    arguments, by, by_moments = sample.arguments, sample.by, method == "moments"
    if by_moments:
        arguments = replace(arguments, permutations=0)
    labels, base = _with_control(sample.groups, control)
    cells, pairs = _pairs(labels, by, base)
    tests = PairTests(
        sample.response, cells.codes, sample.restrictions, arguments,
        base is not None, by_moments, within_strata,
    )  # fmt: skip
    with progress_and_devices(sample.settings, sample.response.array) as (meter, settings):
        compared = tests.run(pairs, settings, meter)

    compared = {pair: compared[pair] for pair in pairs}
    sizes = np.bincount(cells.codes)
    lines = [
        _comparison_fields(compared[pair], sizes[list(pair)], arguments.index, by_moments)
        for pair in pairs
    ]
    raw = np.array([line["pvalue"] for line in lines])
    corrected = adjusted(raw, adjust)
    sample.notes.extend(_notes(tests, compared, lines, corrected, adjust))

    comparisons, distances = Comparisons(), np.where(np.eye(len(sizes)), 0.0, np.nan)
    names: Sequence[Any] = cells.levels
    for (a, b), line, pvalue in zip(pairs, lines, corrected.tolist(), strict=True):
        key = (names[a], names[b]) if by is None else (names[a][0], names[b][0], names[a][1])
        distances[a, b] = distances[b, a] = line["distance"]
        comparisons[key] = Comparison(
            key[:2],
            adjusted_pvalue=pvalue,
            stop_after=arguments.stop_after,
            by=None if by is None else key[-1],
            **line,
        )
    shown = cells.sorted_order()
    return PairwiseResult(
        comparisons=comparisons,
        labels=tuple(names[k] for k in shown),
        distances=distances[np.ix_(shown, shown)],
        control=None if base is None else labels.levels[base],
        adjust=adjust,
        index=arguments.index,
        seed=arguments.seed,
        dropped=sample.dropped,
        notes=tuple(sample.notes),
        metric=sample.response.metric_name,
        method=method,
        by=None if by is None else by.name or "by",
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


def _notes(
    tests: PairTests,
    compared: dict[Pair, Compared],
    lines: list[dict[str, Any]],
    corrected: Floats,
    adjust: str | None,
) -> Iterator[Note]:
    """What must be said of the comparisons, whose `lines` and p-values are in the same order."""
    arguments, settings = tests.arguments, tests.arguments.settings
    raw = np.array([line["pvalue"] for line in lines])
    if tests.by_moments:
        yield MOMENTS_NOTE
    yield from adjustment_note(adjust)
    random_replicates = np.array([0 if line["exact"] else line["permutations"] for line in lines])
    unless_stopped = np.where(random_replicates == arguments.permutations, random_replicates, 0)
    quicker = f", with {option('stop_after', 20)} to keep it quick"
    yield from too_few_permutations(raw, corrected, unless_stopped, adjust, quicker)
    if tests.by_moments:
        yield from large_steps(raw.min(), np.bincount(tests.codes), tests.response, settings)

    if equal := sum(one.outcome.total == 0 for one in compared.values()):
        yield InputWarning(f"In {equal} pair(s) all rows are equal: F is undefined and p = 1.")
    if arguments.permutations and (untested := sum(not line["permutations"] for line in lines)):
        yield ValidityWarning(f"{untested} pair(s) share no stratum, so they have no p-value.")
    yield from _check_for_lost_digits(tests, compared, lines)
    yield from islice(_check_each(tests, compared, lines, corrected), 1)
    if aligned := [pair for pair, one in compared.items() if one.is_aligned]:
        rows, codes = tests.rows_of(aligned[0])
        where = f" in {len(aligned)} of {len(compared)} comparisons"
        yield alignment_note(tests.restrictions.select(rows), codes, where)
    if tests.restrictions.strata is not None and arguments.align is False:
        yield f"omega2 pools the strata. {either('effect_size', '--effect-size')} allows for them."


def _check_for_lost_digits(
    tests: PairTests, compared: dict[Pair, Compared], lines: list[dict[str, Any]]
) -> Iterator[ValidityWarning]:
    """Check for lost digits in the pair with the largest T, which holds any wild value."""
    index, settings = tests.arguments.index, tests.arguments.settings
    totals, scales = np.array([(c.outcome.total, c.outcome.scale) for c in compared.values()]).T
    widest = in_user_units(totals, scales, index).argmax()
    pair = list(compared)[widest]
    response = tests.response.select(tests.rows_of(pair)[0])
    return lost_digits(compared[pair].outcome, [lines[widest]], response, index, settings)


def _check_each(
    tests: PairTests, compared: dict[Pair, Compared], lines: list[dict[str, Any]], corrected: Floats
) -> Iterator[ValidityWarning]:
    """Check twelve comparisons as one-way tests, beginning with the weakest findings."""
    if tests.restrictions.row_blocks is None and tests.arguments.index != 2:
        return
    pairs, misses = list(compared), []
    for k in np.argsort(np.where(corrected <= SIGNIFICANT, -corrected, corrected))[:12]:
        rows, codes = tests.rows_of(pairs[k])
        response, restrictions = tests.response.select(rows), tests.restrictions.select(rows)
        given = response, codes, restrictions, corrected[k], tests.arguments
        yield from check_assumptions(*given)
        is_aligned, raw = compared[pairs[k]].is_aligned, lines[k]["pvalue"]
        misses.append(check_a_miss(*given, is_aligned, raw, len(pairs)))
    yield from chain.from_iterable(misses)  # which matter less than a doubtful finding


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


def _comparison_fields(
    compared: Compared, sizes: Integers, index: float, by_moments: bool
) -> dict[str, Any]:
    """The fields of one `Comparison`. The paper's two-sample distance dₐ is twice the pair's S."""
    outcome, (n, m) = compared.outcome, sizes.tolist()
    distance = 2 * float(in_user_units(outcome.between[0], outcome.scale, index))
    with np.errstate(invalid="ignore"):  # two groups of one have no F
        test = permutation_test(outcome, 0, compared.arrangements, n + m - 2)
    if by_moments:
        r2, sums = float(outcome.r2[0]), compared.invariants
        test["pvalue"] = moments_pvalue(r2, sizes, sums) if sums and r2 > 0 else 1.0
    energy_distance = distance * (n + m) / (n * m)
    return {
        **test,
        "distance": distance,
        "omega2": compared.omega2,
        "energy_distance": energy_distance,
    }
