"""Designs that have so few labelings that a permutation test can hardly give a finding."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.codes import first_rows
from discogpu.engine.procedures.ties import share_reaching
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.sizes import pieces
from discogpu.messages import ValidityWarning

MOST_LABELINGS = 400
"""Beyond so many, those that only rename the groups are too small a share to matter."""


def smallest_pvalue(codes: Integers, arrangements: Arrangements) -> float:
    """The least that a permutation test can give. Labelings that only rename the groups all tie."""
    ties, count = 0, arrangements.count
    if arrangements.exact:
        leaders = first_rows(codes)[codes]
        for batch in pieces(count, 2**18 // len(codes)):
            draw = arrangements.prepare(NumPyBackend(), np.arange(count)[batch])
            labels = codes[draw(slice(None))]
            ties += int(np.count_nonzero(np.all(labels == labels[:, leaders], axis=1)))
    return float(share_reaching(np.array(ties), count, arrangements.exact))


def smallest_in_design(codes: Integers, restrictions: Restrictions) -> tuple[int, float]:
    """The number of labelings, and the smallest p-value. Both are 0 if those are many."""
    labelings = restrictions.for_groups(codes, MOST_LABELINGS, 0)
    return (labelings.count, smallest_pvalue(codes, labelings)) if labelings.exact else (0, 0.0)


def too_few_labelings(
    name: str, count: int, smallest: float, pvalue: float
) -> Iterator[ValidityWarning]:
    """Warn of a miss by the most extreme labeling of the clusters, or by the second most."""
    if pvalue < 2.5 * smallest:
        yield ValidityWarning(
            f"The clusters allow only {count} labelings for {name}, so no p-value can be below "
            f"{smallest:.2g} and the test has little power. More clusters are needed."
        )
