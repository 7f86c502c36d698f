"""The file of ``--response`` or ``--distances``, with the metadata in the order of its samples."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from discogpu.backend.base import Floats
from discogpu.cli.reading.cells import Cells
from discogpu.cli.reading.distances import (
    column_of_distances,
    columns_of_pairs,
    from_matrix,
    from_pairs,
)
from discogpu.cli.reading.files import Files
from discogpu.cli.reading.grid import are_numbers, find_grid, without_a_header
from discogpu.cli.reading.samples import HEADER, Match, column_with, match_samples
from discogpu.diagnostics.patterns import sign_of_design
from discogpu.inputs.ids import left_out_note, positions
from discogpu.messages import InputWarning, listed, warn
from discogpu.models.roles import Role, Roles, assign_roles

MOTHUR = ["label", "Group", "numOtus"]


@dataclass(frozen=True)
class SecondFile:
    """A response, and the metadata's rows for it."""

    metadata: Cells
    response: Any
    roles: Roles = field(default_factory=lambda: Roles({}))
    """Those of its columns, other than distances."""
    id: str | None = None
    """The metadata's column by which the samples were matched."""
    notes: Sequence[str] = ()


def read_second_file(files: Files, metadata: Cells, named: Mapping[str, Role]) -> SecondFile:
    """`named` has the roles that the formula and the flags give."""
    flags = files.flags
    path = flags.response or flags.distances
    if (array := files.array(path)) is not None:
        if flags.id:
            raise ValueError(f"{path} has no ids for --id to match. Give a labelled CSV or TSV.")
        return SecondFile(metadata, array)
    sheets = files.sheets(path, flags.response_sheet)
    sheets = [s for s in sheets if s.delimiter or s.name != metadata.grid.sheet.name] or sheets
    cells = Cells(grid := find_grid(sheets, [], "--response-sheet"), flags.na)
    if flags.distances and (of_ids := columns_of_pairs(cells)):
        if any(are_numbers([n]) for at, n in enumerate(grid.names) if at not in of_ids):
            cells = Cells(without_a_header(sheets, grid), flags.na)
        return _pairs(metadata, cells, of_ids, flags)

    is_square = len(grid.names) == len(grid.numbers)  # and so has no room for a column of ids
    match = match_samples(metadata, cells, flags.id, not flags.distances or is_square)
    if match is None and are_numbers(grid.names) and len(grid.numbers) < len(metadata.grid.numbers):
        cells = Cells(without_a_header(sheets, grid), flags.na)
    del sheets
    if match is None:
        _check_positions(metadata, cells, has_header=cells.grid is grid)
    if flags.distances:
        return _distances(metadata, cells, match, flags)
    return _points(metadata, cells, match, named, flags)


def _check_positions(metadata: Cells, cells: Cells, has_header: bool) -> None:
    ours, theirs = metadata.grid, cells.grid
    if len(ours.numbers) != len(theirs.numbers):
        raise ValueError(
            f"{theirs.sheet.name} has no column of ids, and its {len(theirs.numbers)} rows cannot "
            f"be paired with the {len(ours.numbers)} of {ours.sheet.name}. Give both a column of "
            "ids."
        )
    first = "" if has_header else " Its first line was read as a sample, and not as a header."
    warn(
        InputWarning(
            f"{theirs.sheet.name} has no ids, so its rows were paired with those of "
            f"{ours.sheet.name} by position.{first} If their orders differ, the result is wrong. "
            "Give both a column of ids."
        )
    )


def _pairs(metadata: Cells, cells: Cells, of_ids: tuple[int, int], flags: Namespace) -> SecondFile:
    name = column_of_distances(cells, of_ids)
    ids, values = from_pairs(cells, of_ids, name, flags.decimal)
    ours = column_with(metadata, ids, flags.id, cells.grid.sheet.name)
    second = _matched(metadata, ours, cells, ids, pd.DataFrame(values, ids, ids, copy=False))
    return replace(second, notes=[f"The distances are those of {name!r}.", *second.notes])


def _distances(metadata: Cells, cells: Cells, match: Match | None, flags: Namespace) -> SecondFile:
    if match is None:
        numbers = [f"row {k + 1}" for k in range(len(cells.grid.numbers))]
        values = from_matrix(cells, None, numbers, flags.decimal)[1]
        return SecondFile(metadata, values, notes=["Samples were matched by position."])
    at = None if match.theirs == HEADER else match.theirs
    ids = cells.grid.names if at is None else cells.ids(at)
    names, values = from_matrix(cells, at, ids, flags.decimal)
    used = {*names, None if at is None else cells.grid.names[at]}
    others = [name for name in cells.grid.names if name not in used]
    roles, frame = (
        Roles(dict.fromkeys(others, "metadata")),
        pd.DataFrame(values, ids, names, copy=False),
    )
    return _matched(metadata, match.ours, cells, ids, frame, roles)


