"""How the terms of a model stand to each other, and to its strata and clusters.

A term's *rivals* are the terms that neither contain it nor are nested in it. It is always tested
beyond them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.linear.means import centred
from discogpu.inputs.restrictions import Restrictions, varies_within
from discogpu.models.absorbed import Absorbing
from discogpu.models.decomposition import Decomposition, basis_of, beyond


class Layout:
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

    def rivals(self, t: int) -> list[int]:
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
        return [u for u in terms if not self.holds_clusters(u)]

    def span(self, terms: Sequence[int], blocks: Integers) -> Floats:
        """An orthonormal basis of those terms within the blocks."""
        key = blocks.tobytes(), tuple(terms)
        if key not in self._known:
            varying = [u for u in terms if varies_within(self.terms[u].cells, blocks)]
            columns = [np.empty((len(blocks), 0)), *(self.parts.columns[u] for u in varying)]
            self._known[key] = basis_of(centred(np.hstack(columns), blocks))
        return self._known[key]

    def own(self, t: int, blocks: Integers, rivals: Sequence[int]) -> Floats:
        """What term t adds to its rivals, within the blocks."""
        key = blocks.tobytes(), (t, -1, *rivals)
        if key not in self._known:
            self._known[key] = beyond(
                self.span(rivals, blocks), centred(self.parts.columns[t], blocks)
            )
        return self._known[key]

    def split(
        self, t: int, blocks: Integers, rivals: Sequence[int], model: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """`own`, and the rest of the rivals and `model`."""
        known, own = self.span(rivals, blocks), self.own(t, blocks, rivals)
        others = [self.parts.columns[u] for u in model if u != t and u not in rivals]
        more = centred(np.hstack([own[:, :0], *others]), blocks)
        return own, np.hstack([known, beyond(np.hstack([known, own]), more)])
