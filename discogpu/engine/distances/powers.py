"""Raising distances to the index."""

from typing import Any

from discogpu.backend.base import Array


def power(xp: Any, values: Array, exponent: float) -> Array:
    """``values ** exponent``, by square roots where they serve, which are many times as fast."""
    if exponent == 1:
        return values
    if exponent == 0.5:
        return xp.sqrt(values)
    if exponent == 0.25:
        return xp.sqrt(xp.sqrt(values))
    return values * values if exponent == 2 else values**exponent