def _points(
    metadata: Cells, cells: Cells, match: Match | None, named: Mapping[str, Role], flags: Namespace
) -> SecondFile:
    grid = cells.grid
    if match is not None and match.theirs == HEADER:
        return _transposed(metadata, cells, match, named, flags)
    given = dict(named)
    if grid.names[:3] == MOTHUR:
        given.update(dict.fromkeys(MOTHUR, "metadata"))
    if match is not None:
        given[grid.names[match.theirs]] = "id"
    roles = assign_roles(cells, grid.names, given, True)
    shared = _leave_out_metadata(roles, metadata)
    values = response_of(cells, roles, flags)
    if match is None:
        second = SecondFile(metadata, values, roles, notes=["Samples were matched by position."])
    else:
        second = _matched(metadata, match.ours, cells, cells.ids(match.theirs), values, roles)
    theirs = {name: _as_numbers(cells.ids(grid.position(name))) for name in shared}
    warn(*_namesakes(theirs, second.metadata, shared))
    return second


def _transposed(
    metadata: Cells, cells: Cells, match: Match, named: Mapping[str, Role], flags: Namespace
) -> SecondFile:
    """A table with a column for each sample. Its first column may name its rows."""
    grid, given = cells.grid, dict(named)
    names = [str(k + 1) for k in range(len(grid.numbers))]
    if grid.names[0] not in metadata.ids(match.ours):
        names, given[grid.names[0]] = cells.ids(0), "id"
    samples = assign_roles(cells, grid.names, given, True)
    values = response_of(cells, samples, flags).T
    warn(
        *samples.warnings,
        InputWarning(
            "The ids of the metadata name the columns of the response, so it was transposed."
        ),
    )
    repeats = pd.Series(names).groupby(names).cumcount()
    names = [f"{name} ({k + 1})" if k else name for name, k in zip(names, repeats, strict=True)]
    roles = Roles(dict.fromkeys(names, "response"), fills_response=True)
    shared = _leave_out_metadata(roles, metadata)
    others = {name: role for name, role in samples.of.items() if role != "response"}
    roles.of |= {name: role for name, role in others.items() if name not in roles.of}
    kept = values[:, [name not in shared for name in names]] if shared else values
    second = _matched(metadata, match.ours, cells, samples.responses, kept, roles)
    theirs = {name: values[:, names.index(name)] for name in shared}
    warn(*_namesakes(theirs, second.metadata, shared))
    return second


def response_of(cells: Cells, roles: Roles, flags: Namespace) -> Floats:
    """The (rows, columns) of a table that have the role of the response."""
    require_a_response(cells, roles)
    values = cells.response(roles.responses, flags.decimal)
    if flags.missing == "raise":
        cells.refuse_gaps(roles.responses, values)
    return values


def require_a_response(cells: Cells, roles: Roles) -> None:
    if not roles.responses:
        warn(*roles.warnings)
        raise ValueError(f"{cells.grid.sheet.name} has no other numeric column to be the response.")


def _leave_out_metadata(roles: Roles, metadata: Cells) -> dict[str, int]:
    """Make metadata of the response's columns that the metadata has too, and say where it has them.

    If it has them all, the two files are one table, and they stay.
    """
    ours = {name.casefold(): at for at, name in enumerate(metadata.grid.names)}
    shared = {name: ours[name.casefold()] for name in roles.responses if name.casefold() in ours}
    if len(shared) == len(roles.responses):
        return {}
    roles.of.update(dict.fromkeys(shared, "metadata"))
    return shared


def _namesakes(
    theirs: Mapping[str, Floats], metadata: Cells, places: Mapping[str, int]
) -> Iterator[InputWarning]:
    """Warn of columns that were taken for the metadata's, and may be measurements after all."""
    differing, measured = [], []
    for name, values in theirs.items():
        ours = _as_numbers(metadata.ids(places[name]))
        if not np.allclose(values, ours, rtol=1e-3, equal_nan=True):
            differing.append(name)
        elif len(set(known := values[~np.isnan(values)])) > 1 and not sign_of_design(
            name, known, {}
        ):
            measured.append(name)
    for names, doubt in ((differing, ", but their values differ"), (measured, "")):
        if names:
            yield InputWarning(
                f"These columns are no part of the response, since {metadata.grid.sheet.name} has "
                f"them too{doubt}: {listed(names)}. If they are measurements to be tested, rename "
                "them in one of the files."
            )


def _as_numbers(cells: list[str]) -> Floats:
    return pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").to_numpy(float)


def _matched(
    metadata: Cells,
    at: int,
    cells: Cells,
    ids: list[str],
    response: Any,
    roles: Roles | None = None,
) -> SecondFile:
    """The response, with the metadata in the order of its `ids`, which that has in column `at`."""
    ours, name = metadata.grid, metadata.grid.names[at]
    by, advice = name or "row names", "Correct the ids, or remove that sample."
    known = pd.Index([text or None for text in metadata.ids(at)])
    rows = positions(
        pd.Index(ids), known, cells.grid.sheet.name, f"column {by!r} of {ours.sheet.name}", advice
    )
    notes = [f"Samples were matched by {by}.", *left_out_note(len(known) - len(rows))]
    return SecondFile(
        Cells(ours.rows(rows), metadata.na), response, roles or Roles({}), name, notes
    )
