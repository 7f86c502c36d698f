"""Warnings for the terms of a model whose p-value may not mean what it seems to.

`check_the_design` needs no data, and speaks before the tests run. `Findings` depends on their
outcome. Most of its faults make a p-value too small, and are reported only where it is small.

The cut-offs are rules of thumb. ``python -m bench levels --random`` judges them, by whether a test
that draws no warning holds its level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.diagnostics.blocks import uneven_effect
from discogpu.diagnostics.design import SIGNIFICANT, disagrees, sizes_matter, unequal_spreads
from discogpu.engine.codes import crossed, first_rows, varies_within
from discogpu.engine.data.response import Fit, Response
from discogpu.engine.linalg.hollow import effective_units
from discogpu.engine.procedures.alignment import aligned
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.passes import (
    Forms,
    RestrictedPass,
    RotatedPass,
    TablePass,
)
from discogpu.engine.procedures.ties import pvalues
from discogpu.engine.procedures.wild import WildPass
from discogpu.engine.resampling.arrangements import UnitLabels
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.engine.session import run
from discogpu.messages import Note, ValidityWarning, option
from discogpu.models.decomposition import basis_of, indicators, orthogonalised_against
from discogpu.models.layout import Layout
from discogpu.models.plan import ModelPlan
from discogpu.models.situation import Choice, Situation, ratio_of


@dataclass(frozen=True)
class Findings:
    """A model's outcome, and the means to test a term of it in another way."""

    plan: ModelPlan
    outcome: Outcome
    response: Response
    index: float
    settings: Settings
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
                yield from self._too_few_signs(plan.layout, t)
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
            decides and (moved or overlap >= 0.1)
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

    def _too_few_signs(self, layout: Layout, t: int) -> Iterator[ValidityWarning]:
        """Warn of no finding from under 8 signs, whose 64 patterns give few small p-values."""
        how = self.plan.choices[t].how
        if isinstance(how, WildPass) and (units := int(how.units.max()) + 1) < 8:
            yield ValidityWarning(
                f"The test of {layout.terms[t].name} has signs for only {units} units, and so has "
                "little power. Units that all have the same rows get a stronger test, under "
                f"{option('scheme', 'auto')}. Leave out the visits that some have missed."
            )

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
        how, scales = self.plan.seconds[t].how, np.column_stack([np.log(fit.before), fit.before])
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

        More than 60 units estimate their spread well. Where 60% of the rows carry the term, their
        spread is close to the pooled one anyway.
        """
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
            yield ValidityWarning(
                f"The small p-value of {layout.terms[t].name} rests on a few rows that happen to "
                f"vary little; with one spread for all rows it is {other:.2g}. Rare events and "
                "skewed data often do that. Unless those rows truly vary less, use "
                f"{option('scheme', 'freedman-lane')}."
            )


def check_the_design(term: Situation, choice: Choice, index: float) -> Iterator[ValidityWarning]:
    """Warn of what the design alone tells against the test that a term got."""
    layout, t, how = term.layout, term.t, choice.how
    name = layout.terms[t].name
    if (u := _units_of(layout, t)) is not None:
        inner, rows = layout.terms[u], "rows" if layout.clusters is None else "clusters"
        yield ValidityWarning(
            f"{inner.name} is nested in {_between(layout, t, u)}. If its levels are a sample, such "
            f"as plots or subjects, then they and not the {rows} are the units for {name}, whose "
            f"p-value is far too small. To test {name} against them, give "
            f"{option('clusters', ':'.join(inner.variables))}."
        )
    if isinstance(how, TablePass) and layout.is_clusters(t):
        yield ValidityWarning(
            f"{name} is the clusters' own term, which moving whole clusters cannot test. "
            f"Use {option('scheme', 'auto')}."
        )
    if not isinstance(how, WildPass | RotatedPass):
        if isinstance(how, TablePass) and index < 2 and (covariate := _confounder(layout, t)):
            yield ValidityWarning(
                f"{name} is correlated with the covariate {covariate}. Below index 2 a covariate "
                f"does not act linearly on the distances, so the p-value of {name} can be far too "
                f"small. Use {option('scheme', 'auto')}, or {option('index', 2)}."
            )
        return
    if term.has_related_rows and np.array_equal(how.units, layout.rows):
        other = f" Or use {option('scheme', 'auto')}." if term.has_enough_clusters else ""
        yield ValidityWarning(
            f"The test of {name} takes the rows of a cluster as independent. If near rows are more "
            "alike than far ones, its p-value is far too small. If they are not, name the clusters "
            f"in {option('strata')} instead.{other}"
        )
    if _is_thin(layout, t, how):
        yield ValidityWarning(
            f"The test of {name} rests on very few independent units, or on cells of one or two, "
            "and can reject too often. Merge small levels or add replicates, or else trust only a "
            "p-value far below the level."
        )


def _units_of(layout: Layout, t: int) -> int | None:
    """A factor whose levels look like the term's units, and are not named as the clusters."""
    clusters, terms = layout.clusters, layout.terms
    for u in layout.nested_in(t):
        cells = terms[u].cells
        if clusters is None or varies_within(clusters, cells) != varies_within(cells, clusters):
            return u
    if clusters is None and len(terms[t].variables) > 1:  # as with subject, for arm:day
        lone = (u for u in layout.nuisance_terms(t) if not terms[u].covariates)
        apart = (u for u in lone if not terms[u].variables.keys() & terms[t].variables.keys())
        return next((u for u in apart if _between(layout, t, u) != terms[t].name), None)
    return None


