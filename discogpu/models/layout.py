"""How the terms of a model stand to each other, and to its strata and clusters.

A term's *nuisance terms* are the terms that neither contain it nor are nested in it. It is always
tested beyond them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import varies_within
from discogpu.engine.data.means import centred
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.models.absorbed import Absorbing
from discogpu.models.decomposition import Decomposition, basis_of, orthogonalised_against


class Layout:
    """The terms of a decomposition, known by their numbers, beside strata and clusters."""

    def __init__(self, parts: Decomposition | Absorbing, restrictions: Restrictions) -> None:
        self.parts, self.terms, self.restrictions = parts, parts.terms, restrictions
        self.clusters = restrictions.clusters
        self.rows = np.arange(parts.n)
        self.everything = np.zeros_like(self.rows)
        """All rows as one block."""
        self.live: list[int] = np.flatnonzero(parts.df).tolist()
        """The terms that are not aliased."""
        self._known: dict[tuple[bytes, tuple[int, ...]], Floats] = {}

    def nested_in(self, t: int) -> list[int]:
        """The factors whose levels each lie in one level of term t, and mean nothing outside it."""
        term = self.terms[t]

        def nested(u: int) -> bool:
            inner = self.terms[u]
            others = (other.factors for other in self.terms)
            elsewhere = frozenset().union(*(f for f in others if not inner.factors <= f))
            if inner.covariates or not inner.factors - elsewhere:
                return False
            finer = inner.cells.max() > term.cells.max()
            return bool(finer) and not varies_within(term.cells, inner.cells)

        return [] if term.covariates else [u for u in self.live if u != t and nested(u)]

    def nuisance_terms(self, t: int) -> list[int]:
        """The terms for which the test of term t is adjusted."""
        factors = self.terms[t].factors
        apart = [u for u, term in enumerate(self.terms) if not factors <= term.factors]
        if self.parts.kind == "marginal":
            return apart
        above = [self.terms[u].factors for u in self.nested_in(t)]
        return [
            u
            for u in apart
            if u in self.live and not any(f <= self.terms[u].factors for f in above)
        ]

    def has_own_variable(self, t: int, others: Sequence[int]) -> bool:
        return bool(self.terms[t].factors.difference(*(self.terms[u].factors for u in others)))

    def is_constant(self, t: int) -> bool:
        """Whether the term is constant within each cluster."""
        return self.clusters is not None and not varies_within(self.terms[t].cells, self.clusters)

    def holds_clusters(self, t: int) -> bool:
        """Whether this is a factor each of whose levels lies in one cluster."""
        clusters, term = self.clusters, self.terms[t]
        return not (clusters is None or term.covariates or varies_within(clusters, term.cells))

    def is_clusters(self, t: int) -> bool:
        """Whether this is the clusters' own term."""
        return self.is_constant(t) and self.holds_clusters(t)

    def outer(self, terms: Sequence[int]) -> list[int]:
        """Those terms, without the factors whose levels each lie in one cluster."""
        return [u for u in terms if not self.holds_clusters(u)]

    def span(self, terms: Sequence[int], blocks: Integers) -> Floats:
        """An orthonormal basis of those terms within the blocks."""
        key = blocks.tobytes(), tuple(terms)
        if key not in self._known:
            varying = [u for u in terms if varies_within(self.terms[u].cells, blocks)]
            columns = [np.empty((len(blocks), 0)), *(self.parts.columns[u] for u in varying)]
            self._known[key] = basis_of(centred(np.hstack(columns), blocks))
        return self._known[key]

    def adjusted(self, t: int, blocks: Integers, nuisance_terms: Sequence[int]) -> Floats:
        """A basis of what term t adds to those nuisance terms, within the blocks: (N, df)."""
        key = blocks.tobytes(), (t, -1, *nuisance_terms)
        if key not in self._known:
            self._known[key] = orthogonalised_against(
                self.span(nuisance_terms, blocks), centred(self.parts.columns[t], blocks)
            )
        return self._known[key]

    def split(
        self, t: int, blocks: Integers, nuisance_terms: Sequence[int], model: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """The `adjusted` basis of term t, and a basis of the nuisance terms and the rest of
        `model`.
        """
        known, term = self.span(nuisance_terms, blocks), self.adjusted(t, blocks, nuisance_terms)
        others = [self.parts.columns[u] for u in model if u != t and u not in nuisance_terms]
        more = centred(np.hstack([term[:, :0], *others]), blocks)
        return term, np.hstack([known, orthogonalised_against(np.hstack([known, term]), more)])
