"""Warnings for a term that was not found, where its test may have lacked the power."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.diagnostics.blocks import hidden_by_blocks
from discogpu.diagnostics.design import SIGNIFICANT, sizes_matter
from discogpu.diagnostics.labelings import too_few_labelings
from discogpu.engine.data.response import Response
from discogpu.engine.linalg.hollow import effective_units
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.passes import Pass, RotatedPass
from discogpu.engine.procedures.wild import WildPass
from discogpu.messages import ValidityWarning, option
from discogpu.models.plan import ModelPlan
from discogpu.models.situation import Situation

MANY_COLUMNS = 10
"""From so many columns on, signs need no more than a few units."""
FEW_SIGNS = 8
"""Fewer units have at most 64 patterns of signs, which give few small p-values."""
FEW_UNITS, VERY_FEW = 20, 16
"""Fewer units estimate their own spread so poorly that a quarter, or a third, of ANOVA's power can
be lost."""


@dataclass(frozen=True)
class Miss:
    """A term whose p-value is no finding, and the means to test it in another way."""

    term: Situation
    pvalue: float
    plan: ModelPlan
    outcome: Outcome
    response: Response
    settings: Settings
    is_unaligned: bool
    """Whether it has an exact test, whose blocks "auto" has left as they are."""
    pvalue_of: Callable[[Any, Floats, float], float]
    """Runs another pass for the term that these columns span, at that index."""

    @property
    def name(self) -> str:
        return self.term.layout.terms[self.term.t].name

    def warnings(self) -> Iterator[ValidityWarning]:
        how = self.plan.choices[self.term.t].how
        if isinstance(how, WildPass):
            yield from self._too_few_signs(how)
            yield from self._missed_by_few_units(how)
        yield from self._too_few_labelings()
        yield from self._hidden_by_blocks()
        yield from self._hidden_by_nuisance_terms()
        if isinstance(how, RotatedPass):
            yield from self._hidden_by_spreads(how)

    def _too_few_signs(self, how: WildPass) -> Iterator[ValidityWarning]:
        if (units := int(how.units.max()) + 1) < FEW_SIGNS:
            yield ValidityWarning(
                f"The test of {self.name} has signs for only {units} units, and so has "
                "little power. Units that all have the same rows in each cell get a stronger test, "
                f"under {option('scheme', 'auto')}. If some lack rows, such as a missed visit, "
                "leave the like rows out of the others."
            )

    @property
    def _smallest_pvalue(self) -> float:
        null = self.outcome.null[self.term.t]
        if not self.plan.arrangements[self.term.t].exact:
            return 1 / (len(null) + 1)
        return float(np.mean(np.isclose(null, null.max(), rtol=1e-9, atol=0)))

    def _too_few_labelings(self) -> Iterator[ValidityWarning]:
        t = self.term.t
        null, has_clusters = self.outcome.null[t], self.term.layout.clusters is not None
        if has_clusters and self.plan.arrangements[t].exact and np.ptp(null) > 0:
            yield from too_few_labelings(self.name, len(null), self._smallest_pvalue, self.pvalue)

    def _hidden_by_blocks(self) -> Iterator[ValidityWarning]:
        """Check a main effect whose rows were permuted, as a one-way test is checked."""
        factor, blocks = self.term.layout.terms[self.term.t], self.plan.choices[self.term.t].blocks
        if factor.covariates or len(factor.variables) > 1 or self.term.between_clusters:
            return
        if self.is_unaligned and self._smallest_pvalue <= SIGNIFICANT:
            yield from hidden_by_blocks(
                self.response, factor.cells, blocks, self.pvalue, self.settings
            )

    def _missed_by_few_units(self, how: WildPass) -> Iterator[ValidityWarning]:
        """Warn of a near miss by signs, which ANOVA's one spread for all might make a finding.

        Independent rows have such a test to ask. Clusters seldom do, so a very near miss is enough.
        """
        units = effective_units(how.basis, how.units)
        if self.pvalue > 0.25 or units >= FEW_UNITS:
            return
        if not self.term.auto:  # the user has said that the spreads may differ
            return
        pooled, count, rows = self._with_one_spread(how), how.units.max() + 1, len(how.units)
        if pooled is not None and (other := self.pvalue_of(pooled, how.basis, 2.0)) <= 0.04:
            yield ValidityWarning(
                f"Few units carry {self.name}, and letting each have its own spread "
                "costs its test much power. With one spread for all, the means have "
                f"p = {other:.2g}. If the design says that the spreads are alike, use "
                f"{option('scheme', 'freedman-lane')} and {option('index', 2)}."
            )
        elif self.pvalue <= 2 * SIGNIFICANT and units < VERY_FEW and FEW_SIGNS <= count < rows:
            yield ValidityWarning(
                f"In effect only {units:.0f} independent units carry {self.name}, and letting each "
                "have its own spread can cost its test a third of ANOVA's power. So this near miss "
                "is no sign that there is no effect. More units in the smallest groups would tell."
            )

    def _with_one_spread(self, how: WildPass) -> Pass | None:
        term, layout = self.term, self.term.layout
        if np.array_equal(how.units, layout.rows) and not term.has_related_rows:
            return term.with_one_spread(how)
        if term.clusters_permuted and not sizes_matter(layout.terms[term.t].cells, how.units, 0.0):
            return term.clusters_permuted.how
        return None

    def _hidden_by_spreads(self, how: RotatedPass) -> Iterator[ValidityWarning]:
        """Warn of a clear miss by rotation, where signs find the term.

        Many columns fix each unit's spread closely. Rotations mix those spreads, so if they differ
        within the factors' levels, the replicates vary far more than the data could.
        """
        if 0 < self.response.p < MANY_COLUMNS or (signs := self.term.signs_of_units) is None:
            return
        if (other := self.pvalue_of(signs.how, how.basis, 2.0)) <= min(
            SIGNIFICANT, self.pvalue / 2
        ):
            yield ValidityWarning(
                f"The rotation test of {self.name} takes the units' spreads as alike, "
                "and in many columns has next to no power if they are not. With its own spread for "
                f"each unit, the means have p = {other:.2g}. Use {option('scheme', 'wild')} and "
                f"{option('index', 2)}."
            )

    def _hidden_by_nuisance_terms(self) -> Iterator[ValidityWarning]:
        """Warn if strong effects that `align` cannot take out hide a term that index 2 finds."""
        t, outcome = self.term.t, self.outcome
        second = self.plan.seconds.get(t)
        if second is None or t not in self.plan.nuisances or self.response.origin == "euclidean":
            return
        if outcome.between[second.nuisance_terms].sum() < outcome.total / 4:
            return
        if (other := self.pvalue_of(second.how, second.how.basis, 2.0)) <= SIGNIFICANT:
            yield ValidityWarning(
                f"Strong other effects hide {self.name} at this index, and only in "
                f"Euclidean points can they be taken out. At {option('index', 2)} they hide "
                f"nothing, and p = {other:.2g}."
            )
