"""Which terms need a second test, because effects that merely add up could pass for them.

Below index 2, effects that add up in the means do not add up in the distances. What is left over
is some function of the rivals' cells, so it passes for any term that is not orthogonal to those.
Such a term is also tested on the residuals from its rivals, and gets the larger p-value. The first
test holds where the distributions add up, and the second where the means do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.inference.passes import RotatedPass, WildPass
from discogpu.engine.linear.means import centred
from discogpu.inputs.labels import crossed
from discogpu.models.decomposition import beyond, indicators
from discogpu.models.situation import Situation

ROWS_A_SPREAD = 3
"""The fewest rows, on average, from which a cell's spread is estimated."""


@dataclass(frozen=True)
class SecondTest:
    how: WildPass | RotatedPass
    rivals: list[int]
    basis: Floats
    """Of the fit that is taken out."""
    cells: Integers
    """Within which the rows have one spread."""
    units: Integers


def second_test(term: Situation, how: object) -> SecondTest | None:
    if not isinstance(how, WildPass | RotatedPass):
        return None
    layout, units = term.layout, how.units
    rivals = [u for u in layout.outer(term.rivals) if u != layout.parts.absorbed]
    fitted = layout.restrictions.strata
    if fitted is None or fitted.max() >= units.max():  # then they take signs, and are not fitted
        fitted = layout.everything
    cells = crossed(fitted, *(layout.terms[u].cells for u in rivals))
    if np.sum((how.basis - centred(how.basis, cells)) ** 2) < 1e-12:
        return None
    means = indicators(fitted)
    basis = np.hstack([means, beyond(means, layout.span(rivals, fitted))])
    alike = layout.everything
    for u in [term.t, *rivals]:
        for codes in layout.terms[u].labels.values():
            finer = crossed(alike, codes)
            alike = finer if ROWS_A_SPREAD * (finer.max() + 1) <= len(finer) else alike
    return SecondTest(how, rivals, basis, alike, units)
