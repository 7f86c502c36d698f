"""Warnings for a one-way permutation test whose design or data break what it assumes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.engine.distances.response import Response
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

CALL = "disco_model('~ g', {'g': groups}, response=x, %s)"
BY_CLUSTER = CALL % "clusters=clusters"
REPLICATES = 499


def design_doubts(codes: Integers, restrictions: Restrictions, pvalue: float) -> list[str]:
    """For tests that have no second opinion to ask for. `pvalue` is the smallest."""
    if found := _uneven(codes, restrictions, pvalue):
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
                f"clusters in strata= instead. {BY_CLUSTER} allows for any such relation."
            )
        ]
    return []


def one_way_doubts(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    index: float,
    seed: int,
    settings: Settings,
) -> list[str]:
    if np.isnan(pvalue):
        return []
    if restrictions.clusters is None:
        return _unequal_spreads(response, codes, pvalue, settings) if index == 2 else []
    if found := _uneven(
        codes, restrictions, pvalue if takes_the_one_way_test(codes, restrictions) else 1
    ):
        return found
    if pvalue > SMALL or takes_the_one_way_test(codes, restrictions):
        return []
    model = Model(response, [Term.of_groups("g", codes)], restrictions, None, [])
    plan = plan_model(model, "sequential", "auto", index, REPLICATES, seed, warning=str)
    if plan.choices[0].scheme in ("wild", "rotation"):  # too few clusters for a second opinion
        return design_doubts(codes, restrictions, pvalue)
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
            f"p = {other:.2g}, so this p-value may be far too small. Use {BY_CLUSTER}."
        )
    ]


def _uneven(codes: Integers, restrictions: Restrictions, pvalue: float) -> list[str]:
    clusters = restrictions.clusters
    if clusters is None or restrictions.moves_for(codes) != "units":
        return []
    if not sizes_matter(codes, clusters, pvalue):
        return []
    few = takes_the_one_way_test(codes, restrictions)
    call = CALL % "clusters=clusters, scheme='wild'" if few else BY_CLUSTER
    return [
        warn(
            "The clusters' sizes go with their groups, so moving whole clusters can give a p-value "
            f"far too small or too large. Test the clusters' means, or use {call}."
        )
    ]


def _unequal_spreads(
    response: Response, codes: Integers, pvalue: float, settings: Settings
) -> list[str]:
    """At index 2 a small, wide group raises F, and a small, narrow one lowers it."""
    from scipy.special import fdtrc

    sizes = np.bincount(codes)
    if not np.ptp(sizes) or len(codes) < 2 * len(sizes):
        return []
    z = run(
        lambda s: distances_to_centres(s, response, codes, False), response.array, settings, Meter()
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
    chance, harmful = fdtrc(k - 1, n - k, levene), pvalue <= SMALL and bias > 1 + 0.35 * scatter
    if not (chance < 0.01 and harmful) and not (chance < 1e-4 and not 2 / 3 < bias < 1.5):
        return []
    call = CALL % "index=2, scheme='wild'"
    return [
        warn(
            "The groups differ in size and clearly in spread. At index 2 that alone makes F about "
            f"{bias:.3g} times what it would be, so the p-value is no test of the means. For one, "
            f"use {call}."
        )
    ]
