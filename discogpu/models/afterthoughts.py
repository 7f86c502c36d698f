"""Warnings that depend on what a model's tests have found.

Most concern a p-value that may be too small, and so are given only where it is small.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.wording import option
from discogpu.engine.distances.response import Fit, Response
from discogpu.engine.inference.outcome import Outcome
from discogpu.engine.inference.passes import Forms, RestrictedPass, WildPass
from discogpu.engine.inference.ties import pvalues
from discogpu.engine.linear.hollow import effective_units
from discogpu.engine.resampling.arrangements import UnitLabels
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.models.cluster_sizes import sizes_matter
from discogpu.models.decomposition import basis_of, indicators
from discogpu.models.layout import Layout
from discogpu.models.plan import ModelPlan
from discogpu.models.situation import ratio_of

SMALL = 0.05


def disagrees(pvalue: float, other: float) -> bool:
    """Whether a finding is plainly not borne out by another test."""
    return pvalue <= SMALL and other > 1.5 * SMALL


@dataclass(frozen=True)
class Findings:
    plan: ModelPlan
    outcome: Outcome
    response: Response
    index: float
    fits: dict[int, Fit]
    """Of the rivals, for the terms that had a second test."""
    pvalue_of: Callable[[Any, Floats, float], float]
    """Runs another pass for the term that these columns span, at that index."""
    is_whole: Callable[[], bool]
    """Whether the points are all whole numbers."""

    def warnings(self) -> Iterator[str]:
        plan, outcome = self.plan, self.outcome
        assert plan.layout is not None
        f = outcome.ratio * plan.df_within
        for t, alone in zip(plan.alone, f[len(plan.df) :], strict=True):
            yield from self._borrowed_share(plan.layout, t, f[t] / plan.df[t], alone)
        for t, arrangements in enumerate(plan.arrangements):
            pvalue = float(pvalues(outcome.null[t], outcome.ratio[t], arrangements.exact))
            yield from self._uneven_clusters(plan.layout, t, pvalue)
            if pvalue <= SMALL:
                yield from self._made_by_rivals(plan.layout, t)
                yield from self._made_by_spreads(plan.layout, t, pvalue)
                yield from self._rests_on_a_small_spread(plan.layout, t, pvalue)

    def _borrowed_share(self, layout: Layout, t: int, f: float, alone: float) -> Iterator[str]:
        """Term t's line of a sequential table holds much of later terms' effects."""
        from scipy.special import chdtrc

        rivals, df = layout.rivals(t), self.plan.df
        later, overlap = [u for u in rivals if u > t], layout.parts.overlap(t, rivals)
        chance = chdtrc(
            df[t] * max(1, sum(df[u] for u in later)), len(layout.rows) * df[t] * overlap
        )
        measured = any(layout.terms[u].covariates for u in [t, *later])
        decides = self.plan.choices[t].scheme in ("raw", "freedman-lane") and not measured
        moved = abs(f - alone) > max(1, alone / 2)
        if (moved and chance < (0.01 if measured else 0.05)) or (
            decides and (moved or overlap >= 0.1)
        ):
            name, others = layout.terms[t].name, " and ".join(layout.terms[u].name for u in later)
            yield (
                f"The design is not orthogonal, so the sequential share of {name} holds part of "
                f"that of {others}: F is {f:.3g}, but {alone:.3g} for {name} alone. "
                f"Use {option('decomposition', 'marginal')}."
            )

    def _uneven_clusters(self, layout: Layout, t: int, pvalue: float) -> Iterator[str]:
        term, moved = layout.terms[t], self.plan.arrangements[t]
        if isinstance(moved, UnitLabels) and sizes_matter(term.cells, moved.units, pvalue):
            yield (
                f"The clusters' sizes go with {term.name}, and there are too few clusters to allow "
                "for that, so its p-value can be far too small or too large. Test the clusters' "
                f"means, with one row for each, or use {option('scheme', 'wild')}."
            )

    def _made_by_rivals(self, layout: Layout, t: int) -> Iterator[str]:
        """Without Euclidean points there is no second test."""
        second, origin, outcome = self.plan.seconds.get(t), self.response.origin, self.outcome
        if second is None or origin == "euclidean" or (origin, self.index) == ("precomputed", 2):
            return
        excess = outcome.between[: len(self.plan.df)] - np.multiply(
            self.plan.df, outcome.within / self.plan.df_within
        )
        strength = max(0.0, excess[second.rivals].sum()) / outcome.total
        if strength**2 * outcome.total > excess[t] / 2 or not second.rivals:
            names = " and ".join(layout.terms[u].name for u in second.rivals) or "the strata"
            yield (
                f"{layout.terms[t].name} may be no more than the effects of {names} adding up, "
                "since those do not add up in these distances. Only Euclidean points allow a test "
                "that tells the two apart: give the points, transformed if need be, and no metric."
            )

    def _made_by_spreads(self, layout: Layout, t: int, pvalue: float) -> Iterator[str]:
        """The second test takes out the rivals' shifts, and not their changes of spread."""
        if (fit := self.fits.get(t)) is None:
            return
        how, scales = self.plan.seconds[t].how, np.column_stack([np.log(fit.before), fit.before])
        scales -= scales.mean(axis=0)
        explained = np.sum((fit.basis.T @ scales) ** 2, axis=0) >= 0.85 * np.sum(scales**2, axis=0)
        changed = scales[:, 0].std() > 0.15 and explained.any()
        # The spread of counts and of 0/1 data follows their mean, however slightly.
        rivals, outcome = self.plan.seconds[t].rivals, self.outcome
        expected = sum(self.plan.df[u] for u in rivals) * outcome.within / self.plan.df_within
        if not (changed or (outcome.between[rivals].sum() > 1.2 * expected and self.is_whole())):
            return
        if disagrees(pvalue, other := self.pvalue_of(how, how.basis, 2.0)):
            yield (
                f"{layout.terms[t].name} is not found in the means (p = {other:.2g}), and the "
                "other terms change the spread. Their changes may only be adding up, as in counts. "
                f"Use {option('index', 2)} for the means, or transform the response so that its "
                "spread is even."
            )

    def _rests_on_a_small_spread(self, layout: Layout, t: int, pvalue: float) -> Iterator[str]:
        """Signs take the spread from the few units that carry a term, and those may lack it."""
        how = self.plan.choices[t].how
        if not isinstance(how, WildPass) or len(how.units) != how.units.max() + 1:
            return
        if effective_units(how.basis, how.units) > min(60, 0.6 * len(how.units)):
            return
        signs, everything = how.arrangements, layout.everything
        nuisance = basis_of(np.hstack([how.nuisance, indicators(everything)]))
        forms: Forms = replace(ratio_of(how.basis), nuisance=nuisance, refit=True)
        pooled = RestrictedPass(
            [t], forms, Shuffles(signs.seed, signs.count, len(everything)), everything
        )
        if disagrees(pvalue, other := self.pvalue_of(pooled, how.basis, self.index)):
            yield (
                f"The small p-value of {layout.terms[t].name} rests on a few rows that happen to "
                f"vary little; with one spread for all rows it is {other:.2g}. Rare events and "
                "skewed data often do that. Unless those rows truly vary less, use "
                f"{option('scheme', 'freedman-lane')}."
            )
