"""Random numbers as plain functions of a key and a position. This stream is frozen.

All here is elementwise array code on int32 and float32, with no branch on a value. So CuPy can fuse
it, and `kernels.tracing` can turn it into the CPU's vector code.

The bit generator comes first. Its words are signed, because signed integers wrap around alike in
every array library. Logarithms and angles follow, as polynomials: a library's own differ in the
last bit from another's, and stop vector code. So NumPy has the same bits with the kernels as
without.

A sampler gets ``words(k)``, the k-th pair of words at each position, and up to three parameters. It
returns one or two variates for each position. One that may reject returns NaN for those, and is
then tried again with fresh words.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from discogpu.backend.base import Array

ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
PARITY = 0x1BD11BDA
"""The constant of Threefry's key schedule."""
PAIRS_AN_ATTEMPT = 2
"""The pairs of random words that one attempt of a sampler may use."""
SMALL_MEAN = 10.0
"""Below this mean, a count is found by inversion."""


def schedule(first: int, second: int) -> tuple[int, int, int]:
    """The three signed words that the rounds use, from a key of two 32-bit words."""
    a, b, c = ((word + 2**31) % 2**32 - 2**31 for word in (first, second, first ^ second ^ PARITY))
    return a, b, c


def threefry(key: tuple[Array, ...], a: Array, b: Array) -> tuple[Array, Array]:
    """Two random words for each counter (a, b), under the key's `schedule`.

    This is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
    """
    a, b = a + key[0], b + key[1]
    for turn in range(1, 6):
        for bits in ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = ((b << bits) | ((b >> (32 - bits)) & (2**bits - 1))) ^ a
        a, b = a + key[turn % 3], b + key[(turn + 1) % 3] + turn
    return a, b


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """c₀ + c₁·x + c₂·x² + ..."""
    value: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = x * value + coefficient
    return value


def uniform(xp: Any, word: Array) -> Array:
    """From a word's low 31 bits: at least 2⁻³² and at most 1 − 2⁻²⁴."""
    u = (xp.astype(word & 0x7FFFFFFF, xp.float32) + 0.5) * 2.0**-31
    return xp.where(u < 1.0, u, u - 2.0**-24)


def log(xp: Any, x: Array) -> Array:
    """For positive x = m·2ᵉ with m near 1, by the series of 2·artanh((m − 1) / (m + 1))."""
    if not hasattr(xp, "frexp"):
        return xp.log(x)
    m, exponent = xp.frexp(x)
    low = xp.astype(m < 0.70710678, xp.float32)
    m = m + m * low
    s = (m - 1.0) / (m + 1.0)
    series = s * polynomial(s * s, (2, 2 / 3, 2 / 5, 2 / 7, 2 / 9))
    return (xp.astype(exponent, xp.float32) - low) * math.log(2) + series


def direction(xp: Any, word: Array) -> tuple[Array, Array]:
    """A uniform point on one half of the unit circle. Neither coordinate is ever 0."""
    angle = xp.astype((word << 1) | 1, xp.float32) * (math.pi / 2**33)  # within ±π/4
    square = angle * angle
    sin = angle * polynomial(square, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880))
    cos = polynomial(square, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320))
    return xp.where(word < 0, sin, cos), xp.where(word < 0, cos, sin)


Words = Callable[[int], tuple[Array, Array]]
Variates = tuple[Array, ...]


def _bits(xp: Any, words: Words) -> Variates:
    return words(0)


def _uniforms(xp: Any, words: Words) -> Variates:
    return tuple(uniform(xp, word) for word in words(0))


def _exponentials(xp: Any, words: Words, scale: Array) -> Variates:
    return tuple(-log(xp, u) * scale for u in _uniforms(xp, words))


