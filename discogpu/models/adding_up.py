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
from discogpu.engine.data.means import centred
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
    fitted = fitted_strata(term, how)
    cells = crossed(fitted, *(term.layout.terms[u].cells for u in _fitted_terms(term)))
    if np.sum((how.basis - centred(how.basis, cells)) ** 2) < 1e-12:
        return None
    return on_residuals(term, how, fitted)


def _fitted_terms(term: Situation) -> list[int]:
    return [u for u in term.layout.outer(term.nuisance_terms) if u != term.layout.parts.absorbed]


def fitted_strata(term: Situation, how: WildPass | RotatedPass) -> Integers:
    """The strata, unless they take signs and so are not fitted."""
    strata = term.layout.restrictions.strata
    return term.layout.everything if strata is None or strata.max() >= how.units.max() else strata


def on_residuals(
    term: Situation, how: WildPass | RotatedPass, fitted: Integers, within: Integers | None = None
) -> SecondTest:
    """The test without the means of the `fitted` blocks, and the nuisance terms `within` blocks."""
    layout, units, nuisance_terms = term.layout, how.units, _fitted_terms(term)
    means, terms = (
        indicators(fitted),
        layout.span(nuisance_terms, fitted if within is None else within),
    )
    basis = np.hstack([means, orthogonalised_against(means, terms)])
    alike = layout.everything
    for u in [term.t, *nuisance_terms]:
        for codes in layout.terms[u].labels.values():
            finer = crossed(alike, codes)
            alike = finer if ROWS_A_SPREAD * (finer.max() + 1) <= len(finer) else alike
    return SecondTest(how, nuisance_terms, basis, alike, units)
