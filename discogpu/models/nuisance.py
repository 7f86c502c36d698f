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
    """What may be taken out for one term, and what the table calls it."""

    blocks: Integers | None
    blocks_name: str
    fit: SecondTest | None = None
    """The fit of the other effects, if the blocks are not aligned."""
    fit_in_blocks: SecondTest | None = None
    fit_name: str = ""


def nuisance_of(term: Situation, choice: Choice) -> Nuisance | None:
    """Those effects, for a term that has got this test."""
    if choice.blocks is not None:
        return Nuisance(choice.blocks, choice.blocks_name) if choice.blocks.any() else None
    if not isinstance(how := choice.how, WildPass | RotatedPass):
        return None
    layout, blocks, fitted = term.layout, term.blocks, fitted_strata(term, how)
    blocks_name = term.name_of_blocks(
        [], blocks, term.clusters is not None and not term.between_clusters
    )
    aligns = bool(blocks.any()) and not varies_within(how.units, blocks)
    if not aligns:
        fitted = crossed(fitted, blocks)
    fit = on_residuals(term, how, fitted)
    names = [layout.terms[u].name for u in fit.nuisance_terms]
    if fitted.any():
        names.insert(0, "strata" if aligns else blocks_name or "strata")
    if not aligns:
        return Nuisance(None, "", fit, None, " and ".join(names)) if names else None
    in_blocks = on_residuals(term, how, layout.everything, within=blocks)
    return Nuisance(blocks, blocks_name or "blocks", fit, in_blocks, " and ".join(names))
