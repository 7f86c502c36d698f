"""Whether a term is balanced over few enough units to be tested by rotating them."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Integers
from discogpu.engine.inference.passes import RotatedPass, WildPass
from discogpu.engine.resampling.rotations import Rotations
from discogpu.models.decomposition import basis_of

FEW_DF = 16
"""With fewer residual degrees of freedom among the units, signs lose much power."""
EVEN = 1.25
"""No unit may carry more of the term than this many times the mean."""


def rotated(wild: WildPass, order: list[Integers]) -> RotatedPass | None:
    """The wild bootstrap's term, tested by rotation. Rows of a unit are lined up by `order`."""
    units, z, signs = wild.arrangements.units, wild.basis, wild.arrangements
    count, leverage = int(units.max()) + 1, np.bincount(units, np.sum(z * z, axis=1))
    if np.ptp(np.bincount(units)) or leverage.max() > EVEN * leverage.mean():
        return None
    size = len(units) // count
    if count - size * (z.shape[1] + wild.nuisance.shape[1]) >= FEW_DF or count > 8 * FEW_DF:
        return None
    rows = np.lexsort([*order, units]).reshape(count, size)
    places = basis_of(z[rows].transpose(1, 0, 2).reshape(size, -1))
    fixed = basis_of((places.T @ wild.nuisance[rows]).reshape(count, -1))
    own = z[rows].reshape(count, -1)
    directions = basis_of(own)
    free = count - fixed.shape[1] - directions.shape[1]
    if not 2 <= free < FEW_DF or np.abs(fixed.T @ directions).max(initial=0) > 1e-8:
        return None
    return RotatedPass(
        wild.terms, z, Rotations(signs.seed, signs.count, rows, fixed, directions.T @ own)
    )
