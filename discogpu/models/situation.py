"""One term in its design: the facts on which `rules` decides, and the tests on offer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.inference.large_factor import LargeFactorTest
from discogpu.engine.inference.passes import Forms, Pass, RestrictedPass, WildPass
from discogpu.engine.linear.hollow import effective_units
from discogpu.engine.linear.means import centred
from discogpu.engine.resampling.arrangements import arrange, first_rows
from discogpu.engine.resampling.permutations import Signs
from discogpu.inputs.labels import crossed, number_by_appearance
from discogpu.inputs.restrictions import varies_within
from discogpu.models.decomposition import RANK_TOLERANCE, basis_of, indicators
from discogpu.models.layout import Layout
from discogpu.models.small_designs import rotated

LEAST_EFFICIENCY = 0.75
"""A permutation test is taken if its blocks leave this share of the information on the term."""
MANY_UNITS = 12
"""From here on, signs for whole blocks cost little power, and spare an assumption."""
FEWEST_SIGNS = 6
"""With fewer, no p-value can be as small as 0.05."""


@dataclass(frozen=True)
class Choice:
    """How one term is tested."""

    scheme: str
    exact_level: bool = False
    how: Pass | None = None
    """Its pass over the table's distances."""
    apart: LargeFactorTest | None = None
    """Or else a test of its own."""


UNTESTED = Choice("none")


