"""Warnings for a one-way permutation test whose design or data break what it assumes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.backend.wording import either, option
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.outcome import run_test
from discogpu.engine.inference.ties import pvalues
from discogpu.engine.linear.centres import distances_to_centres
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import run
from discogpu.inputs.formula import Term
from discogpu.inputs.model import Model
from discogpu.inputs.restrictions import Restrictions, varies_within
from discogpu.inputs.warn import warn
from discogpu.models.afterthoughts import SMALL, disagrees
from discogpu.models.cluster_sizes import sizes_matter
from discogpu.models.plan import plan_model, takes_the_one_way_test

REPLICATES = 499


def design_doubts(
    codes: Integers, restrictions: Restrictions, pvalue: float, in_a_model: bool = False
) -> list[str]:
    """For tests that have no second opinion to ask for. `pvalue` is the smallest."""
    if found := _uneven(codes, restrictions, pvalue, in_a_model):
        return found
    if (
        pvalue <= SMALL
        and restrictions.moves_for(codes) == "rows"
        and not restrictions.rows_exchange
    ):
        return [
            warn(
                "Rows were moved within clusters. If near rows are more alike than far ones, as "
                "visits often are, the p-values are far too small. If they are not, name the "
                f"clusters in {option('strata')} instead. With enough clusters, "
                f"{_model_test('auto', restrictions, in_a_model)} allows for any such relation."
            )
        ]
    return []


def batch_doubts(
    stack: Stack,
    codes: Integers,
    restrictions: Restrictions,
    pvalues: Floats,
    index: float,
    settings: Settings,
) -> list[str]:
    """`design_doubts`, and at index 2 a look at the spreads in a few findings of all strengths."""
    if index != 2 or restrictions.clusters is not None:
        return design_doubts(codes, restrictions, pvalues.min())
    test = _model_test("wild", restrictions, False, "index=2")
    findings = np.argsort(pvalues, kind="stable")[: np.count_nonzero(pvalues <= SMALL)]
    for b in findings[:: max(1, len(findings) // 6)]:
        remedy = f"{test}, on each finding by itself, beginning with number {b}, counting from 0"
        response = stack.response(b)
        if found := _unequal_spreads(response, codes, pvalues[b], settings, remedy, len(pvalues)):
            return found
    return []


def one_way_doubts(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    index: float,
    seed: int,
    settings: Settings,
    in_a_model: bool = False,
) -> list[str]:
    """`in_a_model` says that the test is `disco_model`'s, where the remedy is another scheme."""
    if np.isnan(pvalue):
        return []
    if restrictions.clusters is None:
        if index != 2:
            return []
        remedy = _model_test("wild", restrictions, in_a_model, "index=2")
        return _unequal_spreads(response, codes, pvalue, settings, remedy)
    only_test = takes_the_one_way_test(codes, restrictions)
    if found := _uneven(codes, restrictions, pvalue if only_test else 1, in_a_model):
        return found
    if pvalue > SMALL or only_test:
        return []
    model = Model(response, [Term.of_groups("g", codes)], restrictions, None, [])
    plan = plan_model(model, "sequential", "auto", index, REPLICATES, seed, warning=str)
    if plan.choices[0].scheme in ("wild", "rotation"):  # too few clusters for a second opinion
        return design_doubts(codes, restrictions, pvalue, in_a_model)
    outcome = run_test(plan.test, response, replace(settings, executor=None), False)
    if not disagrees(pvalue, other := float(pvalues(outcome.null[0], outcome.ratio[0], False))):
        return []
    assumed = (
        "that their rows may be exchanged, which a serial correlation breaks"
        if varies_within(codes, restrictions.clusters)
        else "that their sizes have nothing to do with their groups"
    )
    return [
        warn(
            f"This test assumes of the clusters {assumed}. One that does not gives "
            f"p = {other:.2g}, so this p-value may be far too small. "
            f"Use {_model_test('auto', restrictions, in_a_model)}."
        )
    ]


def _model_test(scheme: str, restrictions: Restrictions, in_a_model: bool, *more: str) -> str:
    """How to ask for the test that a model of these groups gets under that scheme."""
    if in_a_model:
        return option("scheme", scheme)
    given = [name for name in ("strata", "clusters") if getattr(restrictions, name) is not None]
    arguments = ["response=x", *(f"{name}={name}" for name in given), *more]
    if scheme != "auto":
        arguments.append(f"scheme={scheme!r}")
    return either(
        f"disco_model('~ C(g)', {{'g': groups}}, {', '.join(arguments)})",
        f"the model's own table alone, with --scheme {scheme}",
    )


def _uneven(
    codes: Integers, restrictions: Restrictions, pvalue: float, in_a_model: bool
) -> list[str]:
    clusters = restrictions.clusters
    if clusters is None or restrictions.moves_for(codes) != "units":
        return []
    if not sizes_matter(codes, clusters, pvalue):
        return []
    scheme = "wild" if takes_the_one_way_test(codes, restrictions) else "auto"
    remedy = _model_test(scheme, restrictions, in_a_model)
    return [
        warn(
            "The clusters' sizes go with their groups, so moving whole clusters can give a p-value "
            f"far too small or too large. Test the clusters' means, or use {remedy}."
        )
    ]


def _unequal_spreads(
    response: Response,
    codes: Integers,
    pvalue: float,
    settings: Settings,
    remedy: str,
    among: int = 1,
) -> list[str]:
    """At index 2 a small, wide group raises F, and a small, narrow one lowers it.

    A finding that was picked from `among` many needs that much more evidence of it. In a single
    column that is taken about the medians, since chance findings have their means far out.
    """
    from scipy.special import fdtrc

    sizes = np.bincount(codes)
    if not np.ptp(sizes) or len(codes) < 2 * len(sizes):
        return []
    median = among > 1 and response.p == 1 and response.origin == "euclidean"
    z = run(
        lambda s: distances_to_centres(s, response, codes, median),
        response.array,
        settings,
        Meter(),
    )
    if not 0 < z.max() < np.inf:
        return []
    z = z / z.max() * np.sqrt(sizes / np.maximum(1, sizes - 1))[codes]
    z, codes = z[sizes[codes] > 2], np.unique(codes[sizes[codes] > 2], return_inverse=True)[1]
    if (k := len(sizes := np.bincount(codes))) < 2:
        return []
    n, variances, means = len(z), np.bincount(codes, z * z) / sizes, np.bincount(codes, z) / sizes
    with np.errstate(all="ignore"):
        bias = (1 - sizes / n) @ variances / (k - 1) / ((sizes - 1) @ variances / (n - k))
        levene = (
            sizes @ (means - z.mean()) ** 2 / (k - 1) / (np.sum((z - means[codes]) ** 2) / (n - k))
        )
        scatter = np.std(z * z / variances[codes]) / (k - 1) ** 0.5  # about that of F
    chance = among * fdtrc(k - 1, n - k, levene)
    harmful = pvalue <= SMALL and bias > 1 + 0.35 * scatter
    if not (chance < 0.01 and harmful) and not (chance < 1e-4 and not 2 / 3 < bias < 1.5):
        return []
    return [
        warn(
            "The groups differ in size and clearly in spread. At index 2 that alone makes F about "
            f"{bias:.3g} times what it would be, so the p-value is no test of the means. For one, "
            f"use {remedy}."
        )
    ]
