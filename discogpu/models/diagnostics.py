"""Warnings for the terms of a model that the design alone gives, before the tests run.

The cut-offs are rules of thumb. ``python -m bench levels --random`` judges them, by whether a test
that draws no warning holds its level and has power.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.codes import crossed, first_rows, varies_within
from discogpu.engine.linalg.hollow import effective_units, settled
from discogpu.engine.procedures.passes import (
    RotatedPass,
    TablePass,
)
from discogpu.engine.procedures.wild import WildPass
from discogpu.messages import ValidityWarning, option
from discogpu.models.decomposition import orthogonalised_against
from discogpu.models.layout import Layout
from discogpu.models.situation import Choice, Situation


def check_the_design(term: Situation, choice: Choice, index: float) -> Iterator[ValidityWarning]:
    """Warn of what the design alone tells against the test that a term got."""
    layout, t, how = term.layout, term.t, choice.how
    name = layout.terms[t].name
    if (u := _units_of(layout, t)) is not None:
        inner, rows = layout.terms[u], "rows" if layout.clusters is None else "clusters"
        yield ValidityWarning(
            f"{inner.name} is nested in {_between(layout, t, u)}. If its levels are a sample, such "
            f"as plots or subjects, then they and not the {rows} are the units for {name}, whose "
            f"p-value is far too small. To test {name} against them, give "
            f"{option('clusters', ':'.join(inner.variables))}."
        )
    if isinstance(how, TablePass) and layout.is_clusters(t):
        yield ValidityWarning(
            f"{name} is the clusters' own term, which moving whole clusters cannot test. "
            f"Use {option('scheme', 'auto')}."
        )
    if not isinstance(how, WildPass | RotatedPass):
        if isinstance(how, TablePass) and index < 2 and (covariate := _confounder(layout, t)):
            yield ValidityWarning(
                f"{name} is correlated with the covariate {covariate}. Below index 2 a covariate "
                f"does not act linearly on the distances, so the p-value of {name} can be far too "
                f"small. Use {option('scheme', 'auto')}, or {option('index', 2)}."
            )
        return
    if term.has_related_rows and np.array_equal(how.units, layout.rows):
        other = f" Or use {option('scheme', 'auto')}." if term.has_enough_clusters else ""
        yield ValidityWarning(
            f"The test of {name} takes the rows of a cluster as independent. If near rows are more "
            "alike than far ones, its p-value is far too small. If they are not, name the clusters "
            f"in {option('strata')} instead.{other}"
        )
    if _is_thin(layout, t, how):
        yield ValidityWarning(
            f"The test of {name} rests on very few independent units, or on cells of one or two, "
            "and can reject too often. Merge small levels or add replicates, or else trust only a "
            "p-value far below the level."
        )


def _units_of(layout: Layout, t: int) -> int | None:
    """A factor whose levels look like the term's units, and are not named as the clusters."""
    clusters, terms = layout.clusters, layout.terms
    for u in layout.nested_in(t):
        cells = terms[u].cells
        if clusters is None or varies_within(clusters, cells) != varies_within(cells, clusters):
            return u
    if clusters is None and len(terms[t].variables) > 1:  # as with subject, for arm:day
        lone = (u for u in layout.nuisance_terms(t) if not terms[u].covariates)
        apart = (u for u in lone if not terms[u].variables.keys() & terms[t].variables.keys())
        return next((u for u in apart if _between(layout, t, u) != terms[t].name), None)
    return None


def _between(layout: Layout, t: int, u: int) -> str:
    """The variables of term t that never change within a level of term u, or else its name."""
    cells, term = layout.terms[u].cells, layout.terms[t]
    fixed = (
        n
        for n, v in term.variables.items()
        if v.max() < cells.max() and not varies_within(v, cells)
    )
    return ":".join(fixed) or term.name


def _is_thin(layout: Layout, t: int, wild: WildPass | RotatedPass) -> bool:
    """Whether the signs or rotations rest on under 8 units or 12 residual df, or on tiny cells.

    Seven units have only 2⁶ patterns of signs that matter. That is no fault of the term's where
    three quarters of all units carry it. A cell of under three units has next to no spread of its
    own, which matters once such cells carry a fifth of the term.
    """
    term, units = layout.terms[t], wild.units
    if effective_units(wild.basis, units) < min(8, 0.75 * (units.max() + 1)):
        return True
    if isinstance(wild, WildPass) and len(units) - wild.fitted < 12:
        return True
    if term.covariates:
        return False
    in_cell = np.bincount(term.cells[first_rows(crossed(term.cells, units))])
    return settled(np.sum(wild.basis[in_cell[term.cells] < 3] ** 2) / wild.basis.shape[1]) > 0.2


def _confounder(layout: Layout, t: int) -> str | None:
    """A nuisance covariate that goes with the term more than chance would have it."""
    terms, columns = layout.terms, layout.parts.columns
    for u in layout.nuisance_terms(t):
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
    a, b = (orthogonalised_against(x[:, :0], x) for x in (a, curved))
    return bool(chdtrc(a.shape[1] * b.shape[1], len(a) * np.sum((a.T @ b) ** 2)) < 0.01)
