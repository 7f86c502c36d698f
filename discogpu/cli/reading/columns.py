"""From the files on a command line to the columns and the response of an analysis."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from discogpu.cli.follow_ups import FLAGS
from discogpu.cli.reading.blocks import Sheet
from discogpu.cli.reading.cells import Cells
from discogpu.cli.reading.content import read_array
from discogpu.cli.reading.grid import Grid, find_grid
from discogpu.cli.reading.samples import HEADER, best_match
from discogpu.cli.reading.sheets import read_sheets
from discogpu.diagnostics.columns import UNNAMED, response_columns
from discogpu.inputs.ids import left_out_note, positions
from discogpu.inputs.labels import read_labels
from discogpu.messages import InputWarning, Notes, listed, warn
from discogpu.models.formula import Formula


@dataclass(frozen=True)
class Inputs:
    """What the files of one run hold."""

    columns: dict[str, Any]
    response: Any
    """The response from a second file, or None if the formula's left side names it."""
    notes: list[str]
    names: list[str] | None
    """The names of the response's columns, if it has them."""


def read_inputs(arguments: Namespace, formula: Formula) -> Inputs:
    try:
        return _read(arguments, formula)
    finally:
        pa.default_memory_pool().release_unused()


def _read(arguments: Namespace, formula: Formula) -> Inputs:
    sheets = _sheets(arguments.file, arguments.sheet, arguments)
    blocks = _named_by_flags(arguments, formula, sheets)
    named = [*formula.responses, *formula.predictors, *formula.excluded, *blocks, arguments.id]
    cells = Cells(find_grid(sheets, list(dict.fromkeys(filter(None, named)))), arguments.na)
    del sheets
    used = {*formula.predictors, *formula.excluded, *blocks, arguments.id}
    response, names, notes = None, formula.responses, list[str]()
    if arguments.response or arguments.distances:
        cells, response, names, notes = _second_file(arguments, cells, used)
    responses = _all_others(cells, used) if formula.all_others else formula.responses
    covariates = [name for name in _covariates(cells, formula) if name not in responses]
    mark = arguments.decimal or cells.decimal_mark([*responses, *covariates])
    values = cells.numbers(responses, mark)
    numbers = cells.numbers(covariates, mark, predictors=True)
    columns: dict[str, Any] = dict(zip(covariates, numbers.T, strict=True))
    for name in dict.fromkeys([*formula.predictors, *blocks]):
        if name not in columns and name not in responses:
            columns[name] = cells.labels(
                name, name in formula.declared_factors or name not in formula.predictors
            )
    if arguments.missing == "raise":
        _refuse_gaps(cells.grid, _first_gappy(responses, values) | columns)
    factors = {
        n: read_labels(v, n).codes
        for n, v in columns.items()
        if n in formula.predictors and v.dtype == object
    }
    if formula.all_others:
        response, names = values, responses
    else:
        columns |= dict(zip(responses, values.T, strict=True))
    if names and response is not None and not arguments.distances:
        notes += Notes(response_columns(names, np.asarray(response), factors, formula.all_others))
    return Inputs(columns, response, notes, names if names and formula.plain_response else None)


def _sheets(path: str, sheet: str | None, arguments: Namespace) -> list[Sheet]:
    return read_sheets(path, sheet, arguments.encoding, arguments.delimiter, arguments.max_size)


