"""Which test each term of a model gets.

A term is tested beyond its rivals: the terms that neither contain it nor are nested in it. If it
has a variable that they lack, permuting within their cells is exact. Otherwise it gets the wild
bootstrap. A term that only varies between clusters is tested against the clusters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.inference.passes import Forms, Pass, RestrictedPass, WildPass
from discogpu.engine.linear.hollow import effective_units
from discogpu.engine.resampling.arrangements import arrange, first_rows
from discogpu.engine.resampling.permutations import Signs
from discogpu.inputs.labels import crossed, number_by_appearance
from discogpu.inputs.restrictions import Restrictions, varies_within
from discogpu.models.decomposition import RANK_TOLERANCE, Decomposition, beyond

LEAST_EFFICIENCY = 0.75
"""An exact test is taken if its blocks leave this share of the information on the term."""
MANY_UNITS = 12
"""From here on, signs for whole blocks cost little power, and spare an assumption."""


@dataclass(frozen=True)
class Choice:
    """How one term is tested."""

    scheme: str
    exact_level: bool = False
    how: Pass | None = None


UNTESTED = Choice("none")


class Chooser:
    def __init__(
        self, parts: Decomposition, restrictions: Restrictions, count: int, seed: int
    ) -> None:
        self.parts, self.terms, self.restrictions = parts, parts.terms, restrictions
        self.count, self.seed = count, seed
        self.rows = np.arange(len(parts.basis))
        self.everything = np.zeros_like(self.rows)

    def choose(self, t: int, wild: bool) -> Choice:
        """The best test of term t, or with `wild` its wild bootstrap."""
        if self.between_clusters(t):
            by_signs = self._wild_between(t)
            exact = None if wild or by_signs is UNTESTED else self._clusters_permuted(t)
            return exact or by_signs
        by_signs = self._wild_within(t)
        if wild or not isinstance(by_signs.how, WildPass):
            return by_signs
        return self._rows_permuted(t, by_signs.how.basis) or by_signs

    def is_clusters(self, t: int) -> bool:
        """Whether this is the clusters' own term."""
        return self._constant(t) and self._holds_clusters(t)

    def between_clusters(self, t: int) -> bool:
        """Whether the clusters absorb the term, as they do an interaction confounded with them."""
        clusters = self.restrictions.clusters
        if clusters is None or self.is_clusters(t):
            return False
        return self._constant(t) or not self._split(t, clusters, self.rivals(t))[0].size

    def nested_in(self, t: int) -> list[int]:
        """The factors whose levels each lie in one level of term t, and mean nothing outside it."""
        term = self.terms[t]

        def nested(u: int) -> bool:
            inner = self.terms[u]
            others = (other.factors for other in self.terms)
            elsewhere = frozenset().union(*(f for f in others if not inner.factors <= f))
            finer = inner.cells.max() > term.cells.max() and not varies_within(
                term.cells, inner.cells
            )
            return finer and not inner.covariates and bool(inner.factors - elsewhere)

        return [] if term.covariates else [u for u in self._live if u != t and nested(u)]

    def rivals(self, t: int) -> list[int]:
        inner, factors = self.nested_in(t), self.terms[t].factors
        apart = [u for u, term in enumerate(self.terms) if not factors <= term.factors]
        if self.parts.kind == "marginal":
            return apart
        above = [self.terms[u].factors for u in inner]
        return [
            u
            for u in apart
            if u in self._live and not any(f <= self.terms[u].factors for f in above)
        ]

    def _rows_permuted(self, t: int, best: Floats) -> Choice | None:
        rivals = self.rivals(t)
        if not self.has_own_variable(t, rivals):
            return None
        given = self._row_blocks(t)
        blocks = crossed(given, *(self.terms[u].cells for u in rivals))
        moving = [u for u in self._live if u not in rivals]
        forms = self._forms(t, blocks, moving, len(blocks))
        if (
            np.sum((forms.basis.T @ best)[forms.weights[0] > 0] ** 2)
            < LEAST_EFFICIENCY * best.shape[1]
        ):
            return None
        cells = crossed(*(self.terms[u].cells for u in moving))
        how = RestrictedPass([t], forms, arrange(cells, blocks, self.count, self.seed), blocks)
        names = self._blocks_named(
            rivals, given, self.restrictions.clusters is not None and not self.is_clusters(t)
        )
        return Choice(f"exact, within {names}" if names else "exact", True, how)

    def _clusters_permuted(self, t: int) -> Choice | None:
        restrictions, clusters = self.restrictions, self.restrictions.clusters
        assert clusters is not None
        rivals = self._outer(self.rivals(t))
        alike = [u for u in rivals if self._constant(u)]
        if not self.has_own_variable(t, alike):
            return None
        cells = crossed(self.everything, *(self.terms[u].cells for u in alike))
        blocks, units = restrictions.unit_blocks(cells), int(clusters.max()) + 1
        best = self._split(t, self.everything, rivals)[0]
        if self._constant(t):
            moving = [u for u in self._outer(self._live) if u not in rivals and self._constant(u)]
            forms = self._forms(t, blocks, moving, units)
        elif not varies_within(best, clusters, RANK_TOLERANCE):
            forms = _ratio(_basis(_centred(best, blocks)))
        else:
            return None
        free = self._split(t, blocks, [])[0] if self._constant(t) else forms.basis
        if np.sum((free.T @ best) ** 2) < LEAST_EFFICIENCY * best.shape[1] and alike:
            return None
        if not forms.weights[0].any():
            return None

        inner = [u for u in rivals if u not in alike]
        means = [c - _centred(c, clusters) for c in (self.parts.columns[u] for u in inner)]
        uneven = restrictions.unequal or any(
            varies_within(m, blocks, RANK_TOLERANCE) for m in means
        )
        if uneven:
            nuisance = _with_intercept(self._span(rivals, self.everything))
            forms = Forms(forms.basis, forms.weights, nuisance, refit=True)
        labels = number_by_appearance(np.round(forms.basis[first_rows(clusters)], 9))[0][clusters]
        arrangements = restrictions.unit_labels(labels, cells, self.count, self.seed)
        how = RestrictedPass([t], forms, arrangements, blocks, None if uneven else clusters)
        names = self._blocks_named(alike, restrictions.unit_blocks(None), False)
        exact = self.has_own_variable(t, rivals)
        moved = f"whole clusters within {names}" if names else "whole clusters"
        return Choice(f"exact, {moved}" if exact else moved, exact, how)

    def _wild_between(self, t: int) -> Choice:
        restrictions, clusters = self.restrictions, self.restrictions.clusters
        assert clusters is not None
        strata = self.everything if restrictions.unit_strata is None else restrictions.unit_strata
        model = [
            u for u in self._outer(self._live) if u == t or self._constant(u) or u in self.rivals(t)
        ]
        z, rest = self._split(t, strata, self._outer(self.rivals(t)), model)
        if strata.max() >= MANY_UNITS and not varies_within(strata, clusters):
            return self._wild(t, z, rest, strata, "wild, by stratum")
        return self._wild(
            t, z, np.hstack([rest, _indicators(strata)]), clusters, "wild, by cluster"
        )

    def _wild_within(self, t: int) -> Choice:
        blocks, strata = self._row_blocks(t), self.restrictions.strata
        clusters = None if self.is_clusters(t) else self.restrictions.clusters
        if clusters is not None and strata is not None and varies_within(strata, clusters):
            units = clusters
        else:
            units = blocks
        rivals = self.rivals(t)
        model = (
            self._live
            if clusters is None
            else [u for u in self._live if u == t or u in rivals or not self._holds_clusters(u)]
        )
        z, rest = self._split(t, blocks, rivals, model)
        # A term such as arm:time compares clusters, each of which may have a course of its own.
        compares = clusters is not None and any(
            self._constant(u)
            and not self._holds_clusters(u)
            and self.terms[u].factors < self.terms[t].factors
            for u in self._live
        )
        whole = z.size and not (clusters is not None and self._holds_clusters(t))
        if whole and (compares or effective_units(z, units) >= MANY_UNITS):
            return self._wild(
                t, z, rest, units, f"wild, by {'stratum' if clusters is None else 'cluster'}"
            )
        return self._wild(t, z, np.hstack([rest, _indicators(blocks)]), self.rows, "wild")

    def _wild(self, t: int, z: Floats, rest: Floats, units: Integers, name: str) -> Choice:
        if not z.size:
            return UNTESTED
        nuisance = rest if rest.size else _indicators(self.everything)
        return Choice(name, False, WildPass([t], z, nuisance, Signs(self.seed, self.count, units)))

    def _forms(self, t: int, blocks: Integers, moving: Sequence[int], units: int) -> Forms:
        """Term t within blocks, over what the terms that move with it leave there."""
        own, rest = self._split(t, blocks, [], moving)
        saturated = own.shape[1] + rest.shape[1] + blocks.max() + 1 >= units
        return _ratio(own) if saturated else _ratio(own, rest)

    def _split(
        self, t: int, blocks: Integers, rivals: Sequence[int], model: Sequence[int] = ()
    ) -> tuple[Floats, Floats]:
        """Within blocks: what term t adds to its rivals, and the rest of them and `model`."""
        known = self._span(rivals, blocks)
        own = beyond(known, _centred(self.parts.columns[t], blocks))
        more = self._span([u for u in model if u != t and u not in rivals], blocks)
        return own, np.hstack([known, beyond(np.hstack([known, own]), more)])

    def _span(self, terms: Sequence[int], blocks: Integers) -> Floats:
        varying = [
            self.parts.columns[u] for u in terms if varies_within(self.terms[u].cells, blocks)
        ]
        return _basis(_centred(np.hstack([np.empty((len(blocks), 0)), *varying]), blocks))

    def _row_blocks(self, t: int) -> Integers:
        given = self.restrictions.strata if self.is_clusters(t) else self.restrictions.row_blocks
        return self.everything if given is None else given

    def has_own_variable(self, t: int, rivals: Sequence[int]) -> bool:
        return bool(self.terms[t].factors.difference(*(self.terms[u].factors for u in rivals)))

    def _constant(self, t: int) -> bool:
        clusters = self.restrictions.clusters
        return clusters is not None and not varies_within(self.terms[t].cells, clusters)

    def _holds_clusters(self, t: int) -> bool:
        """Whether this is a factor each of whose levels lies in one cluster."""
        clusters, term = self.restrictions.clusters, self.terms[t]
        return not (clusters is None or term.covariates or varies_within(clusters, term.cells))

    def _outer(self, terms: Sequence[int]) -> list[int]:
        return [u for u in terms if not self._holds_clusters(u)]

    def _blocks_named(self, rivals: Sequence[int], given: Integers, clusters: bool) -> str:
        varying = [u for u in rivals if not (clusters and self._constant(u))]
        names = dict.fromkeys(name for u in varying for name in self.terms[u].name.split(":"))
        strata = self.restrictions.strata is not None and given.any()
        return " × ".join([*["strata"] * bool(strata), *["clusters"] * clusters, *names])

    @cached_property
    def _live(self) -> list[int]:
        return np.flatnonzero(self.parts.df).tolist()


def _ratio(own: Floats, rest: Floats | None = None) -> Forms:
    basis = own if rest is None else np.hstack([own, rest])
    columns = np.arange(basis.shape[1])
    return Forms(basis, np.array([columns < own.shape[1], columns >= 0], dtype=float))


def _basis(columns: Floats) -> Floats:
    return beyond(columns[:, :0], columns)


def _centred(columns: Floats, blocks: Integers) -> Floats:
    sums = np.zeros((blocks.max() + 1, columns.shape[1]))
    np.add.at(sums, blocks, columns)
    return columns - (sums / np.bincount(blocks)[:, None])[blocks]


def _indicators(blocks: Integers) -> Floats:
    return (blocks[:, None] == np.arange(blocks.max() + 1)) / np.sqrt(np.bincount(blocks))


def _with_intercept(basis: Floats) -> Floats:
    return np.column_stack([basis, np.full(len(basis), len(basis) ** -0.5)])
