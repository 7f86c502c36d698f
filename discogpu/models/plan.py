"""From a model and a scheme to the test that the engine runs, and what must be said of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import get_args

from discogpu.diagnostics.design import what_was_permuted
from discogpu.engine.codes import crossed, varies_within
from discogpu.engine.procedures.forms import FormsTest
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Procedure
from discogpu.engine.procedures.passes import TablePass
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.resampling.restrictions import Moves, Restrictions
from discogpu.hints import Scheme
from discogpu.inputs.arguments import Arguments
from discogpu.messages import Note, ValidityWarning, option
from discogpu.models.absorbed import Absorbing, absorbable
from discogpu.models.adding_up import SecondTest, second_test
from discogpu.models.decomposition import Decomposition
from discogpu.models.layout import Layout
from discogpu.models.nuisance import Nuisance, nuisance_of
from discogpu.models.reading import Model
from discogpu.models.rules import choose
from discogpu.models.situation import UNTESTED, Choice, Situation

SCHEMES: tuple[str, ...] = get_args(Scheme)


@dataclass(frozen=True)
class ModelPlan:
    """What the engine is to run for a model. The lists have an entry for each term."""

    test: Procedure
    df: list[int]
    df_within: int
    choices: list[Choice]
    arrangements: list[Arrangements]
    notes: list[Note]
    layout: Layout | None = None
    """How the terms stand to each other, or None for one factor with the one-way test."""
    alone: list[int] = field(default_factory=list)
    """The terms that the outcome holds again after the table's, adjusted for all nuisance terms."""
    seconds: dict[int, SecondTest] = field(default_factory=dict)
    """The tests on residuals that some terms get besides."""
    situations: list[Situation] = field(default_factory=list)
    """The terms that the rules have given a test, each in its design."""
    nuisances: dict[int, Nuisance] = field(default_factory=dict)
    """The effects that are taken out for some terms, if `align` wants that."""

    @property
    def orthogonal(self) -> bool:
        return self.layout is None or self.layout.parts.orthogonal

    def situation_of(self, t: int) -> Situation:
        return next(term for term in self.situations if term.t == t)


def plan_model(model: Model, decomposition: str, scheme: str, arguments: Arguments) -> ModelPlan:
    """Decompose the model, and choose the test of each term."""
    terms, restrictions = model.terms, model.restrictions
    count, seed = arguments.permutations, arguments.seed
    one_factor = len(terms) == 1 and not terms[0].covariates and scheme != "wild"
    if one_factor and (scheme != "auto" or restrictions.need_only_the_one_way_test(terms[0].cells)):
        return _plan_one_factor(model, scheme, arguments)

    if arguments.align is True and scheme in ("raw", "freedman-lane"):
        raise ValueError(
            f"{option('align', True)} cannot be used with {option('scheme', scheme)}, which tests "
            f"the table as it is. Use {option('scheme', 'auto')}."
        )
    may_absorb = scheme == "auto" and decomposition != "paper"
    large = absorbable(terms, restrictions) if may_absorb else None
    parts = (
        Decomposition(terms, decomposition)
        if large is None
        else Absorbing(terms, decomposition, large)
    )
    df_within, layout = _residual_df(model, parts.rank), Layout(parts, restrictions)
    aligns = arguments.align is not False
    situations = [Situation(layout, t, count, seed, scheme, aligns) for t in layout.live]
    chosen, notes = _choices(situations, scheme) if count and situations else ({}, [])
    if arguments.stop_after and count:
        notes.append(
            "Only a permutation test of one factor stops early, so all replicates were run."
        )
    tested = [term for term in situations if term.t in chosen]
    seconds = {
        term.t: second for term in tested if (second := second_test(term, chosen[term.t].how))
    }

    nuisances = {}
    if aligns and arguments.index < 2:
        nuisances = {term.t: n for term in tested if (n := nuisance_of(term, chosen[term.t]))}

    choices = [chosen.get(t, UNTESTED) for t in range(len(terms))]
    passes = list({id(choice.how): choice.how for choice in choices if choice.how}.values())
    untested = Shuffles(seed, 0, model.response.n)
    arrangements = [how.arrangements if (how := c.how or c.apart) else untested for c in choices]
    before_others = {}  # the terms whose sequential share may hold part of a later term's
    if parts.kind == "sequential" and not parts.orthogonal:
        nuisance = {t: layout.nuisance_terms(t) for t in chosen}
        before_others = {t: us for t, us in nuisance.items() if max(us, default=0) > t}
    test = FormsTest(parts.with_alone(before_others), passes, arguments.index)
    return ModelPlan(
        test, parts.df, df_within, choices, arrangements, notes,
        layout, list(before_others), seconds, tested, nuisances,
    )  # fmt: skip


