"""Rearrangements other than free shuffles: all labelings, whole units, and rotations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from math import comb

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.engine.codes import first_rows, rows_of_each
from discogpu.engine.resampling.permutations import Arrangements, Draw, Shuffles, derived_seed
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, pieces
from discogpu.engine.variates import SAMPLERS, schedule


def arrange(codes: Integers, strata: Integers | None, permutations: int, seed: int) -> Arrangements:
    """All distinct labelings if there are at most `permutations`, and else that many shuffles."""
    if strata is not None and not strata.any():
        strata = None
    count = count_labelings(codes, strata, permutations)
    if count <= permutations:
        return Enumeration(codes, strata, count)
    return Shuffles(seed, permutations, len(codes), strata)


def count_labelings(codes: Integers, strata: Integers | None, limit: int) -> int:
    """The number of distinct orders of `codes` within strata, or some number above `limit`."""
    if strata is None:
        sizes = np.bincount(codes)
        blocks = np.zeros_like(sizes)
    else:
        kinds = int(codes.max()) + 1
        cells, sizes = np.unique(strata * kinds + codes, return_counts=True)
        blocks = cells // kinds
    count, placed, previous = 1, 0, -1
    for block, size in zip(blocks, map(int, sizes), strict=True):
        placed = size + (placed if block == previous else 0)
        previous = block
        count *= comb(placed, min(size, placed - size, 64))  # C(128, 64) is above any limit
        if count > limit:
            break
    return count


@dataclass(frozen=True)
class Enumeration:
    """One permutation for each distinct labeling, found from its rank in dictionary order."""

    codes: Integers
    strata: Integers | None
    count: int
    exact = True
    stop_after = None
    resizes = False

    @property
    def bytes_each(self) -> int:
        return float64s(6, len(self.codes))

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        n = len(self.codes)
        strata = np.zeros(n, np.int64) if self.strata is None else self.strata
        permutations = np.tile(np.arange(n), (len(replicates), 1))
        ranks = replicates
        for rows in rows_of_each(strata):
            codes = np.unique(self.codes[rows], return_inverse=True)[1]
            count = count_labelings(codes, None, self.count)
            if count > 1:
                ranks, rank_in_stratum = np.divmod(ranks, count)
                permutations[:, rows] = rows[_unrank(codes, count, rank_in_stratum)]
        on_device = backend.upload(permutations)
        return lambda batch: on_device[batch, :]


def _unrank(codes: Integers, count: int, ranks: Integers) -> Integers:
    """For each rank, indices that put `codes` into that one of their `count` distinct orders."""
    n, sizes, each = len(codes), np.bincount(codes), np.arange(len(ranks))
    by_code, ends = np.argsort(codes, kind="stable"), np.cumsum(sizes)
    left = np.tile(sizes, (len(ranks), 1))
    remaining = np.full(len(ranks), count)
    indices = np.empty((len(ranks), n), np.int64)
    for position in range(n):
        starting_with = remaining[:, None] * left // (n - position)
        up_to = np.cumsum(starting_with, axis=1)
        code = np.sum(up_to <= ranks[:, None], axis=1)
        remaining = starting_with[each, code]
        ranks = ranks - (up_to[each, code] - remaining)
        indices[:, position] = by_code[ends[code] - left[each, code]]
        left[each, code] -= 1
    return indices


@dataclass(frozen=True)
class _OfUnits:
    """Rearrangements of rows that follow from those of their units."""

    of_units: Arrangements

    @property
    def count(self) -> int:
        return self.of_units.count

    @property
    def exact(self) -> bool:
        return self.of_units.exact

    @property
    def stop_after(self) -> int | None:
        return self.of_units.stop_after

    @property
    def bytes_each(self) -> int:
        return self.of_units.bytes_each


@dataclass(frozen=True)
class UnitLabels(_OfUnits):
    """Units of any size that exchange labels: each row takes its partner unit's first row."""

    units: Integers
    """The unit of each row."""

    @property
    def resizes(self) -> bool:
        return bool(np.ptp(np.bincount(self.units)))

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        draw_units = self.of_units.prepare(backend, replicates)
        first, units = map(backend.upload, (first_rows(self.units), self.units))
        return lambda batch: backend.lookup(backend.lookup(first, draw_units(batch)), units)


