"""Whether the clusters' sizes go with their groups, which moving whole clusters assumes not."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.engine.runtime.slices import pieces

SHUFFLES = 400


def sizes_matter(codes: Integers, clusters: Integers, pvalue: float) -> bool:
    """Related rows add Σₖ Σ m² / nₖ to S, for clusters of m rows in groups of nₖ.

    Where the observed groups have an unusual sum, the sizes and not the data decide the p-value.
    """
    sizes, labels = np.bincount(clusters).astype(float), codes[first_rows(clusters)]
    if not np.ptp(sizes):
        return False
    draw = Shuffles(0, SHUFFLES, len(sizes)).prepare(NumPyBackend(), np.arange(SHUFFLES))

    def added(own: Integers) -> Floats:
        places = (own + np.arange(len(own))[:, None] * (labels.max() + 1)).ravel()
        squares, rows = (np.bincount(places, np.tile(sizes**k, len(own))) for k in (2, 1))
        return (squares / rows).reshape(len(own), -1).sum(axis=1)

    null = np.concatenate(
        [added(labels[draw(few)]) for few in pieces(SHUFFLES, 2**18 // len(sizes))]
    )
    above, below = (np.mean(sign * (null - added(labels[None, :])) > 1e-9) for sign in (1, -1))
    tied = 1 - above - below
    return bool(min(above, below) + tied <= 0.03 or (pvalue <= 0.05 and above + tied / 2 <= 0.25))