def _plan_one_factor(model: Model, scheme: str, arguments: Arguments) -> ModelPlan:
    """The plan of a single factor that gets the very test of `disco`."""
    (term,), restrictions = model.terms, model.restrictions
    df, moves = int(term.cells.max()), restrictions.moves_for(term.cells)
    df_within = _residual_df(model, df)
    notes = (
        list(what_was_permuted(restrictions, moves, term.name)) if arguments.permutations else []
    )
    arrangements = restrictions.for_groups(term.cells, arguments.permutations, arguments.seed)
    arrangements, exact = stopping(arrangements, arguments.stop_after), restrictions.is_exact(moves)
    if scheme == "auto":
        scheme = "exact" if exact else "whole clusters"
    choice = Choice(scheme, exact) if arrangements.count else UNTESTED
    test = OneWayTest(term.cells, arguments.index, arrangements)
    return ModelPlan(test, [df], df_within, [choice], [arrangements], notes)


def _choices(situations: list[Situation], scheme: str) -> tuple[dict[int, Choice], list[Note]]:
    """The test of each term that has one, and notes on them."""
    layout, count, seed = situations[0].layout, situations[0].count, situations[0].seed
    parts, restrictions = layout.parts, layout.restrictions
    # Where "raw" and "freedman-lane" cannot move the clusters, or would test against the wrong
    # units, a term gets the test that "auto" gives it.
    wrong_units = scheme == "freedman-lane" and any(map(layout.is_clusters, layout.live))
    chosen: dict[int, Choice] = {}
    shared: dict[int, Moves] = {}
    notes: list[Note] = []
    for term in situations:
        t, name = term.t, parts.terms[term.t].name
        moves = restrictions.moves(partial(parts.varies_within, t))
        needs_auto = moves == "units" and (restrictions.unequal or wrong_units)
        if moves is None and not layout.is_clusters(t):
            notes += what_was_permuted(restrictions, moves, name)
        elif scheme in ("raw", "freedman-lane") and not needs_auto:
            notes += what_was_permuted(restrictions, moves, name)
            if moves:
                shared[t] = moves
        elif (choice := choose(term)) is UNTESTED:
            notes.append(
                ValidityWarning(
                    f"{name} adds nothing to the strata and the other terms together, so it has no "
                    "p-value. Leave out the terms or strata with which it is confounded."
                )
            )
        else:
            chosen[t] = choice
            if layout.is_clusters(t):
                notes.append(
                    f"{name} is the clusters' own term: its test asks whether they differ."
                )
    if shared and isinstance(parts, Decomposition):
        chosen |= shared_choices(parts, restrictions, shared, scheme, count, seed)
    return chosen, notes


def _residual_df(model: Model, rank: int) -> int:
    if rank == 0:
        raise ValueError("No term of the model varies: each has one level or one value.")
    if model.response.n - 1 <= rank:
        raise ValueError(
            f"The model has no residual degrees of freedom: its terms take all {rank} that "
            f"{model.response.n} rows give. Leave out a term, such as the highest interaction."
        )
    return model.response.n - 1 - rank


def shared_choices(
    parts: Decomposition,
    restrictions: Restrictions,
    moves: dict[int, Moves],
    scheme: str,
    count: int,
    seed: int,
) -> dict[int, Choice]:
    """The tests of the schemes "raw" and "freedman-lane", whose terms share their permutations."""
    terms = parts.terms
    cells, slots = crossed(*(term.cells for term in terms)), None
    if (clusters := restrictions.clusters) is not None:
        # Between units, rows are matched by the variables that vary within them, such as time.
        fixed = [term.factors for term in terms if not varies_within(term.cells, clusters)]
        inner = [term.cells for term in terms if not any(f & term.factors for f in fixed)]
        slots = crossed(*inner) if inner else cells

    choices: dict[int, Choice] = {}
    for way in dict.fromkeys(moves.values()):
        sharing = [t for t in moves if moves[t] == way]
        arrangements = restrictions.arrangements(way, cells, count, seed, slots)
        exact = len(terms) == 1 and restrictions.is_exact(way)
        if scheme == "raw":
            together = TablePass(sharing, parts.forms(sharing), arrangements)
            choices |= dict.fromkeys(sharing, Choice(scheme, exact, together))
        else:
            for t in sharing:
                alone = TablePass([t], parts.freedman_lane_forms(t), arrangements)
                choices[t] = Choice(scheme, exact, alone)
    return choices
