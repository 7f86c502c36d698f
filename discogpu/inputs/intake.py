"""The input layer that all analyses share: lengths, pandas indexes and missing values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.response import distances_as_points, similarities_as_distances
from discogpu.diagnostics.scales import mixed_units
from discogpu.engine.data.response import Response
from discogpu.engine.data.standardising import standardised
from discogpu.engine.distances.inspection import (
    blank_parts,
    incomplete_rows,
)
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import run_at_home
from discogpu.inputs.arguments import check_flag, check_missing
from discogpu.inputs.foreign import on_host, pandas_index
from discogpu.inputs.ids import (
    column_names,
    ids_of,
    is_distance_matrix,
    left_out_note,
    only_counts,
    positions,
)
from discogpu.inputs.labels import Labels, NotLabelsError, cells_of, columns_of, read_labels
from discogpu.inputs.responses import (
    check_metric,
    checked_distances,
    largest_of,
    read_distances,
    read_points,
    undefined,
    undefined_row,
)
from discogpu.messages import InputWarning, Notes, option, warn


class Intake:
    """Lines the inputs of one analysis up with its `n` rows, and notes what each one lacks.

    `missing` is None for an analysis that has no such argument, and cannot drop rows.
    """

    def __init__(self, n: int, missing: str | None, argument: str = "x", index: Any = None) -> None:
        self.n, self.argument = n, argument
        self.missing = missing
        self.index, self.index_owner = index, argument
        self.gaps: dict[str, Integers] = {}
        """The incomplete rows of each argument, in any of its columns."""
        self.left_out = 0
        """Rows of metadata whose samples are absent."""
        self._notes = Notes()
        self.reordered: list[str] = []
        self.by_position = [argument] if index is None else []
        """The inputs that have no ids."""

    def aligned(self, x: Any, argument: str) -> Any:
        """A pandas object in the order of the first index seen. Other objects go by position."""
        index = pandas_index(x := on_host(x))
        if index is not None and self.index is None:
            self.index, self.index_owner = index, argument
        if index is None:
            self.by_position.append(argument)
        if index is None or index.equals(self.index):
            return x
        if only_counts(self.index) and index.dtype.kind in "iu":
            self.check_length(len(index), argument)
        self.left_out = max(self.left_out, len(index) - self.n)
        rows = positions(self.index, index, self.index_owner, argument)
        if np.any(np.diff(rows) < 0):
            self.reordered.append(argument)
        return x.iloc[rows]

    def row_name(self, row: int) -> str:
        named = self.index is not None and not only_counts(self.index)
        return f"row {row}, counting from 0" + (f" ({self.index[row]})" if named else "")

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *left_out_note(self.left_out)]

    def check_length(self, length: int, argument: str) -> None:
        if length != self.n:
            raise NotLabelsError(
                f"Lengths differ: {self.argument} has {self.n} rows and {argument} has {length}.",
                argument,
            )

    def labels(self, labels: Any, argument: str, several: bool = False) -> Labels:
        """Read a label for each row. With `several`, columns give one for each combination."""
        if several and (columns := columns_of(labels, self.n)):
            return cells_of([self.labels(column, argument) for column in columns])
        if isinstance(labels, list | tuple) and columns_of(labels, self.n):
            raise ValueError(
                f"{argument} must hold one label for each row, and holds {len(labels)} columns. "
                f"For their cells, give pandas.MultiIndex.from_arrays({argument}). For several "
                "factors, use disco_model."
            )
        coded = read_labels(self.aligned(labels, argument), argument)
        if len(coded.codes) < self.n and _are_sizes(coded, self.n):
            raise ValueError(
                f"Lengths differ: {argument} needs a label for each of {self.n} rows. If these are "
                "the groups' sizes, as R's energy takes them, give "
                f"np.repeat(range({len(coded.codes)}), sizes)."
            )
        a_few = len(coded.codes) < min(5, self.n)
        if several and a_few and all(isinstance(level, str) for level in coded.levels):
            raise ValueError(
                f"Lengths differ: {argument} needs a label for each of {self.n} rows. If these are "
                f"names of columns, give the columns, as in {argument}=data[{list(coded.levels)}]."
            )
        self.check_length(len(coded.codes), argument)
        self.note_gaps(np.flatnonzero(coded.codes < 0), argument)
        cells = (level for level in coded.levels if isinstance(level, tuple))
        if partial := next((cell for cell in cells if any(part is None for part in cell)), None):
            self._notes.add(
                InputWarning(
                    f"In {argument}, the label {partial!r} holds None, and was kept as a label. If "
                    "that means missing, give None for the whole label, and otherwise use text."
                )
            )
        return coded

    def blocks(self, strata: Any, clusters: Any) -> list[Labels | None]:
        named = {"strata": strata, "clusters": clusters}
        return [None if x is None else self.labels(x, name, True) for name, x in named.items()]

    def note_gaps(self, rows: Integers, argument: str) -> None:
        if rows.size and self.missing != "drop":
            remedy = f" Pass {option('missing', 'drop')} to leave those rows out."
            raise ValueError(
                f"{argument} has missing or infinite values (such as NaN or None) in {rows.size} "
                f"row(s), first in {self.row_name(rows[0])}.{remedy if self.missing else ''}"
            )
        if rows.size:
            self.gaps[argument] = np.union1d(self.gaps.get(argument, rows), rows)

    def complete_rows(self) -> Integers:
        if self.reordered and self.by_position:
            moved, stayed = self.reordered[0], self.by_position[0]
            self.reordered = []  # so that it is said once
            self._notes.add(
                InputWarning(
                    f"{moved} was put into the order of {self.index_owner} by its ids, but "
                    f"{stayed} has none and was left as it is. If {stayed} is in the order of "
                    f"{moved}, the result is wrong. Give it ids too, as a Series or DataFrame."
                )
            )
        rows = np.arange(self.n)
        if self.gaps:
            rows = np.delete(rows, np.concatenate(list(self.gaps.values())))
        if not rows.size:
            raise ValueError(
                f"No rows are left: each has a missing value in {' or '.join(self.gaps)}."
            )
        return rows


def _are_sizes(labels: Labels, n: int) -> bool:
    """Whether the labels are counts that add up to n."""
    sizes: Any = labels.levels
    if np.any(labels.codes < 0) or not all(type(k) in (int, float) and k > 0 for k in sizes):
        return False
    return sum(sizes[code] for code in labels.codes) == n


class ResponseIntake(Intake):
    """An intake whose rows are those of a response."""

    def __init__(
        self,
        x: Any,
        distance: bool,
        missing: str,
        settings: Settings,
        argument: str = "x",
        may_be_distances: bool = True,
        metric: str = "euclidean",
    ) -> None:
        missing = check_missing(missing)
        distance = check_flag(distance, "distance") or is_distance_matrix(x)
        if distance and not may_be_distances:
            raise TypeError(f"{argument} must be points here, and is a matrix of distances.")
        metric = check_metric(metric, distance)
        self.response = (read_distances if distance else read_points)(x, argument)
        self.given, self.settings, ids = x, settings, ids_of(x)
        if self.response.array.ndim == 1 and not is_distance_matrix(x):
            ids = None  # those of a Series of condensed distances name pairs
        super().__init__(self.response.n, missing, argument, ids)
        if distance:
            triangle, absent = run_at_home(blank_parts, self.response, settings)
            self.response = replace(self.response, triangle=triangle)
            self.note_gaps(absent, argument)
            return
        if may_be_distances:
            warn(*distances_as_points(self.response, argument, settings))
        self.standardises = metric == "seuclidean"
        self.response = replace(self.response, metric="euclidean" if self.standardises else metric)
        if math.isfinite(largest := largest_of(self.response, settings)):
            self.response = replace(self.response, largest=largest)
        else:
            self.note_gaps(run_at_home(incomplete_rows, self.response, settings), argument)

    def complete_response(self, rows: Integers) -> Response:
        response = self.response if len(rows) == self.n else self.response.select(rows)
        if response.distance:
            response = checked_distances(response, self.argument, self.settings)
            self._notes.extend(similarities_as_distances(response, self.argument, self.settings))
            return response
        if self.standardises:
            return run_at_home(standardised, response, self.settings)
        if response.metric == "euclidean":
            return response
        if fault := run_at_home(undefined_row, response, self.settings):
            raise undefined(response.metric, self.argument, fault[0], self.row_name(rows[fault[1]]))
        return response

    def check_units(self, response: Response, names: Sequence[object] = ()) -> None:
        """Warn if the units of the `complete_response` decide its distances."""
        if not response.distance:
            warn(*mixed_units(response, names or column_names(self.given, response.p)))


def read_layout(
    intake: Intake, groups: Any, strata: Any = None, clusters: Any = None, several: bool = False
) -> tuple[Labels, Restrictions, Integers]:
    """The groups and restrictions of the complete rows, and which rows those are."""
    labels, blocks = intake.labels(groups, "groups", several), intake.blocks(strata, clusters)
    rows = intake.complete_rows()
    if len(rows) < intake.n:
        labels = labels.select(rows)
    if len(labels.levels) < 2:
        raise ValueError(
            f"groups has only one group, {labels.levels[0]!r}. At least two groups are needed."
        )
    if len(labels.levels) == len(rows):
        raise NotLabelsError(
            "Each of the groups has only one row, which leaves no degrees of freedom within "
            "groups. Is groups an identifier or a measurement, and not a label?"
        )
    return labels, restrictions_of(blocks, rows), rows


def restrictions_of(blocks: Sequence[Labels | None], rows: Integers) -> Restrictions:
    """The restrictions that the strata and the clusters, in that order, put on those rows."""
    return Restrictions(
        *(None if labels is None else labels.select(rows).codes for labels in blocks)
    )
