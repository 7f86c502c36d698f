"""Uniforms, logarithms and angles in float32, from the four operations.

A library's own log and sin differ in the last bit from another's, and stop vector code. These
polynomials give NumPy the same bits with the kernels as without them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from discogpu.backend.base import Array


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
