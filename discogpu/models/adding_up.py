"""Which terms need a second test, because effects that merely add up could pass for them.

Below index 2, effects that add up in the means do not add up in the distances. What is left over is
some function of the nuisance terms' cells, so it passes for any term that is not orthogonal to
those. Such a term is also tested on the residuals from its nuisance terms, and gets the larger
p-value. The first test holds where the distributions add up, and the second where the means do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import crossed
from discogpu.engine.linalg.means import centred
from discogpu.engine.procedures.passes import RotatedPass
from discogpu.engine.procedures.wild import WildPass
from discogpu.models.decomposition import indicators, orthogonalised_against
from discogpu.models.situation import Situation

ROWS_A_SPREAD = 3
"""The fewest rows, on average, from which a cell's spread is estimated."""


@dataclass(frozen=True)
class SecondTest:
    """A term's test on the residuals from its nuisance terms."""

    how: WildPass | RotatedPass
    nuisance_terms: list[int]
    basis: Floats
    """An orthonormal basis of the fit that is taken out: (N, columns)."""
    cells: Integers
    """The cells within which the rows are taken to have one spread: (N,)."""
    units: Integers


def second_test(term: Situation, how: object) -> SecondTest | None:
    """The second test that a term needs beside the pass `how`, or None."""
    if not isinstance(how, WildPass | RotatedPass):
        return None
    layout, units = term.layout, how.units
    nuisance_terms = [u for u in layout.outer(term.nuisance_terms) if u != layout.parts.absorbed]
    fitted = layout.restrictions.strata
    if fitted is None or fitted.max() >= units.max():  # then they take signs, and are not fitted
        fitted = layout.everything
    cells = crossed(fitted, *(layout.terms[u].cells for u in nuisance_terms))
    if np.sum((how.basis - centred(how.basis, cells)) ** 2) < 1e-12:
        return None
    means = indicators(fitted)
    basis = np.hstack([means, orthogonalised_against(means, layout.span(nuisance_terms, fitted))])
    alike = layout.everything
    for u in [term.t, *nuisance_terms]:
        for codes in layout.terms[u].labels.values():
            finer = crossed(alike, codes)
            alike = finer if ROWS_A_SPREAD * (finer.max() + 1) <= len(finer) else alike
    return SecondTest(how, nuisance_terms, basis, alike, units)
