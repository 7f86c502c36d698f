"""A model with one factor of very many levels, such as the subjects, which gets no columns.

Its own share is the one-way S of its levels. It is *absorbed* from the other terms by taking their
means within its levels out, so the cost is that of naming it as `strata`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import crossed, varies_within
from discogpu.engine.data.means import centred
from discogpu.engine.procedures.passes import Forms
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.models.decomposition import basis_of, orthogonalised_against, same_span, standardised
from discogpu.models.formula import Term

MANY_LEVELS = 100
"""A factor with more levels than this is absorbed, since a column for each would be slow."""
MOST_CELLS = 64
"""The most cells of the other terms together. The factor's own test moves rows within them."""


def absorbable(terms: Sequence[Term], restrictions: Restrictions) -> int | None:
    """The term that can be absorbed, if the model has one."""
    f = max(range(len(terms)), key=lambda t: terms[t].matrix.shape[1])
    term, others = terms[f], [*terms[:f], *terms[f + 1 :]]
    if term.covariates or term.matrix.shape[1] < MANY_LEVELS or term.cells.max() < MANY_LEVELS:
        return None
    if not others or any(term.factors <= other.factors for other in others):
        return None
    strata, clusters = restrictions.strata, restrictions.clusters
    if strata is not None and varies_within(strata, term.cells):
        return None
    if clusters is not None and crossed(clusters, term.cells).max() > min(
        clusters.max(), term.cells.max()
    ):
        return None
    given = [other.cells for other in others] + ([] if strata is None else [strata])
    return f if crossed(*given).max() < MOST_CELLS else None


class Absorbing:
    """A decomposition in which the term `absorbed` is handled by its levels' means."""

    def __init__(self, terms: Sequence[Term], kind: str, absorbed: int) -> None:
        self.terms, self.absorbed, self.levels = terms, absorbed, terms[absorbed].cells
        self.n, everyone = len(self.levels), range(len(terms))
        self.columns = [
            np.empty((self.n, 0)) if t == absorbed else standardised(terms[t].columns)
            for t in everyone
        ]
        before = [list(range(t)) for t in everyone]
        apart = [[u for u in everyone if not term.factors <= terms[u].factors] for term in terms]
        later = [u for u in apart[absorbed] if u > absorbed]
        pairs = [([t], before[t], apart[t]) for t in everyone if t != absorbed]
        pairs.append((later, before[absorbed], [*before[absorbed], absorbed]))
        self.orthogonal = all(
            same_span(self._adjusted(t, a), self._adjusted(t, b)) for t, a, b in pairs
        )
        self.kind = "sequential" if self.orthogonal else kind
        self._after = apart if self.kind == "marginal" else before
        self.df = [self._df(t, self._after[t]) for t in everyone]
        self.rank = int(self.levels.max()) + self._span(everyone).shape[1]

    def with_alone(self, nuisance_terms: dict[int, list[int]]) -> Forms:
        everyone = range(len(self.terms))
        lines = [(t, self._after[t], 1.0) for t in everyone]
        lines += [
            (t, others, 1 / max(1, self._df(t, others))) for t, others in nuisance_terms.items()
        ]
        parts = [
            (line, sign * unit, z)
            for line, (t, after, unit) in enumerate(lines)
            for sign, z in self._forms(t, after)
        ]
        parts.append((len(lines), 1.0, self._span(everyone)))
        weights = [
            np.outer(np.arange(len(lines) + 1) == line, [w] * z.shape[1]) for line, w, z in parts
        ]
        shares = np.array([*(unit if t == self.absorbed else 0.0 for t, _, unit in lines), 1.0])
        basis = np.hstack([z for _, _, z in parts])
        return Forms(basis, np.hstack(weights), absorbed=(self.levels, shares))

    def overlap(self, t: int, others: Sequence[int]) -> float:
        if t == self.absorbed:
            return 0.0
        left = self._within(self._adjusted([t], self._after[t]), others)
        return 1 - float(np.sum(left**2) - np.sum((self._span(others).T @ left) ** 2)) / self.df[t]

    def varies_within(self, t: int, blocks: Integers) -> bool:
        return varies_within(self.terms[t].cells, blocks)

    def _within(self, columns: Floats, terms: Sequence[int]) -> Floats:
        return centred(columns, self.levels) if self.absorbed in terms else columns

    def _span(self, terms: Sequence[int]) -> Floats:
        """A basis of those terms, beyond the absorbed one if that is among them."""
        return basis_of(self._within(self._joined(terms), terms))

    def _joined(self, terms: Sequence[int]) -> Floats:
        return np.hstack([np.empty((self.n, 0)), *(self.columns[u] for u in terms)])

    def _adjusted(self, terms: Sequence[int], after: Sequence[int]) -> Floats:
        return orthogonalised_against(self._span(after), self._within(self._joined(terms), after))

    def _forms(self, t: int, after: Sequence[int]) -> list[tuple[int, Floats]]:
        """Signed forms that add up to the term's dispersion, less the absorbed one's own S."""
        if t != self.absorbed:
            return [(1, self._adjusted([t], after))]
        return [(1, self._span([*after, t])), (-1, self._span(after))]

    def _df(self, t: int, after: Sequence[int]) -> int:
        of_levels = int(self.levels.max()) if t == self.absorbed else 0
        return of_levels + sum(sign * z.shape[1] for sign, z in self._forms(t, after))
