"""One column at index 1, where dispersions follow from sorted values (the paper's Section 5.3).

The gap between the q-th and the next of n sorted values lies inside q·(n − q) pairs, so their
dispersion is Σ gap · q·(n − q) / n. No term is negative, so nothing cancels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.data.scaling import unit_scales


def spans(sizes: Integers) -> Floats:
    """q·(n − q) / n for each gap of the groups in a row, which is 0 between two groups."""
    n = np.repeat(sizes, sizes)
    q = np.arange(1.0, len(n) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return (q * (n - q) / n)[:-1]


def falling(xp: Any, x: Array) -> tuple[Array, Array, Array]:
    """Each of the (B, N) columns from large to small: its order, its values, and a unit for it."""
    order = xp.argsort(-x, axis=1, stable=False)
    x = xp.take_along_axis(x, order, axis=1)
    return order, x, unit_scales(xp, x[:, :1] - x[:, -1:])


def gaps_of(x: Array, scale: Array) -> Array:
    """The gaps between neighbours in (B, N) falling values, times each one's scale: (B, N − 1)."""
    return (x[:, :-1] - x[:, 1:]) * scale[:, None]
