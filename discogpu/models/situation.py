"""One term in its design: the facts on which `rules` decides, and the tests on offer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import crossed, first_rows, number_by_appearance, varies_within
from discogpu.engine.data.means import centred
from discogpu.engine.linalg.hollow import effective_units, settled
from discogpu.engine.procedures.forms import LargeFactorTest
from discogpu.engine.procedures.passes import Forms, Pass, RestrictedPass, RotatedPass
from discogpu.engine.procedures.spreads import Spreads
from discogpu.engine.procedures.wild import WildPass
from discogpu.engine.resampling.arrangements import Rotations, arrange
from discogpu.engine.resampling.permutations import Shuffles, Signs
from discogpu.engine.resampling.restrictions import MANY_UNITS
from discogpu.models.decomposition import RANK_TOLERANCE, basis_of, indicators
from discogpu.models.layout import Layout

LEAST_EFFICIENCY = 0.75
"""A permutation test is taken if its blocks leave this share of the information on the term."""
FEWEST_SIGNS = 6
"""With fewer units than this, signs cannot give a p-value as small as 0.05."""
FEW_DF = 16
"""With fewer residual degrees of freedom among the units, signs lose much power."""
EVEN = 1.25
"""No unit may carry more of the term than this many times the mean."""


@dataclass(frozen=True)
class Choice:
    """How one term is tested."""

    scheme: str
    exact_level: bool = False
    how: Pass | None = None
    """The term's pass over the table's distances, if it has one."""
    apart: LargeFactorTest | None = None
    """The test of its own that an absorbed factor gets in place of a pass."""
    blocks: Integers | None = None
    """For a permutation test, blocks whose means no replicate moves."""


UNTESTED = Choice("none")


@dataclass
class Situation:
    """Term t of a layout, to be tested with `count` replicates."""

    layout: Layout
    t: int
    count: int
    seed: int
    scheme: str = "auto"
    evens_spreads: bool = True
    """Whether a rotation may allow for spreads that differ among the factors' levels."""

    @property
    def auto(self) -> bool:
        """Whether the rules may choose, which they may not if signs were asked for."""
        return self.scheme != "wild"

    @cached_property
    def nuisance_terms(self) -> list[int]:
        return self.layout.nuisance_terms(self.t)

    @cached_property
    def clusters(self) -> Integers | None:
        """The clusters, or None for their own term, whose test takes the rows as unrelated."""
        return None if self.layout.is_clusters(self.t) else self.layout.clusters

    @cached_property
    def between_clusters(self) -> bool:
        """Whether the clusters absorb the term, as they do an interaction confounded with them."""
        layout, t = self.layout, self.t
        if self.clusters is None:
            return False
        return (
            layout.is_constant(t) or not layout.adjusted(t, self.clusters, self.nuisance_terms).size
        )

    @cached_property
    def blocks(self) -> Integers:
        """The blocks whose means are left out of the test."""
        restrictions = self.layout.restrictions
        if self.between_clusters:
            given = restrictions.unit_strata
        else:
            given = restrictions.strata if self.clusters is None else restrictions.row_blocks
        blocks = self.layout.everything if given is None else given
        absorbed = self.layout.parts.absorbed
        if absorbed in self.nuisance_terms and not self.between_clusters:
            return crossed(blocks, self.layout.terms[absorbed].cells)
        return blocks

    @cached_property
    def basis(self) -> Floats:
        """A basis of what the term adds to its nuisance terms within `blocks`: (N, df)."""
        nuisance_terms = (
            self.layout.outer(self.nuisance_terms) if self.between_clusters else self.nuisance_terms
        )
        return self.layout.adjusted(self.t, self.blocks, nuisance_terms)

    @cached_property
    def columns(self) -> tuple[Floats, Floats]:
        """The term's `basis`, and a basis of the rest of the model."""
        layout, t, nuisance_terms = self.layout, self.t, self.nuisance_terms
        if self.between_clusters:
            model = [
                u for u in layout.outer(layout.live) if layout.is_constant(u) or u in nuisance_terms
            ]
            return layout.split(t, self.blocks, layout.outer(nuisance_terms), model)
        model = layout.live if self.clusters is None else layout.outer(layout.live)
        return layout.split(t, self.blocks, nuisance_terms, model)

    @property
    def is_confounded(self) -> bool:
        return not self.basis.size

    @cached_property
    def whole_blocks(self) -> Integers:
        """The largest sets of rows whose means are left out, and which could take one sign."""
        strata, clusters = self.layout.restrictions.strata, self.clusters
        if self.between_clusters or clusters is None or strata is None:
            return self.blocks
        return clusters if varies_within(strata, clusters) else self.blocks

    @property
    def has_many_blocks(self) -> bool:
        if self.between_clusters:
            assert self.clusters is not None
            return self.blocks.max() >= MANY_UNITS and not varies_within(self.blocks, self.clusters)
        many = effective_units(self.basis, self.whole_blocks) >= MANY_UNITS
        return many and not self._lies_in_single_clusters

    @property
    def compares_courses(self) -> bool:
        """Whether it is a term such as arm:time, where each cluster may have its own course."""
        layout, factors = self.layout, self.layout.terms[self.t].factors
        if self.clusters is None or self.between_clusters or self._lies_in_single_clusters:
            return False
        between = (u for u in layout.outer(layout.live) if layout.is_constant(u))
        return any(layout.terms[u].factors < factors for u in between)

    @cached_property
    def rows_permuted(self) -> Choice | None:
        """The test that moves rows within the nuisance terms' cells, if that leaves enough."""
        layout, t, nuisance_terms = self.layout, self.t, self.nuisance_terms
        if self.between_clusters or not layout.has_own_variable(t, nuisance_terms):
            return None
        blocks = crossed(self.blocks, *(layout.terms[u].cells for u in nuisance_terms))
        if blocks.max() + 1 == len(blocks):
            return None
        moving, best = [u for u in layout.live if u not in nuisance_terms], self.basis
        forms = self._forms(blocks, moving, len(blocks))
        if not _keeps_enough(forms.basis[:, forms.weights[0] > 0], best):
            return None
        cells = crossed(*(layout.terms[u].cells for u in moving))
        how = RestrictedPass([t], forms, arrange(cells, blocks, self.count, self.seed), blocks)
        names = self._named(nuisance_terms, self.blocks, self.clusters is not None)
        return Choice(f"exact, within {names}" if names else "exact", True, how, None, blocks)

    @cached_property
    def clusters_permuted(self) -> Choice | None:
        """The test that moves whole clusters within the nuisance terms' cells, if that leaves
        enough.
        """
        layout, t, restrictions = self.layout, self.t, self.layout.restrictions
        clusters, nuisance_terms = self.clusters, layout.outer(self.nuisance_terms)
        alike = [u for u in nuisance_terms if layout.is_constant(u)]
        if clusters is None or not self.between_clusters or not layout.has_own_variable(t, alike):
            return None
        cells = crossed(layout.everything, *(layout.terms[u].cells for u in alike))
        blocks = restrictions.unit_blocks(cells)
        best = layout.adjusted(t, layout.everything, nuisance_terms)
        if layout.is_constant(t):
            moving = [
                u
                for u in layout.outer(layout.live)
                if u not in nuisance_terms and layout.is_constant(u)
            ]
            forms = self._forms(blocks, moving, clusters.max() + 1)
            free = layout.adjusted(t, blocks, [])
        elif not varies_within(best, clusters, RANK_TOLERANCE):
            forms = ratio_of(free := basis_of(centred(best, blocks)))
        else:
            return None
        if (alike and not _keeps_enough(free, best)) or not forms.weights[0].any():
            return None
        inner = (layout.parts.columns[u] for u in nuisance_terms if u not in alike)
        uneven = restrictions.unequal or any(
            varies_within(c - centred(c, clusters), blocks, RANK_TOLERANCE) for c in inner
        )
        if uneven:
            nuisance = np.hstack(
                [layout.span(nuisance_terms, layout.everything), indicators(layout.everything)]
            )
            forms = Forms(forms.basis, forms.weights, nuisance, refit=True)
        labels = number_by_appearance(np.round(forms.basis[first_rows(clusters)], 9))[0][clusters]
        arrangements = restrictions.unit_labels(labels, cells, self.count, self.seed)
        how = RestrictedPass([t], forms, arrangements, blocks, None if uneven else clusters)
        names = self._named(alike, restrictions.unit_blocks(None), False)
        exact = layout.has_own_variable(t, nuisance_terms) and not restrictions.unequal
        moved = f"whole clusters within {names}" if names else "whole clusters"
        # Aligning takes out the terms that vary within the clusters too, if they have a few cells.
        cells = crossed(blocks, *(layout.terms[u].cells for u in nuisance_terms))
        if 3 * (cells.max() + 1) <= len(cells) and _keeps_enough(
            layout.adjusted(t, cells, []), best
        ):
            blocks = cells
        return Choice(f"exact, {moved}" if exact else moved, exact, how, None, blocks)

    @property
    def rows_exchange(self) -> bool:
        return self.clusters is None or self.layout.restrictions.rows_exchange

    @property
    def clusters_exchange(self) -> bool:
        """Unequal ones are moved only on request, or where they are too few for signs."""
        assert self.clusters is not None
        few = self.clusters.max() + 1 < MANY_UNITS
        return few or not self.layout.restrictions.unequal or self.scheme != "auto"

    @property
    def has_related_rows(self) -> bool:
        """Whether it varies within clusters, which must then be kept whole."""
        within = not (self.between_clusters or self._lies_in_single_clusters)
        return within and self.clusters is not None and not self.rows_exchange

    @property
    def has_enough_clusters(self) -> bool:
        return self.clusters is not None and self.clusters.max() + 1 >= FEWEST_SIGNS

    @cached_property
    def signs_of_units(self) -> Choice | None:
        """The wild bootstrap whose units a rotation may take."""
        if self.between_clusters:
            return self.signs_by_cluster()
        if self.has_related_rows or self.compares_courses:
            return self.signs_by_block()
        return None if self.has_many_blocks else self.signs_by_row()

    @cached_property
    def units_rotated(self) -> Choice | None:
        if (signs := self.signs_of_units) is None:
            return None
        assert isinstance(signs.how, WildPass)
        variables = (codes for term in self.layout.terms for codes in term.variables.values())
        factors = [codes for term in self.layout.terms for codes in term.labels.values()]
        how = rotated(signs.how, list(variables), factors if self.evens_spreads else [])
        return None if how is None else Choice(signs.scheme.replace("wild", "rotation"), False, how)

    def levels_permuted(self) -> Choice:
        """The test that moves rows for an absorbed factor, which has no columns."""
        layout, codes = self.layout, self.layout.terms[self.t].cells
        blocks = crossed(self.blocks, *(layout.terms[u].cells for u in self.nuisance_terms))
        added = basis_of(centred(indicators(blocks), codes))
        if not varies_within(added, blocks, RANK_TOLERANCE):
            added = added[:, :0]
        test = LargeFactorTest(codes, added, arrange(codes, blocks, self.count, self.seed), 1.0)
        names = self._named(self.nuisance_terms, self.blocks, False)
        return Choice(f"exact, within {names}", True, None, test, blocks)

    def signs_by_block(self) -> Choice:
        kind = "stratum" if self.clusters is None or self.between_clusters else "cluster"
        return self._signs(self.whole_blocks, f"wild, by {kind}", fitted=False)

    def signs_by_cluster(self) -> Choice:
        assert self.clusters is not None
        return self._signs(self.clusters, "wild, by cluster", fitted=True)

    def signs_by_row(self) -> Choice:
        return self._signs(self.layout.rows, "wild", fitted=True)

    def with_one_spread(self, wild: WildPass) -> RestrictedPass:
        """The test that permutes the rows' residuals, where that one flips their signs."""
        everything = self.layout.everything
        nuisance = basis_of(np.hstack([wild.nuisance, indicators(everything)]))
        forms = replace(ratio_of(wild.basis), nuisance=nuisance, refit=True)
        shuffles = Shuffles(self.seed, self.count, len(everything))
        return RestrictedPass([self.t], forms, shuffles, everything)

    def _signs(self, units: Integers, name: str, fitted: bool) -> Choice:
        """The means of blocks that hold several units must be `fitted`."""
        z, rest = self.columns
        if fitted or not rest.size:
            rest = np.hstack([rest, indicators(self.blocks if fitted else self.layout.everything)])
        return Choice(name, False, WildPass([self.t], z, rest, Signs(self.seed, self.count, units)))

    @property
    def _lies_in_single_clusters(self) -> bool:
        return self.clusters is not None and self.layout.holds_clusters(self.t)

    def _forms(self, blocks: Integers, moving: Sequence[int], units: int) -> Forms:
        """The term within blocks, over what the terms that move with it leave there."""
        term, rest = self.layout.split(self.t, blocks, [], moving)
        saturated = term.shape[1] + rest.shape[1] + blocks.max() + 1 >= units
        return ratio_of(term) if saturated else ratio_of(term, rest)

    def _named(self, nuisance_terms: Sequence[int], given: Integers, clusters: bool) -> str:
        layout = self.layout
        varying = [u for u in nuisance_terms if not (clusters and layout.is_constant(u))]
        names = dict.fromkeys(name for u in varying for name in layout.terms[u].name.split(":"))
        blocks = ["strata"] if layout.restrictions.strata is not None and given.any() else []
        if clusters:
            blocks.append("clusters")
        return " × ".join([*blocks, *names])


