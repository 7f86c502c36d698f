"""Sizes in memory, from the shapes of the arrays that a step holds at one time.

``float64s(3, n, n)`` is three N × N arrays of float64, or of anything else with eight bytes an
entry. A `Session` sizes its batches from these, and `tests/contracts/test_budget.py` holds them to
the peaks that it measures.
"""

from __future__ import annotations

import math


def float64s(*shape: int) -> int:
    """The bytes of a float64 array of that shape."""
    return 8 * math.prod(shape)


def float32s(*shape: int) -> int:
    """The bytes of a float32 or int32 array of that shape."""
    return 4 * math.prod(shape)


def row_vectors(n: int) -> int:
    """The bytes for labels, sums, orders and the like: a step holds up to twelve of length N."""
    return float64s(12, n)
