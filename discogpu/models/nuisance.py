"""The effects that could hide a term below index 2, and how they are taken out before its test.

An exact test is made once, on the response less the means of the blocks that its permutations keep.
For any other test, blocks that lie inside its independent units are aligned too, and the other
effects are fitted. `fitting` says how that test is guarded.
"""

from __future__ import annotations

from dataclasses import dataclass

from discogpu.backend.base import Integers
from discogpu.engine.codes import crossed, varies_within
from discogpu.engine.procedures.passes import RotatedPass
from discogpu.engine.procedures.wild import WildPass
from discogpu.models.adding_up import SecondTest, fitted_strata, on_residuals
from discogpu.models.situation import Choice, Situation


@dataclass(frozen=True)
class Nuisance:
    """What may be taken out for one term."""

    blocks: Integers | None
    fit: SecondTest | None = None
    """The fit of the other effects, if the blocks are not aligned."""
    fit_in_blocks: SecondTest | None = None


def nuisance_of(term: Situation, choice: Choice) -> Nuisance | None:
    """Those effects, for a term that has got this test."""
    if choice.blocks is not None:
        return Nuisance(choice.blocks)
    if not isinstance(how := choice.how, WildPass | RotatedPass):
        return None
    blocks, fitted = term.blocks, fitted_strata(term, how)
    if varies_within(how.units, blocks):
        return Nuisance(None, on_residuals(term, how, crossed(fitted, blocks)))
    in_blocks = on_residuals(term, how, term.layout.everything, within=blocks)
    return Nuisance(blocks, on_residuals(term, how, fitted), in_blocks)