@dataclass
class Situation:
    layout: Layout
    t: int
    count: int
    seed: int
    scheme: str = "auto"

    @property
    def auto(self) -> bool:
        """False if signs were asked for."""
        return self.scheme != "wild"

    @cached_property
    def rivals(self) -> list[int]:
        return self.layout.rivals(self.t)

    @cached_property
    def clusters(self) -> Integers | None:
        """None for the clusters' own term, whose test ignores that their rows are related."""
        return None if self.layout.is_clusters(self.t) else self.layout.clusters

    @cached_property
    def between_clusters(self) -> bool:
        """Whether the clusters absorb the term, as they do an interaction confounded with them."""
        layout, t = self.layout, self.t
        if self.clusters is None:
            return False
        return layout.is_constant(t) or not layout.own(t, self.clusters, self.rivals).size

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
        if absorbed in self.rivals and not self.between_clusters:
            return crossed(blocks, self.layout.terms[absorbed].cells)
        return blocks

    @cached_property
    def own(self) -> Floats:
        """Within `blocks`, a basis of what the term adds to its rivals."""
        rivals = self.layout.outer(self.rivals) if self.between_clusters else self.rivals
        return self.layout.own(self.t, self.blocks, rivals)

    @cached_property
    def columns(self) -> tuple[Floats, Floats]:
        """`own`, and a basis of the rest of the model."""
        layout, t, rivals = self.layout, self.t, self.rivals
        if self.between_clusters:
            model = [u for u in layout.outer(layout.live) if layout.is_constant(u) or u in rivals]
            return layout.split(t, self.blocks, layout.outer(rivals), model)
        model = layout.live if self.clusters is None else layout.outer(layout.live)
        return layout.split(t, self.blocks, rivals, model)

    @property
    def is_confounded(self) -> bool:
        return not self.own.size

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
        many = effective_units(self.own, self.whole_blocks) >= MANY_UNITS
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
        """Rows move within the rivals' cells, if that leaves enough of the term."""
        layout, t, rivals = self.layout, self.t, self.rivals
        if self.between_clusters or not layout.has_own_variable(t, rivals):
            return None
        blocks = crossed(self.blocks, *(layout.terms[u].cells for u in rivals))
        if blocks.max() + 1 == len(blocks):
            return None
        moving, best = [u for u in layout.live if u not in rivals], self.own
        forms = self._forms(blocks, moving, len(blocks))
        if not _keeps_enough(forms.basis[:, forms.weights[0] > 0], best):
            return None
        cells = crossed(*(layout.terms[u].cells for u in moving))
        how = RestrictedPass([t], forms, arrange(cells, blocks, self.count, self.seed), blocks)
        names = self._named(rivals, self.blocks, self.clusters is not None)
        return Choice(f"exact, within {names}" if names else "exact", True, how)

    @cached_property
    def clusters_permuted(self) -> Choice | None:
        """Whole clusters exchange labels within the rivals' cells, if that leaves enough."""
        layout, t, restrictions = self.layout, self.t, self.layout.restrictions
        clusters, rivals = self.clusters, layout.outer(self.rivals)
        alike = [u for u in rivals if layout.is_constant(u)]
        if clusters is None or not self.between_clusters or not layout.has_own_variable(t, alike):
            return None
        cells = crossed(layout.everything, *(layout.terms[u].cells for u in alike))
        blocks, best = restrictions.unit_blocks(cells), layout.own(t, layout.everything, rivals)
        if layout.is_constant(t):
            moving = [
                u for u in layout.outer(layout.live) if u not in rivals and layout.is_constant(u)
            ]
            forms, free = self._forms(blocks, moving, clusters.max() + 1), layout.own(t, blocks, [])
        elif not varies_within(best, clusters, RANK_TOLERANCE):
            forms = ratio_of(free := basis_of(centred(best, blocks)))
        else:
            return None
        if (alike and not _keeps_enough(free, best)) or not forms.weights[0].any():
            return None
        inner = (layout.parts.columns[u] for u in rivals if u not in alike)
        uneven = restrictions.unequal or any(
            varies_within(c - centred(c, clusters), blocks, RANK_TOLERANCE) for c in inner
        )
        if uneven:
            nuisance = np.hstack(
                [layout.span(rivals, layout.everything), indicators(layout.everything)]
            )
            forms = Forms(forms.basis, forms.weights, nuisance, refit=True)
        labels = number_by_appearance(np.round(forms.basis[first_rows(clusters)], 9))[0][clusters]
        arrangements = restrictions.unit_labels(labels, cells, self.count, self.seed)
        how = RestrictedPass([t], forms, arrangements, blocks, None if uneven else clusters)
        names = self._named(alike, restrictions.unit_blocks(None), False)
        exact = layout.has_own_variable(t, rivals) and not restrictions.unequal
        moved = f"whole clusters within {names}" if names else "whole clusters"
        return Choice(f"exact, {moved}" if exact else moved, exact, how)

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
    def units_rotated(self) -> Choice | None:
        if self.between_clusters:
            signs = self.signs_by_cluster()
        elif self.has_related_rows or self.compares_courses:
            signs = self.signs_by_block()
        elif self.has_many_blocks:
            return None
        else:
            signs = self.signs_by_row()
        assert isinstance(signs.how, WildPass)
        variables = (codes for term in self.layout.terms for codes in term.variables.values())
        how = rotated(signs.how, list(variables))
        return None if how is None else Choice(signs.scheme.replace("wild", "rotation"), False, how)

    def levels_permuted(self) -> Choice:
        """`rows_permuted` for an absorbed factor, which has no columns."""
        layout, codes = self.layout, self.layout.terms[self.t].cells
        blocks = crossed(self.blocks, *(layout.terms[u].cells for u in self.rivals))
        beyond = basis_of(centred(indicators(blocks), codes))
        if not varies_within(beyond, blocks, RANK_TOLERANCE):
            beyond = beyond[:, :0]
        test = LargeFactorTest(codes, beyond, arrange(codes, blocks, self.count, self.seed), 1.0)
        return Choice(
            f"exact, within {self._named(self.rivals, self.blocks, False)}", True, apart=test
        )

    def signs_by_block(self) -> Choice:
        kind = "stratum" if self.clusters is None or self.between_clusters else "cluster"
        return self._signs(self.whole_blocks, f"wild, by {kind}", fitted=False)

    def signs_by_cluster(self) -> Choice:
        assert self.clusters is not None
        return self._signs(self.clusters, "wild, by cluster", fitted=True)

    def signs_by_row(self) -> Choice:
        return self._signs(self.layout.rows, "wild", fitted=True)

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
        own, rest = self.layout.split(self.t, blocks, [], moving)
        saturated = own.shape[1] + rest.shape[1] + blocks.max() + 1 >= units
        return ratio_of(own) if saturated else ratio_of(own, rest)

    def _named(self, rivals: Sequence[int], given: Integers, clusters: bool) -> str:
        layout = self.layout
        varying = [u for u in rivals if not (clusters and layout.is_constant(u))]
        names = dict.fromkeys(name for u in varying for name in layout.terms[u].name.split(":"))
        blocks = ["strata"] if layout.restrictions.strata is not None and given.any() else []
        if clusters:
            blocks.append("clusters")
        return " × ".join([*blocks, *names])


def ratio_of(own: Floats, rest: Floats | None = None) -> Forms:
    basis = own if rest is None else np.hstack([own, rest])
    columns = np.arange(basis.shape[1])
    return Forms(basis, np.array([columns < own.shape[1], columns >= 0], dtype=float))


def _keeps_enough(free: Floats, best: Floats) -> bool:
    return bool(np.sum((free.T @ best) ** 2) >= LEAST_EFFICIENCY * best.shape[1])
