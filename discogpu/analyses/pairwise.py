"""Which groups differ: two-sample tests of pairs of groups."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from discogpu.analyses.adjust import NAMES, adjusted, check_adjust
from discogpu.analyses.ratios import tested
from discogpu.backend import executors
from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings, current
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.inference.control import Control, suits
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Outcome, in_user_units
from discogpu.engine.resampling.arrangements import rows_of_each
from discogpu.engine.runtime.progress import Meter, progress_bar
from discogpu.engine.runtime.session import Session, run
from discogpu.engine.runtime.slices import pieces
from discogpu.inputs.arguments import Seed, check_index, check_permutations, check_seed, nearest
from discogpu.inputs.intake import Sample, read_sample
from discogpu.inputs.restrictions import varies_within
from discogpu.inputs.warn import warn
from discogpu.results.pairwise import Comparison, Comparisons, PairwiseResult

Pair = tuple[int, int]
Found = dict[Pair, tuple[OneWayTest, Outcome]]


def pairwise(
    x: Any,
    groups: Any,
    *,
    control: Hashable = None,
    adjust: str | None = "holm",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
) -> PairwiseResult:
    """Test all pairs of groups, or each group against a control.

    Each comparison is `disco`, with this seed, on the rows of one group followed by those of the
    other. The control comes first, or else the group that appears first.

    Parameters
    ----------
    x, groups, index, permutations, seed, distance, metric, strata, clusters, missing, backend
        As in `disco`.
    control : label, optional
        The group with which all others are compared.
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
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    levels, shown = sample.groups.levels, sample.groups.display_order()
    if control is None:
        base, pairs = None, list(combinations(shown, 2))
    elif control in levels:
        base = levels.index(control)
        pairs = [(base, k) for k in shown if k != base]
    else:
        raise ValueError(
            f"control={control!r} is not one of the groups. {nearest(control, levels)}"
        )

    comparing = _Comparing(sample, base, index, permutations, seed)
    with progress_bar(settings.progress) as meter:
        outcomes = _outcomes(comparing, pairs, settings, meter)

    found: list[dict[str, Any]] = []
    distances = np.where(np.eye(len(levels)), 0.0, np.nan)
    for pair in pairs:
        test, outcome = outcomes[pair]
        d = 2 * float(in_user_units(outcome.between[0], outcome.scale, index))
        distances[pair] = distances[pair[::-1]] = d
        with np.errstate(invalid="ignore"):  # two groups of one have no F
            found.append(
                tested(outcome, 0, test.arrangements, len(test.codes) - 2) | {"distance": d}
            )
    corrected = adjusted(np.array([fields["pvalue"] for fields in found]), adjust).tolist()

    notes = [f"Adjusted by {NAMES[adjust]}."] if adjust else []
    if equal := sum(outcome.total == 0 for _, outcome in outcomes.values()):
        notes.append(warn(f"In {equal} pair(s) all rows are equal: F is undefined and p = 1."))
    if permutations and (untested := sum(not fields["permutations"] for fields in found)):
        notes.append(warn(f"{untested} pair(s) share no stratum, so they have no p-value."))
    comparisons = Comparisons()
    for (a, b), fields, p in zip(pairs, found, corrected, strict=True):
        labels = levels[a], levels[b]
        comparisons[labels] = Comparison(groups=labels, adjusted_pvalue=p, **fields)
    return PairwiseResult(
        comparisons=comparisons,
        labels=tuple(levels[k] for k in shown),
        distances=distances[np.ix_(shown, shown)],
        control=None if base is None else levels[base],
        adjust=adjust,
        index=index,
        seed=seed,
        dropped=sample.dropped,
        notes=tuple(notes),
    )


def _outcomes(comparing: _Comparing, pairs: list[Pair], settings: Settings, meter: Meter) -> Found:
    """Run the comparisons here, or give an executor's workers some each."""
    if settings.executor is None:
        response = comparing.sample.response
        return run(partial(comparing.outcomes, pairs), response.array, settings, meter)
    found: Found = {}

    def receive(part: Found) -> None:
        found.update(part)
        meter.advance(len(part) / len(pairs))

    by_size = sorted(pairs, key=lambda pair: len(comparing.rows[pair[1]]))  # which share work
    most = -(-len(pairs) // executors.pieces_for(settings.executor))
    work = partial(_outcomes, comparing, settings=executors.for_tasks(settings), meter=Meter())
    executors.spread(
        settings.executor, work, [by_size[s] for s in pieces(len(pairs), most)], receive
    )
    return found


class _Comparing:
    """Sets up and runs the two-sample tests."""

    def __init__(
        self, sample: Sample, control: int | None, index: float, permutations: int, seed: int
    ) -> None:
        self.sample, self.control = sample, control
        self.index, self.permutations, self.seed = index, permutations, seed
        self.rows = rows_of_each(sample.groups.codes)

    def outcomes(
        self, pairs: list[Pair], session: Session
    ) -> dict[Pair, tuple[OneWayTest, Outcome]]:
        resident = Reader(session, self.sample.response).resident  # uploaded once for all pairs
        small: list[Pair] = []
        if self.control is not None and self.sample.restrictions.row_blocks is None:
            small = [
                (a, b) for a, b in pairs if suits(session, len(self.rows[a]), len(self.rows[b]))
            ]
        found = {}
        if small:
            found = session.part(
                partial(self._against_control, resident, small), len(small) / len(pairs)
            )
        for pair in pairs:
            if pair not in found:
                test, rows = self._test(pair)
                response = resident.select(rows)
                found[pair] = test, session.part(partial(test, response=response), 1 / len(pairs))
        return found

    def _test(self, pair: Pair) -> tuple[OneWayTest, Integers]:
        parts = [self.rows[k] for k in (sorted(pair) if self.control is None else pair)]
        rows, codes = np.concatenate(parts), np.repeat([0, 1], list(map(len, parts)))
        restrictions = self.sample.restrictions.select(rows)
        moves = restrictions.moves(partial(varies_within, codes))
        arrangements = restrictions.arrangements(moves, codes, self.permutations, self.seed)
        return OneWayTest(codes, self.index, arrangements), rows

    def _against_control(
        self, resident: Response, pairs: list[Pair], session: Session
    ) -> dict[Pair, tuple[OneWayTest, Outcome]]:
        parts = [self.rows[pairs[0][0]], *(self.rows[k] for _, k in pairs)]
        response = resident.select(np.concatenate(parts))
        control = Control(session, response, len(parts[0]), self.index)
        ends = np.cumsum(list(map(len, parts))).tolist()
        by_size: dict[int, dict[Pair, slice]] = defaultdict(dict)
        for pair, start, stop in zip(pairs, ends, ends[1:], strict=False):
            by_size[stop - start][pair] = slice(start, stop)
        found: dict[Pair, tuple[OneWayTest, Outcome]] = {}
        for alike in by_size.values():
            test, _ = self._test(next(iter(alike)))
            outcomes = control.outcomes(test, list(alike.values()), len(alike) / len(pairs))
            found |= {pair: (test, one) for pair, one in zip(alike, outcomes, strict=True)}
        return found
