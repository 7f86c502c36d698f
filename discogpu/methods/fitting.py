"""Running a model's plan: its table and tests, and then the tests that some terms get apart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.engine.distances.inspection import rows_with
from discogpu.engine.distances.response import Fit, Response
from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.outcome import Outcome, Procedure, run_test
from discogpu.engine.inference.passes import (
    Forms,
    RestrictedPass,
    RotatedPass,
    WildPass,
    on_the_scale_of,
)
from discogpu.engine.inference.ties import Observed, pvalues, reaching
from discogpu.engine.linear.fits import robust_fit
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import run
from discogpu.inputs.responses import at_home
from discogpu.inputs.warn import warn
from discogpu.models import afterthoughts
from discogpu.models.adding_up import SecondTest
from discogpu.models.plan import ModelPlan


def run_model(
    plan: ModelPlan, response: Response, index: float, settings: Settings
) -> tuple[Outcome, list[str]]:
    """The table with each term's replicates, and warnings on what the data has shown."""
    divisible = max(arrangements.count for arrangements in plan.arrangements) > 1
    test = partial(run_test, response=response, settings=settings, divisible=divisible)
    outcome = test(plan.test)
    if plan.layout is None or not outcome.total:
        return outcome, []
    nulls, euclidean = list(outcome.null), response.origin == "euclidean"
    fits: dict[int, Fit] = {}

    def on_the_table(t: int, other: Outcome, unit: float) -> Floats:
        line = Observed(outcome.between[t], np.array(outcome.within), 0.0)
        return on_the_scale_of(line, other.null[0], other.ratio[0], np.array(unit))

    for t, choice in enumerate(plan.choices):
        if choice.apart is not None:
            nulls[t] = on_the_table(t, test(replace(choice.apart, index=index)), outcome.total)
    for t, second in plan.seconds.items() if euclidean and index < 2 else ():
        fits[t] = _fit(second, response, settings)
        again = test(
            _alone(second.how, second.how.basis, index), response=replace(response, less=fits[t])
        )
        null = on_the_table(t, again, outcome.within)
        nulls[t] = max(nulls[t], null, key=lambda own: int(reaching(own, outcome.ratio[t])))
    outcome = replace(outcome, null=tuple(nulls))

    def pvalue_of(how: WildPass | RotatedPass | RestrictedPass, z: Floats, at: float) -> float:
        other = test(_alone(how, z, at))
        return float(pvalues(other.null[0], other.ratio[0], how.arrangements.exact))

    def is_whole() -> bool:
        return not at_home(
            lambda s, x: rows_with(s, x, lambda v: v % 1 != 0), response, settings
        ).size

    found = afterthoughts.Findings(plan, outcome, response, index, fits, pvalue_of, is_whole)
    return outcome, [warn(message) for message in found.warnings()]


def _alone(how: WildPass | RotatedPass | RestrictedPass, z: Floats, index: float) -> Procedure:
    table = Forms(z, np.outer([1.0, 0.0], np.ones(z.shape[1])))
    return FormsTest(table, [replace(how, terms=[0])], index)


def _fit(second: SecondTest, response: Response, settings: Settings) -> Fit:
    return run(
        lambda session: robust_fit(session, response, second.basis, second.cells, second.units),
        response.array,
        settings,
        Meter(),
    )
