"""Factorial designs (the paper's Section 4)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.settings import current
from discogpu.backend.wording import option
from discogpu.engine.inference.outcome import in_user_units
from discogpu.inputs.arguments import (
    Seed,
    check_choice,
    check_index,
    check_permutations,
    check_seed,
    check_stop_after,
)
from discogpu.inputs.model import read_model
from discogpu.inputs.warn import warn
from discogpu.methods.fitting import run_model
from discogpu.methods.one_way_doubts import one_way_doubts
from discogpu.methods.ratios import doubts, share_of_total, tested
from discogpu.models.decomposition import DECOMPOSITIONS
from discogpu.models.plan import SCHEMES, plan_model
from discogpu.results.model import ModelResult, TermResult


def disco_model(
    formula: str,
    data: Any,
    *,
    response: Any = None,
    decomposition: str = "sequential",
    scheme: str = "auto",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    stop_after: int | None = None,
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
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, stop_after = check_permutations(permutations), check_stop_after(stop_after)
    check_choice(decomposition, "decomposition", DECOMPOSITIONS)
    check_choice(scheme, "scheme", SCHEMES)
    model = read_model(
        formula, data, response, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    plan = plan_model(model, decomposition, scheme, index, permutations, seed, stop_after)
    df, df_within, notes = plan.df, plan.df_within, plan.notes
    notes += [
        warn(f"{term.name} is aliased: it adds nothing to the other terms, so it has no test.")
        for term, own in zip(model.terms, df, strict=True)
        if not own
    ]
    if decomposition == "paper" and not plan.orthogonal:
        notes.append(
            warn(
                "The design is not orthogonal (it is unbalanced), so the paper's sums count shared "
                f"dispersion twice. Prefer {option('decomposition', 'sequential')} or 'marginal'."
            )
        )

    outcome, afterthoughts = run_model(plan, model.response, index, settings)
    notes += afterthoughts + doubts(outcome, model.response, index, settings)
    in_units = partial(in_user_units, scale=outcome.scale, index=index)
    results = {}
    for t, (term, choice) in enumerate(zip(model.terms, plan.choices, strict=True)):
        found = tested(outcome, t, plan.arrangements[t], df_within / df[t] if df[t] else np.nan)
        if outcome.within < 0:
            found["pvalue"] = np.nan
        found |= {"scheme": choice.scheme, "exact_level": choice.exact_level}
        found["stop_after"] = plan.arrangements[t].stop_after
        dispersion, r2 = float(in_units(outcome.between[t])), share_of_total(outcome, t)
        results[term.name] = TermResult(term.name, df[t], dispersion, r2=r2, **found)
    if plan.layout is None:
        (only,), codes = results.values(), model.terms[0].cells
        notes += one_way_doubts(
            model.response,
            codes,
            model.restrictions,
            only.pvalue,
            index,
            seed,
            settings,
            in_a_model=True,
        )
    return ModelResult(
        terms=results,
        within=float(in_units(outcome.within)),
        df_within=df_within,
        total=float(in_units(outcome.total)),
        df_total=model.response.n - 1,
        formula=formula,
        decomposition=decomposition,
        scheme=scheme,
        orthogonal=plan.orthogonal,
        index=index,
        seed=seed,
        dropped=model.dropped,
        notes=tuple(dict.fromkeys(notes + model.notes)),
        metric=model.response.origin,
    )
