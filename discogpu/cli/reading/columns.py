"""From the files on a command line to the columns and the response of an analysis."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from discogpu.cli.follow_ups import FLAGS
from discogpu.cli.reading.blocks import Sheet
from discogpu.cli.reading.cells import Cells
from discogpu.cli.reading.files import Files
from discogpu.cli.reading.grid import find_grid
from discogpu.cli.reading.second_file import read_second_file, require_a_response
from discogpu.messages import InputWarning, warn
from discogpu.models.formula import Formula
from discogpu.models.roles import Role, Roles, assign_roles, roles_by_name


@dataclass(frozen=True)
class Inputs:
    """What the files of one run hold."""

    columns: dict[str, Any]
    response: Any
    """What ``.`` or a second file gives, or None if the formula's left side names it."""
    roles: Roles
    """Those of the columns of both files."""
    notes: Sequence[str] = ()


def read_inputs(files: Files, formula: Formula) -> Inputs:
    try:
        return _read(files, files.flags, formula)
    finally:
        pa.default_memory_pool().release_unused()


def _read(files: Files, flags: Namespace, formula: Formula) -> Inputs:
    sheets = files.sheets(flags.file, flags.sheet)
    labels = _named_by_flags(flags, formula, sheets)
    named: dict[str, Role] = dict.fromkeys(labels, "term")
    named |= roles_by_name(formula, [*flags.strata, *flags.clusters])
    if flags.id:
        named.setdefault(flags.id, "id")
    wanted = [*formula.responses, *formula.predictors, *named]
    cells = Cells(find_grid(sheets, list(dict.fromkeys(wanted))), flags.na)
    del sheets
    if not formula.one_sided:
        roles = assign_roles(cells, cells.grid.names, named, formula.all_others)
        require_a_response(cells, roles)
        responses = roles.responses if formula.all_others else formula.responses
        values, columns = _values(cells, flags, formula, responses, labels, roles)
        if formula.all_others:
            return Inputs(columns, values, roles)
        return Inputs(columns | dict(zip(responses, values.T, strict=True)), None, roles)

    second = read_second_file(files, cells, named)
    if second.id is not None:
        named.setdefault(second.id, "id")
    ours = assign_roles(second.metadata, cells.grid.names, named, False)
    only_ours = {name: role for name, role in ours.of.items() if name not in second.roles.of}
    roles = replace(
        second.roles, of=second.roles.of | only_ours, possible_units=ours.possible_units
    )
    columns = _values(second.metadata, flags, formula, [], labels, roles)[1]
    return Inputs(columns, second.response, roles, second.notes)


def _values(
    cells: Cells,
    flags: Namespace,
    formula: Formula,
    responses: list[str],
    labels: list[str],
    roles: Roles,
) -> tuple[Any, dict[str, Any]]:
    """The (rows, columns) of the `responses`, and the other columns that the model may need."""
    covariates = [name for name in _covariates(cells, formula) if name not in responses]
    mark = flags.decimal or cells.decimal_mark([*responses, *covariates])
    values = cells.numbers(responses, mark)
    numbers = cells.numbers(covariates, mark, predictors=True)
    columns: dict[str, Any] = dict(zip(covariates, numbers.T, strict=True))
    for name in dict.fromkeys([*formula.predictors, *labels]):
        if name not in columns and name not in responses:
            declared = name in formula.declared_factors or name not in formula.predictors
            columns[name] = cells.labels(name, declared)
    if flags.missing == "raise":
        cells.refuse_gaps(responses, values)
        for name, column in columns.items():
            gaps = np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
            cells.refuse_gaps_in(name, gaps)
    return values, {name: cells.categories(name) for name in roles.possible_units} | columns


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


def _covariates(cells: Cells, formula: Formula) -> list[str]:
    """The predictors that hold numbers, and that neither the formula nor the file calls labels."""
    labels = formula.declared_factors | (formula.bare_predictors & cells.grid.sheet.categorical)
    covariates = []
    for name in cells.with_numbers([name for name in formula.predictors if name not in labels]):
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