def _between(layout: Layout, t: int, u: int) -> str:
    """The variables of term t that never change within a level of term u, or else its name."""
    cells, term = layout.terms[u].cells, layout.terms[t]
    fixed = (
        n
        for n, v in term.variables.items()
        if v.max() < cells.max() and not varies_within(v, cells)
    )
    return ":".join(fixed) or term.name


def _is_thin(layout: Layout, t: int, wild: WildPass | RotatedPass) -> bool:
    """Whether the signs or rotations rest on under 8 units or 12 residual df, or on tiny cells.

    Seven units have only 2⁶ patterns of signs that matter. That is no fault of the term's where
    three quarters of all units carry it. A cell of under three units has next to no spread of its
    own, which matters once such cells carry a fifth of the term.
    """
    term, units = layout.terms[t], wild.units
    if effective_units(wild.basis, units) < min(8, 0.75 * (units.max() + 1)):
        return True
    if isinstance(wild, WildPass) and len(units) - wild.fitted < 12:
        return True
    if term.covariates:
        return False
    in_cell = np.bincount(term.cells[first_rows(crossed(term.cells, units))])
    return bool(np.sum(wild.basis[in_cell[term.cells] < 3] ** 2) > 0.2 * wild.basis.shape[1])


def _confounder(layout: Layout, t: int) -> str | None:
    """A nuisance covariate that goes with the term more than chance would have it."""
    terms, columns = layout.terms, layout.parts.columns
    for u in layout.nuisance_terms(t):
        if terms[u].factors != terms[u].covariates or terms[u].cells.max() < 2:
            continue
        parts = [
            v for v, term in enumerate(terms) if term.factors <= terms[t].factors - terms[u].factors
        ]
        if parts and _correlated(np.hstack([columns[v] for v in parts]), columns[u]):
            return terms[u].name
    return None


def _correlated(a: Floats, covariate: Floats) -> bool:
    """Whether Pillai's trace against the covariate and its square is significant at 0.01."""
    from scipy.special import chdtrc

    curved = np.hstack([covariate, covariate**2 - np.mean(covariate**2, axis=0)])
    a, b = (orthogonalised_against(x[:, :0], x) for x in (a, curved))
    return bool(chdtrc(a.shape[1] * b.shape[1], len(a) * np.sum((a.T @ b) ** 2)) < 0.01)
