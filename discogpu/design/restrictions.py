"""Strata and clusters: which rearrangements of the rows a test may use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Integers
from discogpu.design.labels import Labels, crossed, number_by_appearance
from discogpu.design.warn import warn
from discogpu.engine.arrangements import WholeUnits, arrange
from discogpu.engine.permutations import Arrangements, Shuffles

Moves: TypeAlias = Literal["rows", "units"] | None


def varies_within(values: NDArray[Any], blocks: Integers, noise: float = 0.0) -> bool:
    """Whether two rows of one block differ in `values`."""
    first = np.unique(blocks, return_index=True)[1]
    return bool(np.any(np.abs(values - values[first[blocks]]) > noise))


def untestable(name: str) -> str:
    return warn(
        f"{name} is constant within each stratum, so permuting within strata cannot test it and "
        "it has no p-value. To permute whole units, name them in clusters=."
    )


@dataclass(frozen=True)
class Restrictions:
    strata: Integers | None = None
    clusters: Integers | None = None

    @classmethod
    def of(cls, blocks: Sequence[Labels | None], rows: Integers) -> Restrictions:
        return cls(*(None if labels is None else labels.select(rows).codes for labels in blocks))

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
        return self.strata if varies_within(self.clusters, self.strata) else None

    def moves(self, varies: Callable[[Integers], bool]) -> Moves:
        """What must move to test a term, of which `varies` tells if it varies within blocks."""
        if self.clusters is not None and not varies(self.clusters):
            return "units" if self.unit_strata is None or varies(self.unit_strata) else None
        blocks = self.row_blocks
        return "rows" if blocks is None or varies(blocks) else None

    def arrangements(
        self, moves: Moves, codes: Integers, count: int, seed: int, slots: Integers | None = None
    ) -> Arrangements:
        """Rearrangements of `codes`. When units move, rows with like `slots` take like places."""
        if moves is None or not count:
            return Shuffles(seed, 0, len(codes))
        if moves == "rows" or self.clusters is None:
            return arrange(codes, self.row_blocks, count, seed)
        sizes, strata = np.bincount(self.clusters), self.unit_strata
        if sizes.min() != sizes.max():
            raise ValueError(
                "clusters must be of equal size to be permuted as whole units, and they have "
                f"from {sizes.min()} to {sizes.max()} rows. Drop the incomplete ones."
            )
        keys = [key for key in (slots, strata, self.clusters) if key is not None]
        rows = np.lexsort(keys).reshape(len(sizes), -1)
        alike = None if strata is None else number_by_appearance(strata[rows])[0]
        return WholeUnits(arrange(number_by_appearance(codes[rows])[0], alike, count, seed), rows)

    def for_groups(
        self, codes: Integers, count: int, seed: int, name: str = "groups"
    ) -> tuple[Arrangements, list[str]]:
        """The rearrangements for a one-way test, and notes on them."""
        moves = self.moves(lambda blocks: varies_within(codes, blocks))
        notes = self.describe(moves, name) if count else []
        return self.arrangements(moves, codes, count, seed), notes

    def describe(self, moves: Moves, name: str) -> list[str]:
        if moves is None:
            return [untestable(name)]
        if moves == "units":
            return [f"Whole clusters were permuted for {name}."]
        given = [kind for kind in ("strata", "clusters") if getattr(self, kind) is not None]
        return [f"Rows were permuted within {' and '.join(given)}."] if given else []
