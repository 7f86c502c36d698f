"""Warnings for the terms of a model whose p-value may not mean what it seems to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.inference.passes import TablePass, WildPass
from discogpu.engine.linear.hollow import effective_units
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.inputs.labels import crossed
from discogpu.inputs.restrictions import varies_within
from discogpu.models.decomposition import beyond
from discogpu.models.layout import Layout
from discogpu.models.situation import Choice


def cautions(layout: Layout, t: int, choice: Choice, index: float) -> Iterator[str]:
    """What the design alone tells against the test that term t got."""
    name, clusters = layout.terms[t].name, layout.restrictions.clusters
    for u in layout.nested_in(t)[:1]:
        inner = layout.terms[u]
        if (
            clusters is None
            or varies_within(clusters, inner.cells)
            or varies_within(inner.cells, clusters)
        ):
            yield (
                f"{inner.name} is nested in {name}. If its levels are a sample, such as plots or "
                f"subjects, then they and not the {'rows' if clusters is None else 'clusters'} are "
                f"the units for {name}, whose p-value is far too small. To test {name} against "
                f"them, give clusters={inner.name.replace('C(', '').replace(')', '')!r}."
            )
    if isinstance(choice.how, TablePass) and layout.is_clusters(t):
        yield (
            f"{name} is the clusters' own term, which moving whole clusters cannot test. "
            "Use scheme='auto'."
        )
    if isinstance(choice.how, WildPass) and _is_thin(layout, t, choice.how):
        yield (
            f"The test of {name} rests on very few independent units, or on cells of one or two, "
            "and can reject too often. Merge small levels or add replicates, or else trust only a "
            "p-value far below the level."
        )
    if not choice.exact_level and index < 2 and (covariate := _confounder(layout, t)):
        yield (
            f"{name} is correlated with the covariate {covariate}. Below index 2 a covariate does "
            f"not act linearly on the distances, so the p-value of {name} can be far too small. "
            f"Use index=2, or cut {covariate} into narrow bins and give them as strata=."
        )


def borrowed_share(layout: Layout, t: int, statistic: float, marginal: float) -> str | None:
    """A warning if term t's line of a sequential table holds much of later terms' effects."""
    parts, later = layout.parts, [u for u in layout.rivals(t) if u > t]
    if parts.kind != "sequential" or not later:
        return None
    overlap = parts.overlap(t, layout.rivals(t))
    if overlap < 0.1 and not abs(statistic - marginal) > max(1, marginal / 2):
        return None
    name, others = parts.terms[t].name, " and ".join(parts.terms[u].name for u in later)
    return (
        f"The design is not orthogonal, so the sequential share of {name} holds part of that of "
        f"{others}: F is {statistic:.3g}, but {marginal:.3g} for {name} alone. "
        "Use decomposition='marginal'."
    )


def _is_thin(layout: Layout, t: int, wild: WildPass) -> bool:
    term, units = layout.terms[t], wild.arrangements.units
    if effective_units(wild.basis, units) < min(8, 0.75 * (units.max() + 1)):
        return True
    if term.covariates:
        return False
    in_cell = np.bincount(term.cells[first_rows(crossed(term.cells, units))])
    return bool(np.sum(wild.basis[in_cell[term.cells] < 3] ** 2) > 0.2 * wild.basis.shape[1])


def _confounder(layout: Layout, t: int) -> str | None:
    """A covariate among the rivals that goes with the term more than chance would have it."""
    terms, columns = layout.terms, layout.parts.columns
    for u in layout.rivals(t):
        if terms[u].factors != terms[u].covariates or terms[u].cells.max() < 2:
            continue
        parts = [
            v for v, term in enumerate(terms) if term.factors <= terms[t].factors - terms[u].factors
        ]
        if parts and _correlated(np.hstack([columns[v] for v in parts]), columns[u]):
            return terms[u].name
    return None


def _correlated(a: Floats, covariate: Floats) -> bool:
    """Whether Pillai's trace against the covariate and its square is significant at 0.01."""
    from scipy.special import chdtrc

    curved = np.hstack([covariate, covariate**2 - np.mean(covariate**2, axis=0)])
    a, b = (beyond(x[:, :0], x) for x in (a, curved))
    return bool(chdtrc(a.shape[1] * b.shape[1], len(a) * np.sum((a.T @ b) ** 2)) < 0.01)
