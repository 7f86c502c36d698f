"""From the files on a command line to the columns and arrays of an analysis."""

from __future__ import annotations

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from discogpu.front.cells import Cells
from discogpu.front.grid import Grid, find_grid
from discogpu.front.sheets import read_sheets
from discogpu.inputs.formula import Formula
from discogpu.inputs.warn import warn


def read_columns(arguments: Namespace, formula: Formula) -> tuple[dict[str, Any], list[str]]:
    """The columns that the analysis uses, and which of them are the response."""
    blocks = [name for b in (arguments.strata, arguments.clusters) if b for name in b.split(":")]
    blocks += [arguments.pairwise] if arguments.pairwise else []
    wanted = list(dict.fromkeys([*formula.responses, *formula.predictors, *blocks]))
    sheets = read_sheets(
        Path(arguments.file), arguments.sheet, arguments.encoding, arguments.delimiter
    )
    cells = Cells(grid := find_grid(sheets, wanted), arguments.na)

    responses = formula.responses
    if formula.all_others:
        # A column with no name holds row numbers, as R and pandas write them.
        unnamed = re.compile(r"|Unnamed: \d+|__index_level_\d+__")
        others = [name for name in grid.names if name not in wanted and not unnamed.fullmatch(name)]
        responses = [name for name in others if cells.numeric_share(name) > 0.5]
        if skipped := [name for name in others if name not in responses]:
            warn(
                f"These columns are not numeric and were left out: {', '.join(map(repr, skipped))}."
            )
    covariates = [
        name
        for name in formula.predictors
        if name not in formula.declared_factors and cells.numeric_share(name) > 0.5
    ]
    mark = arguments.decimal or cells.decimal_mark([*responses, *covariates])
    columns: dict[str, Any] = {
        name: cells.numbers(name, mark, name in covariates) for name in [*responses, *covariates]
    }
    columns |= {name: cells.labels(name) for name in wanted if name not in columns}

    for name in responses if formula.all_others else ():
        if np.all(np.diff(columns[name]) == 1):
            warn(f"Column {name!r} only counts the rows, but '.' makes it part of the response.")
    if arguments.missing == "raise":
        _refuse_gaps(grid, columns)
    return columns, responses


def _refuse_gaps(grid: Grid, columns: dict[str, Any]) -> None:
    for name, column in columns.items():
        gaps = [v is None for v in column] if isinstance(column, list) else ~np.isfinite(column)
        if (rows := np.flatnonzero(gaps)).size:
            raise ValueError(
                f"Column {name!r} has {rows.size} missing value(s), first in "
                f"{grid.place(rows[0])}. Give --missing drop to leave those rows out."
            )


def read_array(path: str) -> Any:
    """A ``.npy`` file, mapped and not loaded, and never unpickled."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is not a .npy file of plain numbers, and pickles are not read ({error})."
        ) from None
