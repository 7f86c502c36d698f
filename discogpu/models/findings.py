"""Warnings for the terms of a model that depend on the outcome of their tests.

Most of these faults make a p-value too small, and are reported only where it is small. A lack of
power is the matter of `misses`. The cut-offs are judged as in `diagnostics`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.diagnostics.blocks import uneven_effect
from discogpu.diagnostics.design import SIGNIFICANT, disagrees, sizes_matter, unequal_spreads
from discogpu.engine.data.response import Fit, Response
from discogpu.engine.linalg.hollow import effective_units, settled
from discogpu.engine.procedures.alignment import aligned
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.passes import (
    Pass,
    RestrictedPass,
)
from discogpu.engine.procedures.ties import pvalues
from discogpu.engine.procedures.wild import WildPass
from discogpu.engine.resampling.arrangements import UnitLabels
from discogpu.engine.session import run
from discogpu.messages import Note, ValidityWarning, option
from discogpu.models.layout import Layout
from discogpu.models.misses import Miss
from discogpu.models.plan import ModelPlan


@dataclass(frozen=True)
class Findings:
    """A model's outcome, and the means to test a term of it in another way."""

    plan: ModelPlan
    outcome: Outcome
    response: Response
    index: float
    settings: Settings
    unaligned: set[int]
    """The terms with exact tests whose blocks "auto" has left as they are."""
    fits: dict[int, Fit]
    """The fit of the nuisance terms, for each term that had a second test."""
    pvalue_of: Callable[[Any, Floats, float], float]
    """Runs another pass for the term that these columns span, at that index."""
    is_whole: Callable[[], bool]
    """Whether the points are all whole numbers."""

    def warnings(self) -> Iterator[Note]:
        plan, outcome = self.plan, self.outcome
        assert plan.layout is not None
        f = outcome.ratio * plan.df_within
        for t, alone in zip(plan.alone, f[len(plan.df) :], strict=True):
            yield from self._borrowed_share(plan.layout, t, f[t] / plan.df[t], alone)
        for t, arrangements in enumerate(plan.arrangements):
            pvalue = float(pvalues(outcome.null[t], outcome.ratio[t], arrangements.exact))
            yield from self._uneven_clusters(plan.layout, t, pvalue)
            yield from self._as_in_one_way(plan.layout, t, pvalue)
            if pvalue > SIGNIFICANT:
                given = plan, outcome, self.response, self.settings, t in self.unaligned
                yield from Miss(plan.situation_of(t), pvalue, *given, self.pvalue_of).warnings()
            if pvalue <= SIGNIFICANT:
                yield from self._made_by_nuisance_terms(plan.layout, t)
                yield from self._made_by_spreads(plan.layout, t, pvalue)
                yield from self._rests_on_a_small_spread(plan.layout, t, pvalue)

    def _borrowed_share(self, layout: Layout, t: int, f: float, alone: float) -> Iterator[Note]:
        """Say if term t's line of a sequential table holds much of later terms' effects.

        That is a warning where the p-value comes from that line, and otherwise a note.

        F must have moved by more than its mean under the null, which is 1, and by half its value.
        The terms must also overlap by more than chance, where N·df times the overlap is about χ².
        Covariates always overlap a little, so they need stronger evidence. A scheme that tests the
        table's own F is misled already where a tenth of the term's space is shared.
        """
        from scipy.special import chdtrc

        nuisance_terms, df = layout.nuisance_terms(t), self.plan.df
        later = [u for u in nuisance_terms if u > t]
        overlap = layout.parts.overlap(t, nuisance_terms)
        chance = chdtrc(
            df[t] * max(1, sum(df[u] for u in later)), len(layout.rows) * df[t] * overlap
        )
        measured = any(layout.terms[u].covariates for u in [t, *later])
        tests_the_line = self.plan.choices[t].scheme in ("raw", "freedman-lane")
        decides = tests_the_line and not measured
        moved = abs(float(f) - float(alone)) > max(1, alone / 2)
        if (moved and chance < (0.01 if measured else 0.05)) or (
            decides and (moved or settled(overlap) >= 0.1)
        ):
            name, others = layout.terms[t].name, " and ".join(layout.terms[u].name for u in later)
            text = (
                f"The design is not orthogonal, so the sequential share of {name} holds part of "
                f"that of {others}: F is {f:.3g}, but {alone:.3g} for {name} alone."
            )
            remedy = option("decomposition", "marginal")
            if tests_the_line:
                yield ValidityWarning(f"{text} Its p-value rests on that share. Use {remedy}.")
            else:
                yield f"{text} Its p-value allows for that, and {remedy} makes its F do so."

    def _as_in_one_way(self, layout: Layout, t: int, pvalue: float) -> Iterator[ValidityWarning]:
        """Check the spreads and the strata for a factor whose rows or clusters were permuted."""
        choice, term, restrictions = self.plan.choices[t], layout.terms[t], layout.restrictions
        if not isinstance(how := choice.how, RestrictedPass) or len(term.variables) > 1:
            return
        if term.covariates or layout.is_clusters(t):
            return
        response, codes, settings = self.response, term.cells, self.settings
        yield from uneven_effect(response, codes, restrictions, pvalue, settings, term.name)
        if self.index == 2 and np.ptp(np.bincount(codes)):
            if choice.blocks is not None and choice.blocks.any():
                job = partial(aligned, response=response, blocks=choice.blocks)
                response = run(job, response.array, settings)
            units = layout.clusters if isinstance(how.arrangements, UnitLabels) else None
            remedy = option("scheme", "wild")
            yield from unequal_spreads(response, codes, pvalue, settings, remedy, 1, units)

    def _uneven_clusters(self, layout: Layout, t: int, pvalue: float) -> Iterator[ValidityWarning]:
        """Warn if whole clusters were moved, and their sizes go with the term."""
        term, moved = layout.terms[t], self.plan.arrangements[t]
        if isinstance(moved, UnitLabels) and sizes_matter(term.cells, moved.units, pvalue):
            yield ValidityWarning(
                f"The clusters' sizes go with {term.name}, and there are too few clusters to allow "
                "for that, so its p-value can be far too small or too large. Test the clusters' "
                f"means, with one row for each, or use {option('scheme', 'wild')}."
            )

    def _made_by_nuisance_terms(self, layout: Layout, t: int) -> Iterator[ValidityWarning]:
        """Warn if the term may be other effects adding up, which only Euclidean points can tell.

        What adding up leaves over is of second order: about the nuisance terms' share of T,
        squared. That is a cause for doubt where it could be half of what the term has beyond
        chance.
        """
        second, origin, outcome = self.plan.seconds.get(t), self.response.origin, self.outcome
        if second is None or origin == "euclidean" or (origin, self.index) == ("precomputed", 2):
            return
        excess = outcome.between[: len(self.plan.df)] - np.multiply(
            self.plan.df, outcome.within / self.plan.df_within
        )
        nuisance_share = max(0.0, excess[second.nuisance_terms].sum()) / outcome.total
        if nuisance_share**2 * outcome.total > excess[t] / 2 or not second.nuisance_terms:
            names = (
                " and ".join(layout.terms[u].name for u in second.nuisance_terms) or "the strata"
            )
            yield ValidityWarning(
                f"{layout.terms[t].name} may be no more than the effects of {names} adding up, "
                "since those do not add up in these distances. Only Euclidean points allow a test "
                "that tells the two apart: give the points, transformed if need be, and no metric."
            )

    def _made_by_spreads(self, layout: Layout, t: int, pvalue: float) -> Iterator[ValidityWarning]:
        """Warn if the nuisance terms change the spread, which the second test leaves in.

        They do if the rows' variances differ by 15% or more, and the nuisance terms explain 85% of
        that on a plain or a log scale. For counts it is enough that they move the mean, by a fifth
        more than chance would.
        """
        if (fit := self.fits.get(t)) is None:
            return
        how, scales = self.plan.seconds[t].how, np.column_stack([np.log(fit.usual), fit.usual])
        scales -= scales.mean(axis=0)
        explained = np.sum((fit.basis.T @ scales) ** 2, axis=0) >= 0.85 * np.sum(scales**2, axis=0)
        changed = scales[:, 0].std() > 0.15 and explained.any()
        # The spread of counts and of 0/1 data follows their mean, however slightly.
        nuisance_terms, outcome = self.plan.seconds[t].nuisance_terms, self.outcome
        expected = (
            sum(self.plan.df[u] for u in nuisance_terms) * outcome.within / self.plan.df_within
        )
        if not (
            changed or (outcome.between[nuisance_terms].sum() > 1.2 * expected and self.is_whole())
        ):
            return
        if disagrees(pvalue, other := self.pvalue_of(how, how.basis, 2.0)):
            yield ValidityWarning(
                f"{layout.terms[t].name} is not found in the means (p = {other:.2g}), and the "
                "other terms change the spread. Their changes may only be adding up, as in counts. "
                f"Use {option('index', 2)} for the means, or transform the response so that its "
                "spread is even."
            )

    def _rests_on_a_small_spread(
        self, layout: Layout, t: int, pvalue: float
    ) -> Iterator[ValidityWarning]:
        """Warn if the few units that carry the term, and give signs their spread, vary little.

        More than 60 units estimate their spread well. Where 60% of the units carry the term, their
        spread is close to the pooled one anyway. Clusters of unequal size can make their permuted
        test miss anything, so it is asked only about a finding that is not one in the means.
        """
        how, term = self.plan.choices[t].how, self.plan.situation_of(t)
        if not isinstance(how, WildPass):
            return
        units = how.units.max() + 1
        if effective_units(how.basis, how.units) > min(60, 0.6 * units):
            return
        pooled: Pass | None = None
        if units == len(how.units):
            pooled, kind = term.with_one_spread(how), "rows"
        elif term.clusters_permuted and disagrees(pvalue, self.pvalue_of(how, how.basis, 2.0)):
            pooled, kind = term.clusters_permuted.how, "clusters"
        if pooled and disagrees(pvalue, other := self.pvalue_of(pooled, how.basis, self.index)):
            yield ValidityWarning(
                f"The small p-value of {layout.terms[t].name} rests on a few {kind} that happen to "
                f"vary little; with one spread for all {kind} it is {other:.2g}. Rare events and "
                f"skewed data often do that. Unless those {kind} truly vary less, use "
                f"{option('scheme', 'freedman-lane')}."
            )