@dataclass(frozen=True)
class WholeUnits(_OfUnits):
    """Rearrangements of units of equal size, whose rows move together and keep their order."""

    rows: Integers
    """The rows of each unit: (units, size)."""
    resizes = False

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        draw_units = self.of_units.prepare(backend, replicates)
        unit, place = np.divmod(np.argsort(self.rows.ravel()), self.rows.shape[1])
        unit, place, rows = map(backend.upload, (unit, place, self.rows.ravel()))

        def draw(batch: slice) -> Array:
            partner = backend.xp.astype(backend.lookup(draw_units(batch), unit), backend.xp.int64)
            return backend.lookup(rows, partner * self.rows.shape[1] + place)

        return draw


def stopping(arrangements: Arrangements, after: int | None) -> Arrangements:
    """The same random rearrangements, in a test that may stop early. An enumeration never does."""
    if isinstance(arrangements, UnitLabels | WholeUnits):
        return replace(arrangements, of_units=stopping(arrangements.of_units, after))
    if isinstance(arrangements, Shuffles):
        return replace(arrangements, stop_after=after)
    return arrangements


def likely_count(arrangements: Arrangements, count: int) -> int:
    """The replicates to plan for. Most tests that may stop do so within 50 for each hit."""
    return min(count, 50 * (arrangements.stop_after or count))


def rounds(
    session: Session, arrangements: Arrangements, count: int, rows: int, first: int = 0
) -> list[slice]:
    """Cut `count` replicates into rounds. A round sends keys up once, and results down once.

    Where a test may stop, they double in length, so at most half of the work is in vain. They
    are no shorter than `first`.
    """
    most = max(
        1, min(2**17, session.budget // (8 * (arrangements.bytes_each + float64s(12, rows))))
    )
    if arrangements.stop_after is None:
        return pieces(count, most)
    ends, shortest = [0], max(first, 10 * arrangements.stop_after)
    while ends[-1] < count:
        ends.append(min(count, ends[-1] + min(most, max(ends[-1], shortest))))
    return [slice(*pair) for pair in pairwise(ends)]


@dataclass(frozen=True)
class Rotations:
    """Random rotations of a term's columns, for designs too small for signs or permutations.

    The units are turned among themselves, in the directions that the rest of the model leaves free.
    With normal errors that are alike in all units, that changes nothing under the null, however the
    rows of one unit are related. For one column at index 2 it is ANOVA's own F test.

    A draw is (R, N · df): the term's columns in each replicate. They are made on the host.
    """

    seed: int
    count: int
    rows: Integers
    """The rows of each unit, with like rows in like places: (units, size)."""
    fixed: Floats
    """An orthonormal basis of the directions among the units that must not turn."""
    pattern: Floats
    """The term's columns along the directions that it spans: (directions, size · df)."""

    stop_after = None
    exact = resizes = False

    @property
    def bytes_each(self) -> int:
        return float64s(3, len(self.rows), self.pattern.shape[1] + 8 * len(self.pattern))

    def frames(self, replicates: Integers) -> Floats:
        """The term's directions in those replicates: (R, units, directions)."""
        units, directions = len(self.rows), len(self.pattern)
        key = schedule(*divmod(derived_seed(self.seed, "rotations") % 2**64, 2**32))
        places = np.tile(np.arange(units * directions, dtype=np.int32), (len(replicates), 1))
        normals = SAMPLERS["normal"].attempt(np, places, replicates.astype(np.int32)[:, None], *key)
        frames = normals[0].reshape(-1, units, directions).astype(np.float64)
        q, r = np.linalg.qr(frames - self.fixed @ (self.fixed.T @ frames))
        return q * np.sign(np.linalg.diagonal(r))[:, None, :]

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        turned, count = self.frames(replicates) @ self.pattern, len(replicates)
        by_row = turned.reshape(count, self.rows.size, -1)[:, np.argsort(self.rows.ravel())]
        on_device = backend.upload(by_row.reshape(count, -1))
        return lambda batch: on_device[batch, :]