def ratio_of(term: Floats, rest: Floats | None = None) -> Forms:
    """The forms for the dispersion of `term` over what it and `rest` leave of the total."""
    basis = term if rest is None else np.hstack([term, rest])
    columns = np.arange(basis.shape[1])
    return Forms(basis, np.array([columns < term.shape[1], columns >= 0], dtype=float))


def _keeps_enough(free: Floats, best: Floats) -> bool:
    return settled(np.sum((free.T @ best) ** 2)) >= LEAST_EFFICIENCY * best.shape[1]


def rotated(wild: WildPass, order: list[Integers], factors: list[Integers]) -> RotatedPass | None:
    """The wild bootstrap's term, tested by rotation. Rows of a unit are lined up by `order`.

    The units' spreads may differ among the levels of those `factors` that group them.
    """
    units, z, signs = wild.arrangements.units, wild.basis, wild.arrangements
    count, leverage = int(units.max()) + 1, np.bincount(units, np.sum(z * z, axis=1))
    if np.ptp(np.bincount(units)) or settled(leverage.max() / leverage.mean()) > EVEN:
        return None
    size = len(units) // count
    if count - size * wild.fitted >= FEW_DF or count > 8 * FEW_DF:
        return None
    rows = np.lexsort([*order, units]).reshape(count, size)
    places = basis_of(z[rows].transpose(1, 0, 2).reshape(size, -1))
    fixed = basis_of((places.T @ wild.nuisance[rows]).reshape(count, -1))
    by_unit = z[rows].reshape(count, -1)
    directions = basis_of(by_unit)
    free = count - fixed.shape[1] - directions.shape[1]
    if not 2 <= free < FEW_DF or np.abs(fixed.T @ directions).max(initial=0) > 1e-8:
        return None
    rotations = Rotations(signs.seed, signs.count, rows, fixed, directions.T @ by_unit)
    groupings = [
        f[rows[:, 0]] for f in factors if 2 * f.max() < count and not varies_within(f, units)
    ]
    is_product = directions.shape[1] * places.shape[1] == z.shape[1]
    spreads = Spreads.of(rotations, directions, places, groupings) if is_product else None
    return RotatedPass(wild.terms, z, rotations, spreads)
