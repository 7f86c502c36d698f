"""Running a model's plan: its table and tests, and then the tests that some terms get apart."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from discogpu.backend.base import Floats, PerLine
from discogpu.engine.data.response import Fit, Response
from discogpu.engine.distances.inspection import rows_with
from discogpu.engine.linalg.fits import robust_fit, robust_share
from discogpu.engine.procedures.alignment import aligned, is_wanted, may_align
from discogpu.engine.procedures.anova import LEVEL, pvalue_of_share, share_of_columns
from discogpu.engine.procedures.forms import FormsTest
from discogpu.engine.procedures.outcome import Outcome, Procedure, run_test
from discogpu.engine.procedures.passes import (
    Forms,
    RestrictedPass,
    RotatedPass,
    on_the_scale_of,
)
from discogpu.engine.procedures.ties import Observed, pvalues, reaching
from discogpu.engine.procedures.wild import WildPass
from discogpu.engine.session import Session, run, run_at_home
from discogpu.inputs.arguments import Arguments
from discogpu.messages import Note
from discogpu.models.adding_up import SecondTest
from discogpu.models.decomposition import basis_of
from discogpu.models.findings import Findings
from discogpu.models.plan import ModelPlan

Value = TypeVar("Value")
UNITS_A_COLUMN = 20
"""A fit with fewer units for each column leaves its own error in the residuals' distances."""
DISCOUNT = 4
"""Their test then rejects two or three times too often, and its smallest p-values more so."""


@dataclass(frozen=True)
class Fitted:
    """A model's table with each term's replicates."""

    outcome: Outcome
    aligned: set[int]
    """The terms for which strong effects were taken out."""
    findings: Iterable[Note] = ()
    """What the data has shown against the tests. The checks run when this is read."""


def run_model(plan: ModelPlan, response: Response, arguments: Arguments) -> Fitted:
    """Run a plan whose terms got their tests from the rules."""
    index, settings = arguments.index, arguments.settings
    tests = TermTests(plan, response, arguments)

    # An exact test of an aligned response takes the place of the term's pass over the table's D.
    exact = [t for t in plan.nuisances if plan.choices[t].blocks is not None]
    aligning = [t for t in exact if tests.aligns(t)]
    assert isinstance(plan.test, FormsTest)
    passes = [each for each in plan.test.passes if each.terms[0] not in aligning]
    outcome = run_test(replace(plan.test, passes=passes), response, settings)
    if not outcome.total:
        return Fitted(run_test(plan.test, response, settings) if aligning else outcome, set())
    nulls = list(outcome.null)
    for t, choice in enumerate(plan.choices):
        if choice.apart is not None or t in aligning:
            nulls[t] = tests.by_permutation(outcome, t, t in aligning)
        elif isinstance(choice.how, WildPass | RotatedPass) and index < 2:
            nulls[t] = tests.guarded(outcome, t, choice.how)
    outcome = replace(outcome, null=tuple(nulls))

    def pvalue_of(how: WildPass | RotatedPass | RestrictedPass, z: Floats, at: float) -> float:
        other = run_test(_alone(how, z, at), response, settings)
        return float(pvalues(other.null[0], other.ratio[0], how.arrangements.exact))

    def is_whole() -> bool:
        with_fractions = partial(rows_with, mark=lambda x: x % 1 != 0)
        return not run_at_home(with_fractions, response, settings).size

    unaligned = set(exact) - set(aligning) if arguments.align == "auto" else set()
    findings = Findings(
        plan, outcome, response, index, settings, unaligned, tests.fits, pvalue_of, is_whole
    )
    return Fitted(outcome, tests.aligned, findings.warnings())


