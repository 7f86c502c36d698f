"""How far a dispersion errs when its distances come from inner products in float32.

Each rounding errs by at most u = 2⁻²⁴ of its result, with a sign that is as good as random, and so
with a variance of at most u²/3 of that result's square (as in Ipsen and Zhou, 2019). For a pair of
centred points, let g = a·b and s = ‖a‖² + ‖b‖², so that d² = s − 2g.

1. The inner product makes p roundings of its partial sums. Over all pairs those are no larger than
   g in mean square, since the Gram matrices of some columns and of the others are both positive
   semidefinite. That gives 2g a variance of 4p·g²·u²/3, in whichever order a library adds.
2. The points, the two norms and the two additions are rounded too. These results are at most 2s,
   and mostly s or less. They are allowed 4s²·u²/3.
3. So d² has the relative variance 4(p·g² + s²)/d⁴ · u²/3. Its power d^α has (α/2)² times that, and
   the rounding of the power itself. Close pairs come from differences, and equal rows are exact.
4. A form −Σᵢ<ⱼ zᵢzⱼ·Dᵢⱼ, for z of unit length, then has half the mean variance of a distance. A
   dispersion with df orthogonal columns has df times that.

Step 4 takes all rows as alike. `Rounding.deviation` allows for those that are not. Steps 1 to 3
fail where the signs are not random, as when many products are too small to change a partial sum.
So the errors of a few pairs are also measured, and the larger variance counts.

Over random permutations, step 4 holds even if the errors of the pairs are related. For the observed
labels it does not, and `procedures.float32` checks those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.distances.close_pairs import FLOAT32_CLOSENESS
from discogpu.engine.distances.glance import Glance
from discogpu.engine.distances.metrics import power
from discogpu.engine.distances.sources import CosineDistances
from discogpu.engine.distances.tiles import Strip, Summand, Tiles
from discogpu.engine.sizes import length

UNIT_VARIANCE = 2.0**-48 / 3
"""The most relative variance of one rounding in float32."""
DEVIATIONS_OF_A_MARGIN = 8
"""A replicate is decided only so many standard deviations from the observed value. Unrelated errors
add up to that once in 10¹⁵ times, and the most closely related ones once in 10⁴."""
DEVIATIONS_OF_A_DIGIT, DIGIT = 4, 1e-6
"""So many standard deviations of a reported dispersion must lie within that share of it."""
MOST_CLOSE = 1e-3
"""A close pair costs about 100 times what float32 saves on another, so few may be close."""
MOST_RISK = 0.25
"""With no effect, the highest chance of having to start again at which float32 still pays."""
EVERY_ROW, EVERY_COLUMN = 5, 7
"""These steps through each tile give the mean variance. The norms speak for rows that they miss."""
MEASURED = 128
"""The pairs that are made again in float64, for every few tiles."""
MOST_EXCESS = 4
"""Sparse 0/1 data has up to twice the derived variance. Far more shows that products are lost."""
HEAVIEST_ROW = 1 / 32
"""The largest share of all rows' variance that one row may have. Two heavier rows that are alike
could err more than all other pairs together, and their norms would not show it."""


class NeedsFloat64(Exception):
    """Distances in float32 could change a p-value or F's sixth digit. It never reaches a user."""


def variances(xp: Any, d: Array, squares: Array, a: Array, b: Array, *constants: float) -> Array:
    """Steps 1 to 3 in units of u²/3, summed along each row of the tile `d`.

    `squares` is d², and `a` and `b` are the squared norms. The constants are p, (α/2)², the
    variance of taking the power, and the pairs for which each entry stands.
    """
    p, slope, last, pairs = constants
    d, squares = xp.astype(d, xp.float64), xp.astype(squares, xp.float64)
    ratio = (a + b) / (squares + 1e-30)  # which is s/d², and 1 + 2g/d²
    relative = ((ratio - 1) * (ratio - 1) * p + ratio * ratio * 4) * slope + last
    is_far = xp.astype(squares > a * FLOAT32_CLOSENESS, xp.float64)
    return xp.sum(d * d * relative * is_far * pairs, axis=1)


def mean_variance(tiles: Tiles) -> Summand:
    """The mean variance of a distance's error over all pairs, as derived and as measured: (2,)."""
    backend, xp, chords = tiles.session.backend, tiles.session.xp, chords_of(tiles)
    norms = chords.points.norms

    def of_strip(rows: slice, strip: Strip) -> Array:
        a, sums, all_pairs = norms[rows][::EVERY_ROW][:, None], [], 0.0
        for columns, tile in strip:
            d, b = tile[::EVERY_ROW, ::EVERY_COLUMN], norms[columns][::EVERY_COLUMN]
            pairs = length(rows) * length(columns) / (2 if columns == rows else 1)
            # A fused step takes its numbers in float32.
            numbers = np.array([*_constants(chords), pairs / math.prod(d.shape)], np.float32)
            squares = power(xp, d, 2 / chords.index)
            sums.append(backend.fused(variances)(d, squares, a, b, *numbers.tolist()))
            all_pairs += pairs
        measured = _mean_square_error(tiles, rows, columns, tile) * all_pairs
        return xp.stack([xp.sum(xp.concat(sums)) * UNIT_VARIANCE, measured])

    return Summand(of_strip, lambda half: half * (2 / tiles.n**2))