def _named_by_flags(arguments: Namespace, formula: Formula, sheets: list[Sheet]) -> list[str]:
    """The columns that flags name as labels. Each such flag becomes a list of them."""
    rows = (row for sheet in sheets for _, row in sheet.top[:20])
    seen, blocks = {cell for row in rows for cell in row if isinstance(cell, str)}, list[str]()
    formula.check_left(seen)
    for flag in ("strata", "clusters", "by", *FLAGS):
        given = getattr(arguments, flag) or ""
        names = [given] if given in seen - {""} else re.findall(r"[^:,\s](?:[^:,]*[^:,\s])?", given)
        names = [n if n in seen else re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", n) for n in names]
        setattr(arguments, flag, names)
        blocks += names
    return blocks


def _second_file(
    arguments: Namespace, metadata: Cells, used: set[str]
) -> tuple[Cells, Any, list[str], list[str]]:
    """The metadata in the order of the samples, their response, its columns' names, and notes."""
    path = arguments.response or arguments.distances
    if (array := read_array(path)) is not None:
        if arguments.id:
            raise ValueError(f"{path} has no ids for --id to match. Give a labelled CSV or TSV.")
        return metadata, array, [], []
    sheets = _sheets(path, arguments.response_sheet, arguments)
    sheets = [s for s in sheets if s.delimiter or s.name != metadata.grid.sheet.name] or sheets
    cells = Cells(find_grid(sheets, [], "--response-sheet"), arguments.na)
    grid, ours = cells.grid, metadata.grid
    if (match := best_match(metadata, cells, arguments.id, not arguments.distances)) is None:
        raise ValueError(
            f"No column of {ours.sheet.name} holds the samples' ids, such as "
            f"{grid.blocks[0].row(0)[0]!r} in {grid.sheet.name}. Both need a column of ids."
        )
    at, turned = max(0, match.theirs), match.theirs == HEADER
    labelled = not (turned and grid.names[0] in metadata.ids(match.ours))
    ids = cells.ids(at) if labelled else [str(k + 1) for k in range(len(grid.numbers))]
    if arguments.distances:
        names = [
            name for name in grid.names if name != grid.names[at] and not UNNAMED.fullmatch(name)
        ]
        text = _left_out(cells, names) if len(names) > len(ids) else []
        names = [name for name in names if name in ids or name not in text]
        if len(names) != len(ids):
            raise ValueError(
                f"{grid.sheet.name} has {len(ids)} rows and {len(names)} columns of distances. It "
                "must be square, with the samples' ids in its first row and in a column."
            )
    else:
        mothur = ("label", "numOtus") if grid.names[:3] == ["label", "Group", "numOtus"] else ()
        of_ids = [grid.names[at]] if labelled else []
        names = _all_others(cells, {*used, *mothur, *of_ids})
    values = cells.numbers(names, arguments.decimal or cells.decimal_mark(names))
    if arguments.response and arguments.missing == "raise":
        _refuse_gaps(grid, _first_gappy(names, values))
    if turned:
        warn(
            InputWarning(
                "The ids of the metadata name the columns of the response, so it was transposed."
            )
        )
        ids, names, values = names, ids, values.T
    by = ours.names[match.ours] or "row names"
    metadata_ids = pd.Index([text or None for text in metadata.ids(match.ours)])
    advice = "Correct the ids, or remove that sample."
    rows = positions(
        pd.Index(ids), metadata_ids, grid.sheet.name, f"column {by!r} of {ours.sheet.name}", advice
    )
    notes = [f"Samples were matched by {by}.", *left_out_note(len(metadata_ids) - len(rows))]
    response = pd.DataFrame(values, ids, names, copy=False) if arguments.distances else values
    return Cells(ours.rows(rows), arguments.na), response, names, notes


def _left_out(cells: Cells, names: list[str]) -> list[str]:
    """The columns among these that are not numeric, of which it warns."""
    numeric = set(
        cells.numeric([name for name in names if name not in cells.grid.sheet.categorical])
    )
    if numeric and (text := [name for name in names if name not in numeric]):
        warn(
            InputWarning(
                f"These columns are not numeric and were left out: {listed(list(map(repr, text)))}."
            )
        )
    return [name for name in names if name not in numeric]


def _all_others(cells: Cells, used: set[str]) -> list[str]:
    others = [name for name in cells.grid.names if name not in used and not UNNAMED.fullmatch(name)]
    text = set(_left_out(cells, others))
    if len(text) == len(others):
        raise ValueError(f"{cells.grid.sheet.name} has no other numeric column to be the response.")
    return [name for name in others if name not in text]


def _first_gappy(names: list[str], values: Any) -> dict[str, Any]:
    return {names[k]: values[:, k] for k in np.flatnonzero(np.isnan(values.sum(axis=0)))[:1]}


def _covariates(cells: Cells, formula: Formula) -> list[str]:
    """The predictors that hold numbers, and that neither the formula nor the file calls labels."""
    labels = formula.declared_factors | (formula.bare_predictors & cells.grid.sheet.categorical)
    covariates = []
    for name in cells.numeric([name for name in formula.predictors if name not in labels]):
        if name in formula.bare_predictors and cells.stored_as_text(name):
            ids = cells.ids(cells.grid.position(name))
            if 2 * len(set(ids)) <= len(ids):
                warn(
                    InputWarning(
                        f"Column {name!r} is stored as text, so it was read as labels. Write "
                        f"C(`{name}`) to say so, or I(`{name}`) for a covariate."
                    )
                )
                continue
            warn(
                InputWarning(
                    f"Column {name!r} is stored as text, but has so many values that it was read "
                    f"as numbers. Write I(`{name}`) to say so, or C(`{name}`) for a factor."
                )
            )
        covariates.append(name)
    return covariates


def _refuse_gaps(grid: Grid, columns: dict[str, Any]) -> None:
    for name, column in columns.items():
        gaps = np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
        if (rows := np.flatnonzero(gaps)).size:
            raise ValueError(
                f"Column {name!r} has {rows.size} missing value(s), first in "
                f"{grid.place(rows[0])}. Give --missing drop to leave those rows out."
            )