@dataclass
class TermTests:
    """The tests that some terms get apart from the table. Each gives replicates on its scale."""

    plan: ModelPlan
    response: Response
    arguments: Arguments
    fits: dict[int, Fit] = field(default_factory=dict)
    """The fit of the nuisance terms, for each term that needed a second test."""
    aligned: set[int] = field(default_factory=set)
    """The terms for which strong effects were taken out."""
    in_blocks: set[int] = field(default_factory=set)
    """Those of them for which the blocks' means were."""

    def aligns(self, t: int) -> bool:
        blocks, align = self.plan.nuisances[t].blocks, self.arguments.align
        return self._run(partial(is_wanted, response=self.response, blocks=blocks, align=align))

    def by_permutation(self, table: Outcome, t: int, aligns: bool) -> Floats:
        choice, index = self.plan.choices[t], self.arguments.index
        response = self._aligned(t) if aligns else self.response
        if choice.apart is not None:
            return self._replicates(
                table, t, replace(choice.apart, index=index), response, table.total
            )
        how = choice.how
        assert isinstance(how, RestrictedPass)
        test = _alone(how, how.forms.basis[:, :1], index)
        return self._replicates(table, t, test, response, table.within)

    def guarded(self, table: Outcome, t: int, how: WildPass | RotatedPass) -> Floats:
        """The replicates that give p = max(residuals, min(guards, means)).

        The test on the residuals holds where the other effects add up in the means. That on the
        data guards it where whole distributions add up. But strong effects leave it no power. The
        means add up in that case too, so beside such effects the test at index 2 may stand in for
        it. In a design small enough for rotations it must, since a fit leaves too few residuals.

        Strong effects can also make the test on the data reject whatever the term does. Where much
        was taken out, two more guards then ask that a finding which the means do not bear out be
        `DISCOUNT` times as clear, and hold on the residuals of rows that were not aligned.
        """
        residuals, on_data = self._residuals(t), table.null[t]
        if residuals is self.response:
            return on_data

        def at(index: float, response: Response) -> Floats:
            return self._replicates(table, t, _alone(how, how.basis, index), response, table.within)

        def hits(replicates: Floats) -> int:
            return int(reaching(replicates, table.ratio[t]))

        on_residuals = at(self.arguments.index, residuals)
        if t not in self.aligned:
            return max(on_data, on_residuals, key=hits)
        on_means = at(2.0, self.response)
        if isinstance(how, RotatedPass):
            return max(on_means, on_residuals, key=hits)
        guards = [on_data]
        if t in self.in_blocks or _takes_much(residuals.less, how):
            guards.append(_discounted(table, t, on_residuals))
        second = self.plan.seconds.get(t) if t in self.in_blocks else None
        if second and hits(on_means) > max(map(hits, guards)):
            guards.append(at(self.arguments.index, self._less(t, second, self.response)))
        return max(min(max(guards, key=hits), on_means, key=hits), on_residuals, key=hits)

    def _residuals(self, t: int) -> Response:
        """The response less the effects that are strong, or that could pass for the term.

        Strong terms hide from ANOVA how much the blocks differ, so those are then aligned too.
        """
        response, needed = self.response, self.plan.seconds.get(t)
        to_fit = needed
        if nuisance := self.plan.nuisances.get(t):
            if self.aligns(t):
                response, others = self._aligned(t), nuisance.fit_in_blocks
                if others is not None and (needed or self._is_strong(others, response)):
                    to_fit = others
            elif nuisance.fit is not None and self._is_strong(nuisance.fit, response):
                self.aligned.add(t)
                to_fit = nuisance.fit
                if may_align(nuisance.blocks, self.arguments.align):
                    response, to_fit = self._aligned(t), nuisance.fit_in_blocks
        response = self._less(t, to_fit, response)
        if needed and isinstance(response.less, Fit):
            self.fits[t] = response.less
        return response

    def _less(self, t: int, to_fit: SecondTest | None, response: Response) -> Response:
        """The residuals from that fit. Only Euclidean points have any."""
        if to_fit is None or response.origin != "euclidean":
            return response
        given = response, to_fit.basis, to_fit.cells, to_fit.units, t in self.aligned
        return replace(response, less=self._run(lambda session: robust_fit(session, *given)))

    def _aligned(self, t: int) -> Response:
        nuisance = self.plan.nuisances[t]
        assert nuisance.blocks is not None
        self.aligned.add(t)
        self.in_blocks.add(t)
        return self._run(partial(aligned, response=self.response, blocks=nuisance.blocks))

    def _is_strong(self, fit: SecondTest, response: Response) -> bool:
        """Whether ANOVA finds what the fit takes out. Only Euclidean points can be fitted.

        Neither the term's own effect nor a few wild rows may hide it, by swelling the error.
        """
        if response.origin != "euclidean" or not (df := fit.basis.shape[1] - 1):
            return False
        others, term = basis_of(fit.basis - fit.basis.mean(axis=0)), fit.how.basis
        left = response.free_rows - 1 - df - term.shape[1]

        def is_found(session: Session) -> bool:
            def is_clear(share: float) -> bool:
                return pvalue_of_share(session, response, share, (df, left)) <= LEVEL

            if is_clear(share_of_columns(session, response, others, beside=term)):
                return True
            robust = session.part(partial(robust_share, response=response, basis=fit.basis), 0)
            return robust is not None and is_clear(robust)

        return self.arguments.align is True or self._run(is_found)

    def _replicates(
        self, table: Outcome, t: int, test: Procedure, response: Response, unit: PerLine
    ) -> Floats:
        other = run_test(test, response, self.arguments.settings)
        line = Observed(table.between[t], np.array(table.within), 0.0)
        return on_the_scale_of(line, other.null[0], other.ratio[0], np.array(unit))

    def _run(self, job: Callable[[Session], Value]) -> Value:
        return run(job, self.response.array, self.arguments.settings)


def _alone(how: WildPass | RotatedPass | RestrictedPass, z: Floats, index: float) -> Procedure:
    return FormsTest(Forms.alone(z), [replace(how, terms=[0])], index)


def _takes_much(fit: Fit | None, how: WildPass) -> bool:
    return fit is not None and UNITS_A_COLUMN * (fit.basis.shape[1] - 1) > how.units.max() + 1


def _discounted(table: Outcome, t: int, replicates: Floats) -> Floats:
    """Term t's replicates, moved up until its p-value is `DISCOUNT` times as large."""
    hits = int(reaching(replicates, table.ratio[t]))
    count = min(DISCOUNT * (hits + 1) - 1, len(replicates))
    line = Observed(table.between[t], np.array(table.within), 0.0)
    return on_the_scale_of(line, replicates, np.sort(replicates)[-count], line.within)