def _mean_square_error(tiles: Tiles, rows: slice, columns: slice, tile: Array) -> Array:
    """That of a few entries from all over a tile, against direct differences in float64."""
    backend, xp = tiles.session.backend, tiles.session.xp
    pairs = np.arange(1, MEASURED + 1)  # primes keep them out of step with any design
    i, j = pairs * 7919 % length(rows), pairs * pairs * 104_729 % 10_007 % length(columns)
    places = backend.upload(np.stack([i * length(columns) + j, i + rows.start, j + columns.start]))
    found = backend.lookup(xp.reshape(tile, (-1,)), places[0, :])
    errors = backend.floats(found) - tiles.source.entries(places[1, :], places[2, :])
    return xp.mean(errors * errors)


@dataclass(frozen=True)
class Rounding:
    """The errors of distances in float32, as far as they differ from row to row."""

    norms: Floats
    """The squared norms of the centred points: (N,)."""
    copies: Floats
    """For each row, the number of rows that equal it: (N,)."""
    index: float

    @classmethod
    def of_tiles(cls, tiles: Tiles) -> Rounding:
        chords, to_host = chords_of(tiles), tiles.session.backend.to_host
        copies = np.ones(tiles.n)
        if chords.equal is not None:
            ids = to_host(chords.equal)
            copies = np.bincount(ids)[ids].astype(np.float64)
        return cls(to_host(chords.points.norms).astype(np.float64), copies, chords.index)

    @property
    def weights(self) -> Floats:
        """Each row's variance, up to a factor. It grows with the square of its distances: (N,)."""
        return (self.norms + np.median(self.norms) + 1e-30) ** self.index

    @property
    def least_variance(self) -> float:
        """The mean variance of a distance if no two rows were alike, so that g = 0 and d² = s."""
        slope, last = _of_the_power(self.index)
        return float(UNIT_VARIANCE * (4 * slope + last) * 2 * np.mean(self.norms**self.index))

    def checked(self, derived: float, measured: float) -> float:
        """The larger of two mean variances of a distance, unless the one belies the other."""
        if not measured <= MOST_EXCESS * max(derived, self.least_variance):
            raise NeedsFloat64
        return max(derived, measured)

    def deviation(self, variance: float, leverage: float) -> float:
        """The standard deviation of one form's error, given the mean `variance` of some distances.

        No zᵢ² of its column exceeds `leverage`, so at worst it rests on the 1 / `leverage` rows
        that err most. Equal rows err alike: m copies add up as one row with m times the variance.
        """
        weights, rows = self.weights, max(1, int(1 / leverage))
        heaviest = np.sort(weights * self.copies)[-rows:].mean()
        variance = max(variance, self.least_variance)
        return float(np.sqrt(variance / 2 * heaviest / weights.mean() * self.copies.mean()))

    def is_promising(self, tiles: Tiles, glance: Glance, df: int, replicates: int) -> bool:
        """Whether a few rows' distances suggest that float32 will do, before any pass is made.

        With no effect, a dispersion is about `df` times half the mean distance. Its replicates
        have `df` times half the variance of the centred distances.
        """
        d, weights = glance.sample, self.weights
        if glance.close > MOST_CLOSE or weights.max() > HEAVIEST_ROW * weights.sum():
            return False
        norms = self.norms[glance.rows, None], self.norms[glance.columns]
        sums = variances(np, d, d ** (2 / self.index), *norms, *_constants(chords_of(tiles)), 1.0)
        variance = UNIT_VARIANCE * sums.sum() / d.size
        variance *= weights.mean() / weights[glance.columns].mean()
        deviation = self.deviation(variance, 1 / tiles.n)
        if not DEVIATIONS_OF_A_DIGIT * deviation <= DIGIT * df**0.5 * glance.effects.mean():
            return False
        centred = d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()
        spread = np.median(np.abs(centred))  # for normal values, about their deviation over √2
        window = 2 * DEVIATIONS_OF_A_MARGIN * 2**0.5 * deviation
        return bool(replicates * window <= MOST_RISK * spread * (2 * np.pi) ** 0.5)


def chords_of(tiles: Tiles) -> Any:
    """The `PointDistances` behind Euclidean or cosine tiles."""
    return tiles.source.chords if isinstance(tiles.source, CosineDistances) else tiles.source


def _constants(chords: Any) -> tuple[float, float, float]:
    """The first three constants of `variances`."""
    return float(chords.reader.p), *_of_the_power(chords.index)


def _of_the_power(index: float) -> tuple[float, float]:
    """(α/2)², and the variance of taking that power, in which a library may round several times."""
    return float(index / 2) ** 2, {2: 0.0, 1: 1.0, 4: 1.0, 0.5: 1.25}.get(index, 9.0)
