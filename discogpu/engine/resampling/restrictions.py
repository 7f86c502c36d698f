"""Strata and clusters: which rearrangements of the rows a test may use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from discogpu.backend.base import Integers
from discogpu.engine.codes import (
    crossed,
    first_rows,
    number_by_appearance,
    rows_of_each,
    varies_within,
)
from discogpu.engine.resampling.arrangements import UnitLabels, WholeUnits, arrange
from discogpu.engine.resampling.permutations import Arrangements, Shuffles

Moves: TypeAlias = Literal["rows", "units"] | None
"""What a test rearranges: single rows, whole clusters, or nothing if the strata forbid both."""
MANY_UNITS = 12
"""From this many units on, signs for whole blocks cost little power, and spare an assumption."""


@dataclass(frozen=True)
class Restrictions:
    """The stratum and the cluster of each row, as (N,) codes, where the design has them."""

    strata: Integers | None = None
    clusters: Integers | None = None

    def select(self, rows: Integers) -> Restrictions:
        blocks = self.strata, self.clusters
        return Restrictions(*(b if b is None else number_by_appearance(b[rows])[0] for b in blocks))

    @property
    def row_blocks(self) -> Integers | None:
        """The blocks within which single rows move."""
        given = [codes for codes in (self.strata, self.clusters) if codes is not None]
        return crossed(*given) if given else None

    @property
    def unit_strata(self) -> Integers | None:
        """The strata that bind whole clusters too, which those inside a cluster cannot."""
        if self.strata is None or self.clusters is None:
            return None
        spans_clusters = varies_within(self.clusters, self.strata)
        return (
            self.strata if spans_clusters or not varies_within(self.strata, self.clusters) else None
        )

    @property
    def unequal(self) -> bool:
        """Whether there are clusters, and they differ in size."""
        return self.clusters is not None and bool(np.ptp(np.bincount(self.clusters)))

    @property
    def rows_exchange(self) -> bool:
        """Whether the design itself says that the rows of a block may be exchanged.

        Strata say so. A cluster's rows may be related in any way, which for two is one way.
        """
        if self.clusters is None or np.bincount(self.clusters).max() <= 2:
            return True
        strata = self.strata
        return strata is not None and not (
            varies_within(strata, self.clusters) or varies_within(self.clusters, strata)
        )

    def is_exact(self, moves: Moves) -> bool:
        """Whether such moves assume no more than the design does."""
        return not self.unequal if moves == "units" else self.rows_exchange

    def moves(self, varies: Callable[[Integers], bool]) -> Moves:
        """What must move to test a term, of which `varies` tells if it varies within blocks."""
        if self.clusters is not None and not varies(self.clusters):
            return "units" if self.unit_strata is None or varies(self.unit_strata) else None
        blocks = self.row_blocks
        return "rows" if blocks is None or varies(blocks) else None

    def moves_for(self, codes: Integers) -> Moves:
        return self.moves(lambda blocks: varies_within(codes, blocks))

    def blocks_for(self, codes: Integers) -> Integers | None:
        """The blocks within which a one-way test of these groups moves its rows or clusters."""
        if (moves := self.moves_for(codes)) is None:
            return None
        return self.row_blocks if moves == "rows" else self.unit_strata

    def arrangements(
        self, moves: Moves, codes: Integers, count: int, seed: int, slots: Integers | None = None
    ) -> Arrangements:
        """Rearrangements of `codes`. When units move, rows with like `slots` take like places."""
        if moves is None or not count:
            return Shuffles(seed, 0, len(codes))
        if moves == "rows" or self.clusters is None:
            return arrange(codes, self.row_blocks, count, seed)
        if self.unequal:
            return self.unit_labels(codes, None, count, seed)
        strata = self.unit_strata
        keys = [key for key in (slots, strata, self.clusters) if key is not None]
        rows = np.lexsort(keys).reshape(self.clusters.max() + 1, -1)
        alike = None if strata is None else number_by_appearance(strata[rows])[0]
        return WholeUnits(arrange(number_by_appearance(codes[rows])[0], alike, count, seed), rows)

    def unit_blocks(self, cells: Integers | None) -> Integers:
        """For each row, a code that clusters share if they lie in the same strata and `cells`."""
        assert self.clusters is not None
        given = [codes for codes in (self.unit_strata, cells) if codes is not None]
        if not given:
            return np.zeros_like(self.clusters)
        both, known = crossed(*given), dict[frozenset[int], int]()
        sets = (frozenset(both[rows].tolist()) for rows in rows_of_each(self.clusters))
        return np.array([known.setdefault(held, len(known)) for held in sets])[self.clusters]

    def unit_labels(
        self, codes: Integers, cells: Integers | None, count: int, seed: int
    ) -> UnitLabels:
        """Clusters of any size that exchange their `codes`, within the strata and `cells`."""
        assert self.clusters is not None
        first = first_rows(self.clusters)
        labels, alike = number_by_appearance(codes[first])[0], self.unit_blocks(cells)[first]
        return UnitLabels(arrange(labels, alike, count, seed), self.clusters)

    def for_groups(self, codes: Integers, count: int, seed: int) -> Arrangements:
        """At most `count` rearrangements for a one-way test of the groups with these `codes`."""
        return self.arrangements(self.moves_for(codes), codes, count, seed)

    def need_only_the_one_way_test(self, codes: Integers) -> bool:
        """Whether a model's rules would give a single factor the very test that `disco` makes."""
        moves = self.moves_for(codes)
        if self.clusters is None or moves is None or self.is_exact(moves):
            return True
        return moves == "units" and int(self.clusters.max()) + 1 < MANY_UNITS
