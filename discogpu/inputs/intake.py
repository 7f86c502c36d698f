"""The input layer that all analyses share: lengths, pandas indexes and missing values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import Settings
from discogpu.engine.distances.inspection import incomplete_rows, largest_value
from discogpu.engine.distances.response import Response
from discogpu.inputs.arguments import check_flag, check_missing
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.labels import Labels, read_labels
from discogpu.inputs.responses import (
    at_home,
    checked_distances,
    read_distances,
    read_points,
    warn_if_distances,
)
from discogpu.inputs.restrictions import Restrictions


class Intake:
    """Lines the inputs of one analysis up with its `n` rows, and notes what each one lacks.

    `missing` is None for an analysis that has no such argument, and cannot drop rows.
    """

    def __init__(self, n: int, missing: str | None, argument: str = "x", index: Any = None) -> None:
        self.n, self.argument = n, argument
        self.missing = missing
        self.index, self.index_owner = index, argument
        self.gaps: dict[str, Integers] = {}

    def aligned(self, x: Any, argument: str) -> Any:
        """A pandas object in the order of the first index seen. Other objects go by position."""
        index = pandas_index(x)
        if index is not None and self.index is None:
            self.index, self.index_owner = index, argument
        if index is None or index.equals(self.index):
            return x
        self.check_length(len(index), argument)
        if index.is_unique and self.index.is_unique:
            positions = index.get_indexer(self.index)
            if np.all(positions >= 0):
                return x.iloc[positions]
        raise ValueError(
            f"The pandas indexes of {self.index_owner} and {argument} do not hold the same keys, "
            "once each, so their rows cannot be aligned. To pair the rows by position, "
            f"pass {argument} as a NumPy array, with to_numpy()."
        )

    def check_length(self, length: int, argument: str) -> None:
        if length != self.n:
            raise ValueError(
                f"Lengths differ: {self.argument} has {self.n} rows and {argument} has {length}."
            )

    def labels(self, labels: Any, argument: str) -> Labels:
        found = read_labels(self.aligned(labels, argument), argument)
        self.check_length(len(found.codes), argument)
        self.note_gaps(np.flatnonzero(found.codes < 0), argument)
        return found

    def blocks(self, strata: Any, clusters: Any) -> list[Labels | None]:
        named = {"strata": strata, "clusters": clusters}
        return [None if x is None else self.labels(x, name) for name, x in named.items()]

    def note_gaps(self, rows: Integers, argument: str) -> None:
        if rows.size and self.missing != "drop":
            raise ValueError(
                f"{argument} has missing or infinite values (such as NaN or None) in "
                f"{rows.size} row(s), first in row {rows[0]}, counting from 0."
                + (" Pass missing='drop' to leave those rows out." if self.missing else "")
            )
        if rows.size:
            self.gaps[argument] = rows

    def complete_rows(self) -> Integers:
        rows = np.arange(self.n)
        if self.gaps:
            rows = np.delete(rows, np.concatenate(list(self.gaps.values())))
        if not rows.size:
            raise ValueError(
                f"No rows are left: each has a missing value in {' or '.join(self.gaps)}."
            )
        return rows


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
    ) -> None:
        missing = check_missing(missing)
        read = read_distances if check_flag(distance, "distance") else read_points
        self.response, self.settings = read(x, argument), settings
        condensed = self.response.array.ndim == 1
        super().__init__(self.response.n, missing, argument, None if condensed else pandas_index(x))
        if not distance:
            if math.isfinite(largest := at_home(largest_value, self.response, settings)):
                self.response = replace(self.response, largest=largest)
            else:
                self.note_gaps(at_home(incomplete_rows, self.response, settings), argument)
            if may_be_distances:
                warn_if_distances(self.response, argument, settings)

    def complete_response(self, rows: Integers) -> Response:
        response = self.response if len(rows) == self.n else self.response.select(rows)
        if response.distance:
            return checked_distances(response, self.argument, self.settings)
        return response


@dataclass(frozen=True)
class Sample:
    """The complete rows of a one-way layout."""

    response: Response
    groups: Labels
    restrictions: Restrictions
    dropped: int

    @property
    def df(self) -> tuple[int, int]:
        """Between and within the groups."""
        k = len(self.groups.levels)
        return k - 1, self.response.n - k


def read_sample(
    x: Any,
    groups: Any,
    settings: Settings,
    *,
    distance: bool = False,
    missing: str = "raise",
    strata: Any = None,
    clusters: Any = None,
) -> Sample:
    intake = ResponseIntake(x, distance, missing, settings)
    labels, restrictions, rows = read_layout(intake, groups, strata, clusters)
    return Sample(intake.complete_response(rows), labels, restrictions, intake.n - len(rows))


def read_layout(
    intake: Intake, groups: Any, strata: Any = None, clusters: Any = None
) -> tuple[Labels, Restrictions, Integers]:
    """The groups and restrictions of the complete rows, and which rows those are."""
    labels, blocks = intake.labels(groups, "groups"), intake.blocks(strata, clusters)
    rows = intake.complete_rows()
    if len(rows) < intake.n:
        labels = labels.select(rows)
    if len(labels.levels) < 2:
        raise ValueError(
            f"groups has only one group, {labels.levels[0]!r}. At least two groups are needed."
        )
    if len(labels.levels) == len(rows):
        raise ValueError(
            "Each of the groups has only one row, which leaves no degrees of freedom within "
            "groups. Is groups an identifier or a measurement, and not a label?"
        )
    return labels, Restrictions.of(blocks, rows), rows