def _gammas_of_two(xp: Any, words: Words, scale: Array) -> Variates:
    """Shape 2, which is also half a χ² on 4 degrees of freedom, by inversion.

    The quantile G solves G − log(1 + G) = −log u. This fit in √(−log u) is right to 2·10⁻⁸.
    """
    above = math.sqrt(2), 1.66174135, 0.82531176, 0.198159488, 0.0189063638
    below = 1, 0.703623655, 0.196340406, 0.0189370276
    roots = (xp.sqrt(-log(xp, u)) for u in _uniforms(xp, words))
    return tuple(s * polynomial(s, above) / polynomial(s, below) * scale for s in roots)


def _normals(xp: Any, words: Words) -> Variates:
    """Box and Muller (1958)."""
    a, b = words(0)
    radius = xp.sqrt(log(xp, uniform(xp, a)) * -2.0)
    radius = xp.where(a < 0, -radius, radius)
    return tuple(radius * side for side in direction(xp, b))


def _cauchys(xp: Any, words: Words) -> Variates:
    return tuple(x / y for x, y in (direction(xp, word) for word in words(0)))


def _gamma(xp: Any, words: Words, d: Array, c: Array) -> Variates:
    """Marsaglia and Tsang (2000), for a shape of at least 1: d = shape − 1/3 and c = 1/√(9d)."""
    t = _normals(xp, words)[0] * c
    # Their z²/2 + d·(1 − v + log v) is 3d times what is left of log(1 + t) after three terms.
    left = xp.where(
        xp.abs(t) < 0.125,
        (t * t) * (t * t) * polynomial(-t, [-1 / k for k in range(4, 11)]),
        log(xp, xp.abs(t + 1.0)) - t * polynomial(t, (1, -1 / 2, 1 / 3)),
    )
    accepted = (t > -1.0) & (log(xp, uniform(xp, words(1)[0])) < left * d * 3.0)
    return (_unless(xp, accepted, (t + 1.0) * (t + 1.0) * (t + 1.0) * d),)


def _by_inversion(
    xp: Any, words: Words, chance_of_0: Array, next_chance: Callable[[Array, int], Array]
) -> Variates:
    """A count with a small mean. A uniform that rounding has left beyond all is drawn again."""
    rest = uniform(xp, words(0)[0])
    count = rest * 0.0
    chance = count + chance_of_0
    for k in range(1, 40):
        rest = rest - chance
        count = count + xp.astype(rest > 0.0, xp.float32)
        chance = next_chance(chance, k)
    return (_unless(xp, count < 39.0, count),)


def _small_poisson(xp: Any, words: Words, mean: Array, chance_of_0: Array) -> Variates:
    return _by_inversion(xp, words, chance_of_0, lambda chance, k: chance * mean * (1 / k))


def _large_poisson(xp: Any, words: Words, mean: Array, fraction: Array) -> Variates:
    """Hörmann's PTRS (1993). It gives the count less the mean's whole part, to keep its digits."""
    u, v = _uniforms(xp, words)
    u = u - 0.5
    edge, mean = 0.5 - xp.abs(u), u * 0.0 + mean
    b = xp.sqrt(mean) * 2.53 + 0.931
    a = b * 0.02483 - 0.059
    excess = xp.floor((a * 2.0 / edge + b) * u + fraction + 0.43)
    k = mean - fraction + excess
    log_chance = _log_poisson(xp, k, excess - fraction, mean)
    hat = v * (1.1328 / (b - 3.4) + 1.1239) / (a / (edge * edge) + b)
    return (_unless(xp, (k > -0.5) & (edge > 0.0) & (log(xp, hat) <= log_chance), excess),)


