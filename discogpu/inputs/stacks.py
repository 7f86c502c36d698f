"""A batch of data sets with one design, read through the shared input layer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.choose import choose, home_of, settle
from discogpu.backend.settings import Settings
from discogpu.diagnostics.response import similarities_as_distances
from discogpu.engine.data.stack import Stack, stack_extremes, stack_gaps, stack_ranges
from discogpu.engine.distances.inspection import DistanceFacts
from discogpu.engine.distances.metrics import OF_COUNTS, OF_SHARES
from discogpu.engine.session import Session, Value, run, run_at_home
from discogpu.inputs.arguments import check_flag, check_missing
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.ids import ids_of, is_anndata, is_distance_matrix, only_counts, positions
from discogpu.inputs.intake import Intake
from discogpu.inputs.responses import (
    check_metric,
    checked_distances,
    read_distances,
    refuse_faults,
    undefined,
)
from discogpu.inputs.values import read_numbers


def read_stack(x: Any, argument: str) -> Stack:
    """The (B, N) or (B, N, p) numbers of any container as a stack."""
    array = read_numbers(x, argument)
    if array.ndim not in (2, 3) or 0 in array.shape:
        raise ValueError(
            f"{argument} must have shape (B, N, p) or (B, N), with no empty axis, "
            f"and has {tuple(array.shape)}."
        )
    return Stack(array, array.shape[1], np.arange(array.shape[0]))


def on_its_device(stack: Stack, settings: Settings) -> tuple[Stack, Settings]:
    """The stack sent in one piece if there is room, so that its checks and tests share one upload.

    The settings have the budget that is then left.
    """
    home, target = home_of(stack.array), choose(stack.array, settings)
    if settings.is_spread or target.holds(stack.array) or not target.has_float64:
        return stack, settings
    size = target.bytes_of(stack.array)
    if 4 * size > (settings.memory or target.free_memory() // 2):
        return stack, settings
    settings = replace(settings, memory=settings.memory and settings.memory - size)
    return replace(stack, array=settle(stack.array, home, target)), settings


def look_at_stack(
    job: Callable[[Session, Stack], Value], stack: Stack, settings: Settings
) -> Value:
    """Run a check on the device that will do the work, unless that is an executor's."""
    if settings.is_spread or not choose(stack.array, settings).has_float64:
        return run_at_home(job, stack, settings)
    return run(lambda s: job(s, stack), stack.array, replace(settings, kernels=False))


def note_stack_gaps(stack: Stack, argument: str, intake: Intake, settings: Settings) -> None:
    sets, rows = look_at_stack(stack_gaps, stack, settings)
    if sets.size:
        intake.note_gaps(rows, f"{argument} (in {sets.size} data set(s), first {sets[0]})")


class StackIntake(Intake):
    """An intake whose rows are those of each data set in a batch."""

    def __init__(
        self, x: Any, distance: bool, missing: str, settings: Settings, metric: str
    ) -> None:
        x, distance, ids = _with_shared_ids(x, check_flag(distance, "distance"))
        stack = replace(read_stack(x, "x"), metric=check_metric(metric, distance))
        stack, self.settings = on_its_device(stack, settings)
        self.stack = _as_matrices(stack) if distance else stack
        super().__init__(self.stack.size, check_missing(missing), "each data set of x", ids)
        if not distance:
            note_stack_gaps(stack, "x", self, self.settings)

    def complete_response(self, rows: Integers) -> Stack:
        """The stack with only those rows, once its distances or its metric have been checked."""
        stack = replace(self.stack, rows=rows if len(rows) < self.n else None)
        if not stack.p:
            stack = replace(stack, largest=tuple(_checked_largest(stack, self.settings)))
            self._notes.extend(similarities_as_distances(stack.response(0), "x[0]", self.settings))
        refuse_undefined(stack, "x", self, self.settings)
        return stack.to_be_tested


def _with_shared_ids(x: Any, distance: bool) -> tuple[Any, bool, Any]:
    """The batch with its samples in one order, whether it holds distances, and the samples' ids."""
    if isinstance(x, list | tuple) and x and all(_names_its_rows(each) for each in x):
        distance, ids = distance or is_distance_matrix(x[0]), ids_of(x[0])
        x = [_in_order(each, ids, distance, f"x[{b}]") for b, each in enumerate(x)]
        if distance and len({each.ndim for each in x}) > 1:
            from scipy.spatial.distance import squareform

            x = [squareform(each) if each.ndim == 1 else each for each in x]
        return x, distance, ids
    if distance:
        return x, True, None
    if is_anndata(x):
        return x, False, x.var_names
    return x, False, None if pandas_index(x) is None else x.columns


def _as_matrices(stack: Stack) -> Stack:
    """The same numbers as square or condensed distances, whose largest are not yet known."""
    with (home := home_of(stack.array)).active():
        array = stack.array if stack.array.ndim == 3 else home.dense(stack.array)
        array = array[:, :, 0] if array.shape[2:] == (1,) else array
        size = read_distances(array[0:1, ...][0, ...], "x[0]").size
    return replace(stack, array=array, size=size, largest=(0.0,) * len(stack.sets))


def refuse_undefined(stack: Stack, argument: str, intake: Intake, settings: Settings) -> None:
    """Name the first row for which the stack's metric is undefined."""
    for fault, rows in undefined_rows(stack, settings).items():
        if (sets := np.flatnonzero(rows < stack.n)).size:
            row = int(rows[sets[0]])
            name = intake.row_name(row if stack.rows is None else stack.rows[row])
            raise undefined(stack.metric, f"data set {sets[0]} of {argument}", fault, name)


def undefined_rows(stack: Stack, settings: Settings) -> dict[str, Integers]:
    """For each fault that the metric minds, each data set's first row that has it, or N: (B,)."""
    minded = {"negative": stack.metric in OF_COUNTS, "zeros": stack.metric in OF_SHARES}
    if not any(minded.values()):
        return {}
    first_faulty = dict(zip(minded, look_at_stack(stack_ranges, stack, settings).T, strict=True))
    return {fault: rows for fault, rows in first_faulty.items() if minded[fault]}


def _names_its_rows(x: Any) -> bool:
    return (ids := ids_of(x)) is not None and not only_counts(ids)


def _in_order(x: Any, keys: Any, distance: bool, argument: str) -> Any:
    """One labelled data set as an array, with the samples of the first in their order."""
    ids = ids_of(x)
    array = read_distances(x, argument).array if distance else read_numbers(x, argument)
    if ids.equals(keys):
        return array
    Intake(len(keys), None, "x[0]").check_length(len(ids), argument)
    rows = positions(keys, ids, "x[0]", argument)
    if is_distance_matrix(x):
        return x.filter(keys.tolist()).data
    return array[np.ix_(rows, rows)] if distance else array[rows]


def _checked_largest(stack: Stack, settings: Settings) -> Iterator[float]:
    """The largest entry of each distance matrix, or an error that names a fault."""
    for b, extremes in enumerate(look_at_stack(stack_extremes, stack, settings)):
        if np.all(np.isfinite(extremes)):
            refuse_faults(DistanceFacts(0, 0, *extremes), stack.array.dtype, f"x[{b}]")
            yield float(extremes[1])
        else:
            yield checked_distances(stack.response(b), f"x[{b}]", settings).largest
