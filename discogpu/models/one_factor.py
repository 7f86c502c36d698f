"""A test of one factor: aligning it, and checking it against the test that a model would give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend.base import Integers
from discogpu.diagnostics.blocks import alignment_note, hidden_by_blocks, uneven_effect
from discogpu.diagnostics.design import (
    SIGNIFICANT,
    disagrees,
    model_test,
    unequal_spreads,
    uneven_clusters,
    unexchangeable_clusters,
)
from discogpu.diagnostics.labelings import smallest_in_design, too_few_labelings
from discogpu.engine.codes import varies_within
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.alignment import aligned_if_wanted, for_allocation
from discogpu.engine.procedures.ties import pvalues
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.sharing import run_sharing_tiles
from discogpu.inputs.arguments import Arguments
from discogpu.messages import Notes, ValidityWarning
from discogpu.models.fitting import run_model
from discogpu.models.formula import Term
from discogpu.models.plan import plan_model
from discogpu.models.reading import Model

REPLICATES = 499
"""The second test only has to tell a p-value of 0.05 from one of 0.075 or more."""


def align_one_way(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    arguments: Arguments,
    notes: Notes,
) -> Response | None:
    """The response less its blocks' means, if that is wanted. The `notes` then say so."""
    if (blocks := restrictions.blocks_for(codes)) is None or arguments.align is False:
        return None
    align = for_allocation(arguments.align, codes, blocks)
    job = partial(aligned_if_wanted, response=response, blocks=blocks, align=align)
    if (aligned := run_sharing_tiles(job, response, arguments.settings)) is not None:
        notes.add(alignment_note(restrictions, codes))
    return aligned


def check_a_miss(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    arguments: Arguments,
    is_aligned: bool,
    raw: float | None = None,
    among: int = 1,
) -> Iterator[ValidityWarning]:
    """Warn where a test with no finding may have lacked the power.

    If `pvalue` is adjusted for being one `among` many, `raw` is the test's own.
    """
    if not pvalue > SIGNIFICANT or (blocks := restrictions.row_blocks) is None:
        return
    if restrictions.clusters is not None:  # whose many rows can hide how few they are
        labelings = smallest_in_design(codes, restrictions)
        yield from too_few_labelings("the groups", *labelings, raw or pvalue)
    if is_aligned or arguments.align != "auto" or restrictions.moves_for(codes) != "rows":
        return
    for warning in hidden_by_blocks(response, codes, blocks, pvalue, arguments.settings, among):
        smallest = max(smallest_in_design(codes, restrictions)[1], 1 / (arguments.permutations + 1))
        if among * smallest <= SIGNIFICANT:  # or else alignment could not help
            yield warning


def check_one_way_test(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    arguments: Arguments,
    in_a_model: bool = False,
    aligned: Response | None = None,
) -> Iterator[ValidityWarning]:
    """All checks of the permutation test of one factor.

    `in_a_model` says that the test is `disco_model`'s, where the remedy is another scheme.
    `aligned` is the response as it was tested.
    """
    given = response, codes, restrictions, pvalue, arguments
    yield from check_a_miss(*given, aligned is not None)
    yield from check_assumptions(*given, in_a_model, aligned)


def check_assumptions(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    arguments: Arguments,
    in_a_model: bool = False,
    aligned: Response | None = None,
) -> Iterator[ValidityWarning]:
    """Warn where the design or the data break what the permutation test of one factor assumes."""
    if np.isnan(pvalue):
        return
    settings, clusters = arguments.settings, restrictions.clusters
    if arguments.index == 2 and (clusters is None or restrictions.moves_for(codes) == "units"):
        remedy = model_test("wild", restrictions, in_a_model, "index=2")
        yield from unequal_spreads(
            aligned or response, codes, pvalue, settings, remedy, 1, clusters
        )
    if clusters is None:
        name = "the factor" if in_a_model else None
        yield from uneven_effect(response, codes, restrictions, pvalue, settings, name)
    elif restrictions.need_only_the_one_way_test(codes):
        yield from uneven_clusters(codes, restrictions, pvalue, in_a_model)
    elif whatever_the_pvalue := list(uneven_clusters(codes, restrictions, 1.0, in_a_model)):
        yield from whatever_the_pvalue
    elif pvalue <= SIGNIFICANT:
        yield from _second_opinion(response, codes, restrictions, pvalue, arguments, in_a_model)


def _second_opinion(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    arguments: Arguments,
    in_a_model: bool,
) -> Iterator[ValidityWarning]:
    """Warn if a test that assumes only independent clusters does not bear the finding out."""
    assert restrictions.clusters is not None
    model = Model(response, [Term.of_groups("g", codes)], restrictions, None, [])
    here = replace(arguments.settings, executor=None)
    quick = replace(arguments, permutations=REPLICATES, stop_after=None, settings=here)
    plan = plan_model(model, "sequential", "auto", quick)
    if plan.choices[0].scheme in ("wild", "rotation"):  # too few clusters for such a test
        yield from unexchangeable_clusters(codes, restrictions, pvalue, in_a_model)
        return
    outcome = run_model(plan, response, quick).outcome
    other = float(pvalues(outcome.null[0], outcome.ratio[0], False))
    if not disagrees(pvalue, other):
        return
    if varies_within(codes, restrictions.clusters):
        assumed = (
            "that their rows may be exchanged, which fails if near rows are more alike than far "
            "ones, or if a cluster's rows of one group are one sample"
        )
    else:
        assumed = "that their sizes have nothing to do with their groups"
    yield ValidityWarning(
        f"This test assumes of the clusters {assumed}. One that does not gives "
        f"p = {other:.2g}, so this p-value may be far too small. "
        f"Use {model_test('auto', restrictions, in_a_model)}."
    )