def _log_poisson(xp: Any, k: Array, gap: Array, mean: Array) -> Array:
    """The log of Poisson's chance of k = mean + gap, by Stirling's series. Nothing cancels."""
    x = gap / mean
    deviance = xp.where(
        xp.abs(x) < 0.125,
        x * x * polynomial(-x, [1 / (j * (j - 1)) for j in range(2, 9)]),
        (x + 1.0) * log(xp, xp.abs(x + 1.0)) - x,
    )
    stirling = polynomial(1.0 / (k * k), (1 / 12, -1 / 360, 1 / 1260)) / k
    log_chance = -mean * deviance - log(xp, xp.abs(k) * (2 * math.pi)) * 0.5 - stirling
    return xp.where(k < 0.5, -mean, log_chance)


def _small_binomial(
    xp: Any, words: Words, trials: Array, odds: Array, chance_of_0: Array
) -> Variates:
    """Inversion, for odds of at most 1."""
    return _by_inversion(
        xp, words, chance_of_0, lambda chance, k: chance * ((trials - (k - 1.0)) * odds) * (1 / k)
    )


def _large_binomial(
    xp: Any, words: Words, successes: Array, failures: Array, fraction: Array
) -> Variates:
    """Hörmann's BTRS (1993), given the means n·p ≤ n·(1 − p). It gives the count less ⌊n·p⌋.

    A binomial chance is in proportion to Poisson's for the successes times that for the failures.
    """
    u, v = _uniforms(xp, words)
    u = u - 0.5
    edge, successes, failures = 0.5 - xp.abs(u), u * 0.0 + successes, u * 0.0 + failures
    p = successes / (successes + failures)
    deviation = xp.sqrt(p * failures)
    b = deviation * 2.53 + 1.15
    a = b * 0.0248 + p * 0.01 - 0.0873
    excess = xp.floor((a * 2.0 / edge + b) * u + fraction + 0.5)

    def log_chance(gap: Array) -> Array:
        of_successes = _log_poisson(xp, successes + gap, gap, successes)
        return of_successes + _log_poisson(xp, failures - gap, -gap, failures)

    gap, gap_of_mode = excess - fraction, xp.floor(p + fraction) - fraction
    is_possible = (successes + gap > -0.5) & (failures - gap > -0.5) & (edge > 0.0)
    hat = v * (5.1 / b + 2.83) * deviation / (a / (edge * edge) + b)
    is_below = log(xp, hat) <= log_chance(gap) - log_chance(gap_of_mode)
    return (_unless(xp, is_possible & is_below, excess),)


def _unless(xp: Any, accepted: Array, value: Array) -> Array:
    return xp.where(accepted, value, value + math.nan)


@dataclass(frozen=True)
class Sampler:
    """A rule that turns random words into standard variates."""

    rule: Callable[..., Variates]
    width: int
    """The variates that it makes at each position."""
    parameters: int = 0
    """The number of parameters. They are single numbers, unless the width is 1."""
    rejects: bool = False

    @cached_property
    def attempt(self) -> Callable[..., Variates]:
        """``attempt(xp, positions, number, *key, *parameters)``, for a backend to fuse."""

        def attempt(xp: Any, positions: Array, number: Array, *rest: Array) -> Variates:
            def words(k: int) -> tuple[Array, Array]:
                return threefry(rest[:3], positions, (positions & 0) + number + k)

            return self.rule(xp, words, *rest[3:])

        attempt.__name__ = f"draw{self.rule.__name__}"
        return attempt


SAMPLERS = {
    "bits": Sampler(_bits, 2),
    "uniform": Sampler(_uniforms, 2),
    "exponential": Sampler(_exponentials, 2, 1),
    "normal": Sampler(_normals, 2),
    "cauchy": Sampler(_cauchys, 2),
    "gamma of two": Sampler(_gammas_of_two, 2, 1),
    "gamma": Sampler(_gamma, 1, 2, rejects=True),
    "small poisson": Sampler(_small_poisson, 1, 2, rejects=True),
    "large poisson": Sampler(_large_poisson, 1, 2, rejects=True),
    "small binomial": Sampler(_small_binomial, 1, 3, rejects=True),
    "large binomial": Sampler(_large_binomial, 1, 3, rejects=True),
}
