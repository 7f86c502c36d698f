"""The exact first three moments of S/T over all permutations, and a Pearson III tail on them.

Off its diagonal D / T = U + aᵢ + aⱼ + a constant, where the rows of U add up to 0. The projection
on the groups splits likewise, which gives S/T = (K − 1)/(N − 1) + Σ BᵢⱼUᵢⱼ + Σ bᵢaᵢ. A moment is a
sum over the patterns in which indices can coincide: the pattern's sum in (B, b), times that in
(U, a), over the number of ways to choose its distinct indices (Mielke; Kazi-Aoual and others,
1995).
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.distances.invariants import Invariants


@dataclass(frozen=True)
class Moments:
    """The mean, standard deviation and skewness of S/T over all permutations."""

    mean: float
    deviation: float
    skewness: float

    def tail(self, x: float) -> float:
        """P(X ≥ x) for the shifted gamma distribution with these moments."""
        from scipy.special import gammainc, gammaincc, ndtr

        if self.deviation < 1e-13:  # every labeling gives the same S
            return 1.0
        z = (x - self.mean) / self.deviation
        if abs(self.skewness) < 1e-5:
            return float(ndtr(-z))
        shape = 4 / self.skewness**2
        side = gammaincc if self.skewness > 0 else gammainc
        return float(side(shape, max(0.0, shape + 2 * z / self.skewness)))


def moments(sizes: Integers, of_data: Invariants) -> Moments:
    """The moments for groups of these (K,) sizes, from the invariants of the distances."""
    n, b, u = int(sizes.sum()), _of_design(sizes.astype(float)), of_data

    def over(distinct: int, ways: float) -> float:
        return ways / math.perm(n, distinct) if distinct <= n else 0.0

    # E[Q²] and so on, for the quadratic part Q and the linear part L.
    pairs = over(2, 2) + over(3, 4) + over(4, 4)
    qq, qll = pairs * b.u2 * u.u2, pairs * b.aua * u.aua
    ll, lll = b.a2 * u.a2 / (n - 1), over(3, n * n) * b.a3 * u.a3
    qql = (over(2, 4) + over(3, 20) + over(4, 52) + over(5, 64)) * b.auu * u.auu
    patterns = [  # distinct indices, ways, and the sum's multiples of Σ U³ and tr U³
        (2, 4, 1, 0),  # one pair three times
        (3, 24, -1, 0),  # one pair twice, and another that touches it
        (3, 8, 0, 1),  # a triangle
        (4, 6, 2, 0),  # one pair twice, and another apart
        (4, 8, 2, 0),  # a star
        (4, 24, 1, -1),  # a path
        (5, 12, -4, 2),  # a path of two, and a pair apart
        (6, 1, 16, -8),  # three pairs apart
    ]
    qqq = sum(
        over(distinct, ways) * (c * b.u3 + t * b.triangles) * (c * u.u3 + t * u.triangles)
        for distinct, ways, c, t in patterns
    )
    deviation, third = math.sqrt(qq + ll), qqq + 3 * qql + 3 * qll + lll
    return Moments((len(sizes) - 1) / (n - 1), deviation, third / (deviation**3 or 1.0))


def _of_design(sizes: Floats) -> Invariants:
    """B is the same for all pairs of rows from two given groups, so K × K sums are enough."""
    n, leverage = sizes.sum(), 1 / sizes - 1 / sizes.sum()
    b = leverage - (len(sizes) - 1) / n
    effects = -b / max(1, n - 2) - (len(sizes) - 1) / (2 * n * (n - 1))
    g = (np.diag(1 / sizes) - 1 / n - effects[:, None] - effects) / -2
    diagonal, wide = np.diag(g), g * sizes
    squares, twice = g**2 @ sizes - diagonal**2, wide @ wide
    return Invariants(
        u2=sizes @ squares,
        u3=sizes @ (g**3 @ sizes - diagonal**3),
        triangles=np.sum(twice * wide.T) - 3 * diagonal @ np.diag(twice) + 2 * sizes @ diagonal**3,
        a2=sizes @ b**2,
        a3=sizes @ b**3,
        aua=(sizes * b) @ (wide @ b - diagonal * b),
        auu=(sizes * b) @ squares,
    )


def smallest_pvalue(sizes: Integers) -> float:
    """The share of all labelings that make the observed groups, under any names."""
    counts = [*sizes.tolist(), *Counter(sizes.tolist()).values()]
    logarithm = sum(math.lgamma(count + 1) for count in counts) - math.lgamma(sizes.sum() + 1)
    return min(1.0, max(math.exp(logarithm), float(np.finfo(float).tiny)))


def moments_pvalue(r2: float, sizes: Integers, of_data: Invariants) -> float:
    """The Pearson III tail at S/T = `r2`, and no less than any permutation test could give."""
    return max(moments(sizes, of_data).tail(r2), smallest_pvalue(sizes))
