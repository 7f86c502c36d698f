"""The one preparation of all analyses of a response and its groups.

`prepare` takes the checked `Arguments`, and has no default for the others that the analyses share.
So an analysis cannot leave one out unnoticed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.blocks import alignment_note
from discogpu.diagnostics.design import what_was_permuted
from discogpu.diagnostics.response import STACK_THE_SAMPLES, sample_as_labels
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.alignment import aligned_stack, for_allocation, with_null_of
from discogpu.engine.procedures.outcome import Outcome, Procedure, run_test
from discogpu.engine.resampling.arrangements import stopping
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.inputs.arguments import Arguments
from discogpu.inputs.intake import ResponseIntake, read_layout
from discogpu.inputs.labels import Labels, NotLabelsError
from discogpu.inputs.stacks import StackIntake, look_at_stack
from discogpu.messages import Notes
from discogpu.models.one_factor import align_one_way

Data = TypeVar("Data", Response, Stack)


@dataclass(frozen=True)
class OneWay(Generic[Data]):
    """A one-way layout that is ready to be tested: its complete rows, and how to test them."""

    response: Data
    groups: Labels
    restrictions: Restrictions
    arguments: Arguments
    notes: Notes
    """The analysis adds its own notes to those on the input."""
    by: Labels | None = None
    """The levels within which `pairwise` compares the groups."""

    @property
    def codes(self) -> Integers:
        """The group of each row: (N,)."""
        return self.groups.codes

    @property
    def settings(self) -> Settings:
        return self.arguments.settings

    @property
    def df(self) -> tuple[int, int]:
        """The degrees of freedom between and within the groups, K − 1 and N − K."""
        k = len(self.groups.levels)
        return k - 1, self.response.n - k

    @property
    def dropped(self) -> int:
        """The number of incomplete rows that were left out."""
        return self.response.size - self.response.n

    def choose_permutations(self) -> Arrangements:
        """Choose the permutations that the strata and clusters allow, and note which they are."""
        count, seed = self.arguments.permutations, self.arguments.seed
        if count:
            moves = self.restrictions.moves_for(self.codes)
            self.notes.extend(what_was_permuted(self.restrictions, moves, "groups"))
        arrangements = self.restrictions.for_groups(self.codes, count, seed)
        return stopping(arrangements, self.arguments.stop_after)

    @property
    def blocks(self) -> Integers | None:
        """The blocks within which the groups are compared, if there are any: (N,)."""
        return self.restrictions.blocks_for(self.codes)


def align_response(sample: OneWay[Response]) -> Response | None:
    """The response less its blocks' means, if that is wanted. The notes then say so."""
    return align_one_way(
        sample.response, sample.codes, sample.restrictions, sample.arguments, sample.notes
    )


def align_batch(sample: OneWay[Stack], kind: Literal["column", "data set"]) -> Stack:
    """`align_response` for each of a batch. The note calls one of them a `kind`."""
    stack, arguments = sample.response, sample.arguments
    if (blocks := sample.blocks) is None or arguments.align is False:
        return stack
    align = for_allocation(arguments.align, sample.codes, blocks)
    job = partial(aligned_stack, blocks=blocks, align=align, as_one=kind == "column")
    stack = look_at_stack(job, stack, sample.settings)
    if count := np.count_nonzero(stack.is_aligned):
        where = f" in {count} of {len(stack.sets)} {kind}s"
        sample.notes.add(alignment_note(sample.restrictions, sample.codes, where))
    return stack


def run_aligned(
    sample: OneWay[Response], table: Procedure, test: Callable[[Response], Outcome]
) -> tuple[Outcome, Response | None]:
    """The outcome of `test`, and the aligned response if it tested that.

    The dispersions are then still those of the response as it is, from `table`.
    """
    aligned = align_response(sample) if sample.arguments.permutations else None
    if aligned is None:
        return test(sample.response), None
    return with_null_of(run_test(table, sample.response, sample.settings), test(aligned)), aligned


def prepare(
    x: Any,
    groups: Any,
    arguments: Arguments,
    *,
    distance: bool,
    metric: str,
    strata: Any,
    clusters: Any,
    missing: str,
    by: Any = None,
    several: bool = False,
    two_samples: Literal["likely", "possible", "no"] = "possible",
    minds_units: bool = True,
) -> OneWay[Response]:
    """Read one response and its labels.

    With `several`, the groups may be the cells of several columns. `two_samples` says whether the
    caller may have meant `groups` as a second sample. An analysis that weighs the columns itself
    does not mind their units.
    """
    intake = ResponseIntake(x, distance, missing, arguments.settings, metric=metric)
    levels = None if by is None else intake.labels(by, "by", several=True)
    try:
        labels, restrictions, rows = read_layout(intake, groups, strata, clusters, several)
    except NotLabelsError as error:
        if error.argument == "groups" and not _holds_text(groups):
            raise ValueError(f"{error} {STACK_THE_SAMPLES}") from None
        raise
    response, on_the_input = intake.complete_response(rows), Notes(intake.notes)
    if minds_units:
        intake.check_units(response)
    only_two_arguments = strata is None and clusters is None and by is None
    if two_samples != "no" and only_two_arguments and not labels.declared:
        suspected = two_samples == "likely"
        on_the_input.extend(sample_as_labels(response, labels.codes, labels.levels, suspected))
    notes = Notes(last=on_the_input)
    return OneWay(response, labels, restrictions, arguments, notes, levels and levels.select(rows))


def prepare_batch(
    x: Any,
    groups: Any,
    arguments: Arguments,
    *,
    distance: bool,
    metric: str,
    strata: Any,
    clusters: Any,
    missing: str,
) -> OneWay[Stack]:
    """Read a batch of responses that share their labels."""
    intake = StackIntake(x, distance, missing, arguments.settings, metric)
    labels, restrictions, rows = read_layout(intake, groups, strata, clusters)
    stack, arguments = intake.complete_response(rows), replace(arguments, settings=intake.settings)
    return OneWay(stack, labels, restrictions, arguments, Notes(last=intake.notes))


def _holds_text(groups: Any) -> bool:
    if isinstance(groups, list | tuple):
        return any(isinstance(label, str) for label in groups)
    return getattr(getattr(groups, "dtype", None), "kind", "f") in "OUST"
