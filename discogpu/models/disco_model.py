"""Factorial designs (the paper's Section 4)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from discogpu.diagnostics.response import unusable_dispersions
from discogpu.engine.procedures.alignment import with_null_of
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import in_user_units, run_test
from discogpu.hints import (
    Align,
    BackendName,
    LabelsLike,
    Metric,
    Missing,
    ResponseLike,
    Scheme,
    Seed,
    SumsOfSquares,
    TableLike,
)
from discogpu.inputs.arguments import (
    Arguments,
    check_arguments,
    check_choice,
)
from discogpu.messages import DiscoWarning, Notes, ValidityWarning, option
from discogpu.models.decomposition import DECOMPOSITIONS
from discogpu.models.diagnostics import check_the_design
from discogpu.models.fitting import Fitted, run_model
from discogpu.models.one_factor import align_one_way, check_one_way_test
from discogpu.models.plan import SCHEMES, ModelPlan, plan_model
from discogpu.models.reading import Model, read_model
from discogpu.pvalues.permutation import permutation_test
from discogpu.results.model import ModelResult, TermResult


def disco_model(
    formula: str,
    data: TableLike,
    *,
    response: ResponseLike | None = None,
    decomposition: SumsOfSquares = "sequential",
    scheme: Scheme = "auto",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    stop_after: int | None = None,
    backend: BackendName | None = None,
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
    scheme : {"auto", "wild", "raw", "freedman-lane"}
        ``"auto"`` gives each term an exact restricted permutation test where its design has one,
        and otherwise a wild bootstrap, or rotations in a small design.
        ``"wild"`` bootstraps all terms; at index 2 that is a test
        of means which allows unequal spreads. Both test a term beyond all that do not contain it.
        ``"raw"`` permutes the rows, as in the paper, and ``"freedman-lane"`` the residuals from
        the rest of the model. Those two need not hold their level.
    strata, clusters : column name, list of names or sequence of N labels, optional
        Blocks, and units such as subjects. A term that is constant within each cluster is tested
        against the clusters. ``"site:plot"`` names plots that are numbered anew in each site.
    align : {"auto", True, False}
        Whether to take strata, clusters, other factors and covariates out of the response before a
        term's test, since below index 2 strong ones hide it. ``"auto"`` does so where ANOVA finds
        them. Only Euclidean points can have covariates taken out. The table's dispersions and F
        stay as they are. False also keeps a rotation test from allowing for unequal spreads.
    stop_after : int, optional
        As in `disco`, for a model of one factor. Other models run all their permutations.
    index, permutations, seed, distance, metric, missing, backend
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
    arguments = check_arguments(index, permutations, seed, stop_after, backend, align)
    check_choice(decomposition, "decomposition", DECOMPOSITIONS)
    check_choice(scheme, "scheme", SCHEMES)
    model = read_model(
        formula, data, response, arguments.settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    return analyse_model(model, formula, decomposition, scheme, arguments)


def analyse_model(
    model: Model, formula: str, decomposition: str, scheme: str, arguments: Arguments
) -> ModelResult:
    """`disco_model`, for a model that has been read and arguments that have been checked."""
    plan = plan_model(model, decomposition, scheme, arguments)
    return carry_out(plan, model, formula, decomposition, scheme, arguments)


def carry_out(
    plan: ModelPlan,
    model: Model,
    formula: str,
    decomposition: str,
    scheme: str,
    arguments: Arguments,
) -> ModelResult:
    """Run the plan's tests and checks, and put the table together."""
    response, index, settings = model.response, arguments.index, arguments.settings
    notes = Notes(last=model.notes)
    notes.extend(plan.notes)
    for situation in plan.situations:
        notes.extend(check_the_design(situation, plan.choices[situation.t], index))
    notes.extend(_check_the_table(model, plan, decomposition))
    aligned = None
    if isinstance(one_way := plan.test, OneWayTest):
        if one_way.count:
            aligned = align_one_way(response, one_way.codes, model.restrictions, arguments, notes)
        fitted = Fitted(run_test(one_way, aligned or response, settings), set())
        if aligned is not None:
            table = run_test(one_way.table_alone, response, settings)
            fitted = Fitted(with_null_of(table, fitted.outcome), {0})
    else:
        fitted = run_model(plan, response, arguments)
    outcome = fitted.outcome
    notes.extend(fitted.findings)
    tests = [
        permutation_test(outcome, t, plan.arrangements[t], plan.df_within / df if df else np.nan)
        for t, df in enumerate(plan.df)
    ]
    notes.extend(unusable_dispersions(outcome, tests, response, index, settings))

    in_units = partial(in_user_units, scale=outcome.scale, index=index)
    terms = {}
    for t, (term, test) in enumerate(zip(model.terms, tests, strict=True)):
        df, choice, arrangements = plan.df[t], plan.choices[t], plan.arrangements[t]
        if outcome.within < 0:
            test["pvalue"] = np.nan
        terms[term.name] = TermResult(
            term.name,
            df,
            float(in_units(outcome.between[t])),
            r2=float(outcome.r2[t]),
            scheme=choice.scheme,
            exact_level=choice.exact_level,
            stop_after=arrangements.stop_after,
            aligned=t in fitted.aligned,
            **test,
        )
    if plan.layout is None:  # a single factor, tested as `disco` tests it
        codes, pvalue = model.terms[0].cells, terms[model.terms[0].name].pvalue
        notes.extend(
            check_one_way_test(
                response, codes, model.restrictions, pvalue, arguments, True, aligned
            )
        )
    return ModelResult(
        terms=terms,
        within=float(in_units(outcome.within)),
        df_within=plan.df_within,
        total=float(in_units(outcome.total)),
        df_total=response.n - 1,
        formula=formula,
        decomposition=decomposition,
        scheme=scheme,
        orthogonal=plan.orthogonal,
        index=index,
        seed=arguments.seed,
        dropped=model.dropped,
        notes=tuple(dict.fromkeys(notes)),
        metric=response.metric_name,
    )


def _check_the_table(model: Model, plan: ModelPlan, decomposition: str) -> Iterator[DiscoWarning]:
    """Warn of terms that get no share of the table, and of shares that count twice."""
    for term, df in zip(model.terms, plan.df, strict=True):
        if not df:
            yield ValidityWarning(
                f"{term.name} is aliased: it adds nothing to the other terms, so it has no test."
            )
    if decomposition == "paper" and not plan.orthogonal:
        yield ValidityWarning(
            "The design is not orthogonal (it is unbalanced), so the paper's sums count shared "
            f"dispersion twice. Prefer {option('decomposition', 'sequential')} or 'marginal'."
        )
