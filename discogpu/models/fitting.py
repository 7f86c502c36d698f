"""Running a model's plan: its table and tests, and then the tests that some terms get apart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.engine.data.response import Fit, Response
from discogpu.engine.distances.inspection import rows_with
from discogpu.engine.linalg.fits import robust_fit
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
from discogpu.engine.session import run, run_at_home
from discogpu.messages import ValidityWarning
from discogpu.models.adding_up import SecondTest
from discogpu.models.diagnostics import Findings
from discogpu.models.plan import ModelPlan


def run_model(
    plan: ModelPlan, response: Response, index: float, settings: Settings
) -> tuple[Outcome, list[ValidityWarning]]:
    """The table with each term's replicates, and warnings on what the data has shown."""
    test = partial(run_test, response=response, settings=settings)
    outcome = test(plan.test)
    if plan.layout is None or not outcome.total:
        return outcome, []
    nulls = list(outcome.null)
    fits: dict[int, Fit] = {}

    def on_the_table(t: int, other: Outcome, unit: float) -> Floats:
        line = Observed(outcome.between[t], np.array(outcome.within), 0.0)
        return on_the_scale_of(line, other.null[0], other.ratio[0], np.array(unit))

    for t, choice in enumerate(plan.choices):
        if choice.apart is not None:
            nulls[t] = on_the_table(t, test(replace(choice.apart, index=index)), outcome.total)
    seconds = plan.seconds if response.origin == "euclidean" and index < 2 else {}
    for t, second in seconds.items():
        fits[t] = _fit(second, response, settings)
        again = test(
            _alone(second.how, second.how.basis, index), response=replace(response, less=fits[t])
        )
        null = on_the_table(t, again, outcome.within)
        nulls[t] = max(
            nulls[t], null, key=lambda replicates: int(reaching(replicates, outcome.ratio[t]))
        )
    outcome = replace(outcome, null=tuple(nulls))

    def pvalue_of(how: WildPass | RotatedPass | RestrictedPass, z: Floats, at: float) -> float:
        other = test(_alone(how, z, at))
        return float(pvalues(other.null[0], other.ratio[0], how.arrangements.exact))

    def is_whole() -> bool:
        with_fractions = partial(rows_with, mark=lambda x: x % 1 != 0)
        return not run_at_home(with_fractions, response, settings).size

    findings = Findings(plan, outcome, response, index, fits, pvalue_of, is_whole)
    return outcome, list(findings.warnings())


def _alone(how: WildPass | RotatedPass | RestrictedPass, z: Floats, index: float) -> Procedure:
    return FormsTest(Forms.alone(z), [replace(how, terms=[0])], index)


def _fit(second: SecondTest, response: Response, settings: Settings) -> Fit:
    return run(
        lambda session: robust_fit(session, response, second.basis, second.cells, second.units),
        response.array,
        settings,
    )
