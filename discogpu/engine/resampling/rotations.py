"""Random rotations of a term's columns, for designs too small for signs or permutations.

The units are turned among themselves, in the directions that the rest of the model leaves free.
With normal errors that are alike in all units, that changes nothing under the null, however the
rows of one unit are related. For one column at index 2 it is ANOVA's own F test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Backend, Floats, Integers
from discogpu.engine.memory import float64s
from discogpu.engine.resampling.permutations import Draw, derived_seed
from discogpu.engine.variates.samplers import SAMPLERS
from discogpu.engine.variates.threefry import schedule


@dataclass(frozen=True)
class Rotations:
    """A draw is (R, N · df): the term's columns in each replicate. They are made on the host."""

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

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        units, directions = len(self.rows), len(self.pattern)
        key = schedule(*divmod(derived_seed(self.seed, "rotations") % 2**64, 2**32))
        places = np.tile(np.arange(units * directions, dtype=np.int32), (len(replicates), 1))
        normals = SAMPLERS["normal"].attempt(np, places, replicates.astype(np.int32)[:, None], *key)
        frames = normals[0].reshape(-1, units, directions).astype(np.float64)
        q, r = np.linalg.qr(frames - self.fixed @ (self.fixed.T @ frames))
        turned = q * np.sign(np.linalg.diagonal(r))[:, None, :] @ self.pattern
        by_row = turned.reshape(len(q), self.rows.size, -1)[:, np.argsort(self.rows.ravel())]
        on_device = backend.upload(by_row.reshape(len(q), -1))
        return lambda batch: on_device[batch, :]
