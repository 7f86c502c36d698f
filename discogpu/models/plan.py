"""From a model and a scheme to the test that the engine runs, and what must be said of it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Outcome, Procedure
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.inputs.model import Model
from discogpu.inputs.restrictions import CROSSED, Moves, untestable
from discogpu.inputs.warn import warn
from discogpu.models.cautions import borrowed_share, cautions
from discogpu.models.decomposition import Decomposition
from discogpu.models.layout import Layout
from discogpu.models.rules import choose
from discogpu.models.shared_schemes import moves_of, shared_choices
from discogpu.models.situation import UNTESTED, Choice, Situation

SCHEMES = ("auto", "wild", "raw", "freedman-lane")


@dataclass(frozen=True)
class ModelPlan:
    test: Procedure
    df: list[int]
    df_within: int
    choices: list[Choice]
    arrangements: list[Arrangements]
    notes: list[str]
    layout: Layout | None = None
    alone: list[int] = field(default_factory=list)
    """The terms whose mean dispersion after their rivals follows the table's in the outcome."""

    @property
    def orthogonal(self) -> bool:
        return self.layout is None or self.layout.parts.orthogonal

    def is_interaction(self, t: int) -> bool:
        return self.layout is not None and not self.layout.has_own_variable(
            t, self.layout.rivals(t)
        )

    def afterthoughts(self, outcome: Outcome) -> list[str]:
        """Warn of sequential shares that have turned out to be other terms' effects."""
        if self.layout is None:
            return []
        f = outcome.ratio * self.df_within
        found = (
            borrowed_share(self.layout, t, f[t] / self.df[t], alone)
            for t, alone in zip(self.alone, f[len(self.df) :], strict=True)
        )
        return [warn(message) for message in found if message]


def plan_model(
    model: Model,
    decomposition: str,
    scheme: str,
    index: float,
    count: int,
    seed: int,
    stop_after: int | None = None,
) -> ModelPlan:
    terms, restrictions = model.terms, model.restrictions
    if len(terms) == 1 and not terms[0].covariates and scheme != "wild":
        df = int(terms[0].cells.max())
        df_within = _residual_df(model, df)
        only, notes = restrictions.for_groups(terms[0].cells, count, seed, terms[0].name)
        only = stopping(only, stop_after)
        choice = Choice("exact" if scheme == "auto" else scheme, True) if only.count else UNTESTED
        test = OneWayTest(terms[0].cells, index, only)
        return ModelPlan(test, [df], df_within, [choice], [only], notes)

    parts = Decomposition(terms, decomposition)
    df_within, layout = _residual_df(model, parts.rank), Layout(parts, restrictions)
    found, notes = _choices(layout, scheme, count, seed) if count else ({}, [])
    if stop_after and count:
        notes.append("Only a model of one factor stops early, so all permutations were run.")
    for t, choice in found.items():
        notes += map(warn, cautions(layout, t, choice, index))
    choices = [found.get(t, UNTESTED) for t in range(len(terms))]
    passes = list({id(choice.how): choice.how for choice in choices if choice.how}.values())
    arranged = [
        c.how.arrangements if c.how else Shuffles(seed, 0, model.response.n) for c in choices
    ]
    shared = parts.kind == "sequential" and not parts.orthogonal
    rivals = {t: layout.rivals(t) for t in found if shared and max(layout.rivals(t), default=0) > t}
    forms = FormsTest(parts.with_alone(rivals), passes, index)
    return ModelPlan(forms, parts.df, df_within, choices, arranged, notes, layout, list(rivals))


def _choices(
    layout: Layout, scheme: str, count: int, seed: int
) -> tuple[dict[int, Choice], list[str]]:
    """The test of each term that has one, and notes on them."""
    parts, restrictions = layout.parts, layout.restrictions
    live = np.flatnonzero(parts.df).tolist()
    # Where the older schemes cannot move the clusters, or would test against the wrong units,
    # a term gets the test that "auto" gives it.
    misled = scheme == "freedman-lane" and any(map(layout.is_clusters, live))
    found, notes = {}, []
    shared: dict[int, Moves] = {}
    for t in live:
        name, moves = parts.terms[t].name, moves_of(parts, restrictions, t)
        if moves is None and not layout.is_clusters(t):
            notes.append(untestable(name))
        elif scheme in ("raw", "freedman-lane") and not (
            moves == "units" and (restrictions.unequal or misled)
        ):
            notes += restrictions.describe(moves, name)
            shared |= {t: moves} if moves else {}
        elif (
            choice := choose(term := Situation(layout, t, count, seed, scheme == "wild"))
        ) is UNTESTED:
            notes.append(warn(_confounded(name)))
        else:
            found[t] = choice
            if layout.is_clusters(t):
                notes.append(
                    f"{name} is the clusters' own term: its test asks whether they differ."
                )
            elif restrictions.clusters is not None and not term.between_clusters:
                notes.append(CROSSED)
    found |= shared_choices(parts, restrictions, shared, scheme, count, seed)
    return found, notes


def _confounded(name: str) -> str:
    return (
        f"{name} adds nothing to the strata and the other terms together, so it has no p-value. "
        "Leave out the terms or strata with which it is confounded."
    )


def _residual_df(model: Model, rank: int) -> int:
    if rank == 0:
        raise ValueError("No term of the model varies: each has one level or one value.")
    if model.response.n - 1 <= rank:
        raise ValueError(
            f"The model has no residual degrees of freedom: its terms take all {rank} that "
            f"{model.response.n} rows give. Leave out a term, such as the highest interaction."
        )
    return model.response.n - 1 - rank
