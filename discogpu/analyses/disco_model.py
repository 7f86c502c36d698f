"""Factorial designs (the paper's Section 4)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from discogpu.analyses.ratios import doubts, share_of_total, tested
from discogpu.backend.base import Integers
from discogpu.backend.settings import current
from discogpu.design.arguments import (
    Seed,
    check_choice,
    check_index,
    check_permutations,
    check_seed,
)
from discogpu.design.decomposition import DECOMPOSITIONS, RANK_TOLERANCE, Decomposition
from discogpu.design.labels import crossed
from discogpu.design.model import Model, read_model
from discogpu.design.restrictions import Moves, varies_within
from discogpu.design.warn import warn
from discogpu.engine.forms import FormsTest, Pass
from discogpu.engine.one_way import OneWayTest
from discogpu.engine.outcome import Test, in_user_units, run_test
from discogpu.engine.permutations import Arrangements
from discogpu.results.model import ModelResult, TermResult

SCHEMES = ("raw", "freedman-lane")


def disco_model(
    formula: str,
    data: Any,
    *,
    response: Any = None,
    decomposition: str = "sequential",
    scheme: str = "raw",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
) -> ModelResult:
    r"""Split the total dispersion among the terms of a model, and test each.

    With :math:`J` the centring matrix and :math:`\Gamma = -\frac12 J D J`, the total is
    :math:`T = \operatorname{tr} \Gamma`, and a term with projection :math:`H` has the dispersion
    :math:`\operatorname{tr}(H \Gamma)`. In a balanced design these are the paper's sums.

    Parameters
    ----------
    formula : str
        Such as ``"y1 + y2 ~ A * B"``, ``"y ~ A / B"`` or ``"y ~ age + C(site)"``. A left side of
        ``.`` is all other numeric columns. A formula can run Python code, so it must not come
        from an untrusted source.
    data : pandas or Polars DataFrame, or mapping
        Text, bool and categorical columns are factors, and numbers are covariates.
    response : array_like, optional
        The response, or with ``distance=True`` its distances, for a one-sided formula.
    decomposition : {"sequential", "marginal", "paper"}
        Each term after those before it (type I), after all that do not contain it (type II), or
        by the sums of Section 4 as written. They agree in an orthogonal design.
    scheme : {"raw", "freedman-lane"}
        Permute the rows, or for each term the residuals from the rest of the model.
    strata, clusters : column name or sequence of N labels, optional
        Rows are permuted within these. For a term that is constant within each cluster, whole
        clusters are permuted.
    index, permutations, seed, distance, missing, backend
        As in `disco`.

    Returns
    -------
    ModelResult

    Examples
    --------
    >>> import discogpu as dg
    >>> g, series = dg.datasets.gravity()
    >>> result = dg.disco_model("g ~ C(series)", {"g": g, "series": series}, seed=1)
    >>> term = result.terms["C(series)"]
    >>> term.df, round(term.statistic, 3)
    (7, 2.781)
    """
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations = check_permutations(permutations)
    check_choice(decomposition, "decomposition", DECOMPOSITIONS)
    check_choice(scheme, "scheme", SCHEMES)
    model = read_model(
        formula, data, response, settings,
        distance=distance, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    terms = model.terms

    test: Test
    if len(terms) == 1 and not terms[0].covariates:
        codes, orthogonal = terms[0].cells, True
        df = [int(codes.max())]
        df_within = _residual_df(model, df[0])
        only, notes = model.restrictions.for_groups(codes, permutations, seed, terms[0].name)
        test, arranged = OneWayTest(codes, index, only), [only]
    else:
        parts = Decomposition(terms, decomposition)
        df, orthogonal, df_within = parts.df, parts.orthogonal, _residual_df(model, parts.rank)
        passes, arranged, notes = _passes(model, parts, scheme, permutations, seed)
        test = FormsTest(parts.forms(range(len(terms))), passes, index)
    notes += [
        warn(f"{term.name} is aliased: it adds nothing to the other terms, so it has no test.")
        for term, own in zip(terms, df, strict=True)
        if not own
    ]
    if decomposition == "paper" and not orthogonal:
        notes.append(
            warn(
                "The design is not orthogonal (it is unbalanced), so the paper's sums count shared "
                "dispersion twice. Prefer decomposition='sequential' or 'marginal'."
            )
        )

    outcome = run_test(test, model.response, settings, permutations > 1)
    notes += doubts(outcome, distance)
    in_units = partial(in_user_units, scale=outcome.scale, index=index)
    results = {}
    for t, term in enumerate(terms):
        found = tested(outcome, t, arranged[t], df_within / df[t] if df[t] else np.nan)
        if outcome.within < 0:
            found["pvalue"] = np.nan
        dispersion, r2 = float(in_units(outcome.between[t])), share_of_total(outcome, t)
        results[term.name] = TermResult(term.name, df[t], dispersion, r2=r2, **found)
    return ModelResult(
        terms=results,
        within=float(in_units(outcome.within)),
        df_within=df_within,
        total=float(in_units(outcome.total)),
        df_total=model.response.n - 1,
        formula=formula,
        decomposition=decomposition,
        scheme=scheme,
        orthogonal=orthogonal,
        index=index,
        seed=seed,
        dropped=model.dropped,
        notes=tuple(notes),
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


def _passes(
    model: Model, parts: Decomposition, scheme: str, permutations: int, seed: int
) -> tuple[list[Pass], list[Arrangements], list[str]]:
    """The passes over the distances, each term's rearrangements, and notes on them."""
    terms, restrictions = model.terms, model.restrictions

    def varies(t: int, blocks: Integers) -> bool:
        # An interaction can be confounded with the blocks although its cells vary within them.
        own = parts.basis @ parts.own[t]
        return varies_within(terms[t].cells, blocks) and varies_within(own, blocks, RANK_TOLERANCE)

    cells, slots, notes = crossed(*(term.cells for term in terms)), None, []
    if (clusters := restrictions.clusters) is not None:
        # Between units, rows are matched by the variables that vary within them, such as time.
        fixed = [term.factors for term in terms if not varies_within(term.cells, clusters)]
        inner = [term.cells for term in terms if not any(f & term.factors for f in fixed)]
        slots = crossed(*inner) if inner else cells

    moves: list[Moves] = [None] * len(terms)
    for t in np.flatnonzero(parts.df).tolist() if permutations else ():
        moves[t] = restrictions.moves(partial(varies, t))
        notes += restrictions.describe(moves[t], terms[t].name)
    ways = {way: restrictions.arrangements(way, cells, permutations, seed, slots) for way in moves}

    passes = []
    for way in [way for way in ways if way is not None]:
        sharing = [t for t in range(len(terms)) if moves[t] == way]
        if scheme == "raw":
            passes.append(Pass(sharing, parts.forms(sharing), ways[way]))
        else:
            passes += [Pass([t], parts.freedman_lane_forms(t), ways[way]) for t in sharing]
    return passes, [ways[way] for way in moves], list(dict.fromkeys(notes))
