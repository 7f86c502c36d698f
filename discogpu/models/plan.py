"""From a model and a scheme to the test that the engine runs, and what must be said of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from discogpu.backend.base import Integers
from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import Procedure
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.inputs.model import Model
from discogpu.inputs.restrictions import Moves, Restrictions, untestable
from discogpu.inputs.warn import warn
from discogpu.models.absorbed import Absorbing, absorbable
from discogpu.models.adding_up import SecondTest, second_test
from discogpu.models.cautions import cautions
from discogpu.models.decomposition import Decomposition
from discogpu.models.layout import Layout
from discogpu.models.rules import choose
from discogpu.models.shared_schemes import shared_choices
from discogpu.models.situation import MANY_UNITS, UNTESTED, Choice, Situation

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

    seconds: dict[int, SecondTest] = field(default_factory=dict)

    @property
    def orthogonal(self) -> bool:
        return self.layout is None or self.layout.parts.orthogonal


def plan_model(
    model: Model,
    decomposition: str,
    scheme: str,
    index: float,
    count: int,
    seed: int,
    stop_after: int | None = None,
    warning: Callable[[str], str] = warn,
) -> ModelPlan:
    terms, restrictions = model.terms, model.restrictions
    alone = len(terms) == 1 and not terms[0].covariates and scheme != "wild"
    if alone and (scheme != "auto" or takes_the_one_way_test(terms[0].cells, restrictions)):
        df = int(terms[0].cells.max())
        df_within = _residual_df(model, df)
        only, notes = restrictions.for_groups(terms[0].cells, count, seed, terms[0].name)
        only, exact = (
            stopping(only, stop_after),
            restrictions.is_exact(restrictions.moves_for(terms[0].cells)),
        )
        name = scheme if scheme != "auto" else "exact" if exact else "whole clusters"
        choice = Choice(name, exact) if only.count else UNTESTED
        return ModelPlan(
            OneWayTest(terms[0].cells, index, only), [df], df_within, [choice], [only], notes
        )
    large = (
        absorbable(terms, restrictions) if scheme == "auto" and decomposition != "paper" else None
    )
    parts = (
        Decomposition(terms, decomposition)
        if large is None
        else Absorbing(terms, decomposition, large)
    )
    df_within, layout = _residual_df(model, parts.rank), Layout(parts, restrictions)
    situations = [Situation(layout, t, count, seed, scheme) for t in layout.live]
    found, notes = _choices(situations, scheme) if count and situations else ({}, [])
    if stop_after and count:
        notes.append(
            "Only a permutation test of one factor stops early, so all replicates were run."
        )
    seconds = {}
    for term in (term for term in situations if term.t in found):
        notes += map(warning, cautions(term, found[term.t], index))
        if second := second_test(term, found[term.t].how):
            seconds[term.t] = second
    choices = [found.get(t, UNTESTED) for t in range(len(terms))]
    passes = list({id(choice.how): choice.how for choice in choices if choice.how}.values())
    none = Shuffles(seed, 0, model.response.n)
    arranged = [how.arrangements if (how := c.how or c.apart) else none for c in choices]
    shared = parts.kind == "sequential" and not parts.orthogonal
    rivals = {t: layout.rivals(t) for t in found if shared and max(layout.rivals(t), default=0) > t}
    forms = FormsTest(parts.with_alone(rivals), passes, index)
    return ModelPlan(
        forms, parts.df, df_within, choices, arranged, notes, layout, list(rivals), seconds
    )


def takes_the_one_way_test(codes: Integers, restrictions: Restrictions) -> bool:
    """Whether `rules` would give a single factor the very test that `disco` makes."""
    moves, clusters = restrictions.moves_for(codes), restrictions.clusters
    if clusters is None or moves is None or restrictions.is_exact(moves):
        return True
    return moves == "units" and int(clusters.max()) + 1 < MANY_UNITS


def _choices(situations: list[Situation], scheme: str) -> tuple[dict[int, Choice], list[str]]:
    """The test of each term that has one, and notes on them."""
    layout, count, seed = situations[0].layout, situations[0].count, situations[0].seed
    parts, restrictions = layout.parts, layout.restrictions
    # Where the older schemes cannot move the clusters, or would test against the wrong units,
    # a term gets the test that "auto" gives it.
    misled = scheme == "freedman-lane" and any(map(layout.is_clusters, layout.live))
    found, notes = {}, []
    shared: dict[int, Moves] = {}
    for term in situations:
        t, name = term.t, parts.terms[term.t].name
        moves = restrictions.moves(partial(parts.varies_within, t))
        if moves is None and not layout.is_clusters(t):
            notes.append(untestable(name))
        elif scheme in ("raw", "freedman-lane") and not (
            moves == "units" and (restrictions.unequal or misled)
        ):
            notes += restrictions.describe(moves, name)
            shared |= {t: moves} if moves else {}
        elif (choice := choose(term)) is UNTESTED:
            notes.append(warn(_confounded(name)))
        else:
            found[t] = choice
            if layout.is_clusters(t):
                notes.append(
                    f"{name} is the clusters' own term: its test asks whether they differ."
                )
    if shared and isinstance(parts, Decomposition):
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
