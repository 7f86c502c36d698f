"""How a one-way analysis that follows a model allows for the model's other variables."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Integers
from discogpu.engine.codes import crossed, first_rows, varies_within
from discogpu.engine.data.means import centred
from discogpu.models.reading import Model

FEWEST_COMPARED = 0.1
"""Strata are cut no further if that leaves at most this share of the rows beside another group."""


@dataclass(frozen=True)
class Conditioning:
    """How a one-way analysis of some of a model's variables allows for the others."""

    strata: Integers | None
    within: list[str]
    """The variables by which the model's own strata were cut further."""
    ignored: list[str]
    """The variables that may matter, and would have left too little to compare."""


def condition(model: Model, groups: Integers, by: Integers, taken: Collection[str]) -> Conditioning:
    """Cut the model's strata by each of its other variables that allows it, the coarsest first.

    `groups` are compared within the levels `by`, both of shape (N,). `taken` names the variables
    that those and the clusters stand for.
    """
    factors = {name for term in model.terms for name in term.labels}
    strata, clusters = model.restrictions.strata, model.restrictions.clusters
    within, ignored = [], []
    for name, codes in sorted(_others(model, taken).items(), key=lambda item: item[1].max()):
        if name in factors and clusters is not None and not varies_within(clusters, codes):
            continue  # each level lies in one cluster, so the clusters allow for it already
        finer = crossed(codes) if strata is None else crossed(codes, strata)
        has_levels = name in factors or codes.max() < 6  # as the doses of an experiment have
        if has_levels and _share_compared(groups, crossed(finer, by)) > FEWEST_COMPARED:
            strata = finer
            within.append(name)
        elif name in factors or _goes_with(groups, codes, clusters):
            ignored.append(name)
    return Conditioning(strata, within, ignored)


def confounders(model: Model, groups: Integers, taken: Collection[str]) -> list[str]:
    """The model's other variables that go with the groups, and that its strata do not fix."""
    strata, clusters = model.restrictions.strata, model.restrictions.clusters
    return [
        name
        for name, codes in _others(model, taken).items()
        if (strata is None or varies_within(codes, strata)) and _goes_with(groups, codes, clusters)
    ]


def _others(model: Model, taken: Collection[str]) -> dict[str, Integers]:
    variables = (item for term in model.terms for item in term.variables.items())
    return {name: codes for name, codes in variables if name not in taken}


def _share_compared(groups: Integers, strata: Integers) -> float:
    """The share of rows whose stratum holds another group too."""
    mixed = np.bincount(strata, groups != groups[first_rows(strata)[strata]]) > 0
    return float(mixed[strata].mean())


def _goes_with(groups: Integers, ranks: Integers, clusters: Integers | None) -> bool:
    """Whether the groups differ in a variable's ranks, or in their spread, at the 0.05 level.

    N·R² is then above its χ² quantile. Clusters whose rows only repeat both count once.
    """
    from scipy.special import chdtrc

    if clusters is not None and not varies_within(crossed(groups, ranks), clusters):
        groups, ranks = groups[first_rows(clusters)], ranks[first_rows(clusters)]
    groups, whole = crossed(groups), np.zeros_like(groups)
    x = centred(np.column_stack([ranks, np.abs(ranks - np.median(ranks))]), whole)
    x = x[:, x.any(axis=0)]
    r2 = np.sum((x - centred(x, groups)) ** 2, axis=0) / np.sum(x**2, axis=0)
    return bool(np.any(chdtrc(groups.max(), len(x) * r2) < 0.05))
