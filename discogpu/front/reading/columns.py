"""From the files on a command line to the columns and the response of an analysis."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from discogpu.front.follow_ups import FLAGS
from discogpu.front.reading.cells import Cells
from discogpu.front.reading.grid import Grid, find_grid
from discogpu.front.reading.matrices import matched, read_matrix
from discogpu.front.reading.sheets import read_sheets
from discogpu.inputs.all_others import UNNAMED, describe, listed
from discogpu.inputs.formula import Formula
from discogpu.inputs.ids import left_out_note
from discogpu.inputs.warn import warn


@dataclass(frozen=True)
class Inputs:
    columns: dict[str, Any]
    response: Any
    """None if the formula's left side names it."""
    notes: list[str]
    names: list[str] | None
    """Of the response's columns."""


def read_inputs(arguments: Namespace, formula: Formula) -> Inputs:
    try:
        return _read(arguments, formula)
    finally:
        pa.default_memory_pool().release_unused()


def _read(arguments: Namespace, formula: Formula) -> Inputs:
    grid, blocks = _table(arguments, formula)
    response, notes = None, []
    if path := arguments.response or arguments.distances:
        response, count = read_matrix(path, arguments), len(grid.numbers)
        if not isinstance(response, np.ndarray):
            grid, response, name = matched(grid, response, arguments.id)
            notes = [
                f"Samples were matched by {name or 'row names'}.",
                *left_out_note(count - len(response)),
            ]
        elif arguments.id:
            raise ValueError(f"{path} has no ids for --id to match. Give a labelled CSV or TSV.")

    cells, responses = Cells(grid, arguments.na), formula.responses
    if formula.all_others:
        responses = _all_others(
            cells, {*formula.predictors, *formula.excluded, *blocks, arguments.id}
        )
    covariates = [name for name in _covariates(cells, formula) if name not in responses]
    mark = arguments.decimal or cells.decimal_mark([*responses, *covariates])
    values, numbers = (cells.numbers(names, mark, covariates) for names in (responses, covariates))
    columns: dict[str, Any] = dict(zip(covariates, numbers.T, strict=True))
    if formula.all_others:
        response, notes = values, describe(responses, values)
    else:
        columns |= dict(zip(responses, values.T, strict=True))
    for name in [*formula.predictors, *blocks]:
        if name not in columns:
            columns[name] = cells.labels(name)
    if arguments.missing == "raise":
        gappy = {
            responses[k]: values[:, k] for k in np.flatnonzero(np.isnan(values.sum(axis=0)))[:1]
        }
        _refuse_gaps(grid, gappy | columns)
    return Inputs(
        columns, response, notes, responses if formula.plain_response and responses else None
    )


def _table(arguments: Namespace, formula: Formula) -> tuple[Grid, list[str]]:
    """The table, and the columns that flags name as labels."""
    sheets = read_sheets(arguments.file, arguments.sheet, arguments.encoding, arguments.delimiter)
    seen = {
        cell
        for sheet in sheets
        for _, row in sheet.top[:20]
        for cell in row
        if isinstance(cell, str)
    }
    formula.check_left(seen)
    blocks: list[str] = []
    for flag in ("strata", "clusters", "by", *FLAGS):  # each becomes a list
        given = getattr(arguments, flag) or ""
        names = [given] if given in seen - {""} else re.findall(r"[^:,\s](?:[^:,]*[^:,\s])?", given)
        names = [
            name if name in seen else re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", name)
            for name in names
        ]
        setattr(arguments, flag, names)
        blocks += names
    named = [*formula.responses, *formula.predictors, *formula.excluded, *blocks, arguments.id]
    return find_grid(sheets, list(dict.fromkeys(filter(None, named)))), blocks


def _all_others(cells: Cells, used: set[str]) -> list[str]:
    grid = cells.grid
    others = [name for name in grid.names if name not in used and not UNNAMED.fullmatch(name)]
    responses = cells.numeric([name for name in others if name not in grid.sheet.categorical])
    if not responses:
        raise ValueError(f"{grid.sheet.name} has no other numeric column to be the response.")
    if skipped := sorted(set(others) - set(responses), key=grid.position):
        warn(
            f"These columns are not numeric and were left out: {listed(list(map(repr, skipped)))}."
        )
    return responses


def _covariates(cells: Cells, formula: Formula) -> list[str]:
    """The predictors that hold numbers, and that neither the formula nor the file calls labels."""
    labels = formula.declared_factors | (formula.bare_predictors & cells.grid.sheet.categorical)
    found = []
    for name in cells.numeric([name for name in formula.predictors if name not in labels]):
        if name in formula.bare_predictors and cells.stored_as_text(name):
            ids = cells.ids(cells.grid.position(name))
            if 2 * len(set(ids)) <= len(ids):
                warn(
                    f"Column {name!r} is stored as text, so it was read as labels. Write "
                    f"C(`{name}`) to say so, or I(`{name}`) for a covariate."
                )
                continue
            warn(
                f"Column {name!r} is stored as text, but has so many values that it was read as "
                f"numbers. Write I(`{name}`) to say so, or C(`{name}`) for a factor."
            )
        found.append(name)
    return found


def _refuse_gaps(grid: Grid, columns: dict[str, Any]) -> None:
    for name, column in columns.items():
        gaps = np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
        if (rows := np.flatnonzero(gaps)).size:
            raise ValueError(
                f"Column {name!r} has {rows.size} missing value(s), first in "
                f"{grid.place(rows[0])}. Give --missing drop to leave those rows out."
            )
