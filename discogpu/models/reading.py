"""A formula and its data, read through the shared input layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import Backend, Integers
from discogpu.backend.choose import home_of, is_device_array
from discogpu.backend.settings import Settings
from discogpu.diagnostics.columns import codes_as_covariate, doubtful_responses, ids_as_covariate
from discogpu.engine.codes import crossed, number_by_appearance
from discogpu.engine.data.response import Response
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.inputs.foreign import is_gpu_frame, pandas_index
from discogpu.inputs.intake import Intake, ResponseIntake, restrictions_of
from discogpu.inputs.labels import Labels, read_labels
from discogpu.inputs.responses import read_points
from discogpu.messages import Notes, listed, warn
from discogpu.models.forgotten_units import UnitSearch
from discogpu.models.formula import Formula, Term, factors_of
from discogpu.models.roles import Roles, assign_roles, roles_by_name, warn_of_responses
from discogpu.models.tables import Columns, host_numbers, is_factor


@dataclass(frozen=True)
class Model:
    """The complete rows of a model."""

    response: Response
    terms: list[Term]
    restrictions: Restrictions
    given: Any
    """The response as it came, with all its rows."""
    notes: list[str]
    names: Sequence[str] = ()
    """The names of the response's columns, if they are plain columns of a table."""

    @property
    def dropped(self) -> int:
        return self.response.size - self.response.n


def read_model(
    formula: str,
    data: Any,
    response: Any,
    settings: Settings,
    *,
    distance: bool = False,
    missing: str = "raise",
    strata: Any = None,
    clusters: Any = None,
    metric: str = "euclidean",
    roles: Roles | None = None,
    is_tested: bool = True,
) -> Model:
    """Read the formula's columns and the response, and keep the rows that are complete in all.

    The reader of a file has given its columns their `roles`, and gives what ``.`` stands for as the
    `response`. A model that `is_tested` is also checked for mixed units and for related rows.
    """
    table = Columns(data)
    parsed, notes = Formula(formula, table.names), Notes()
    if roles is None and parsed.one_sided == (response is None):
        raise ValueError(
            "Give the response once: on the left of the formula, as in 'y ~ A', "
            "or as response= with a one-sided formula, as in '~ A'."
        )
    named = [name for given in (strata, clusters) for name in table.parts(given)]
    argument = "response"
    if roles is None:
        given = roles_by_name(parsed, named)
        roles = assign_roles(table, table.names, given, parsed.all_others)
    notes.extend(roles.warnings)
    if response is None:
        if distance:
            raise ValueError("distance=True needs the distances as response=.")
        response, argument = _left_side(parsed, table, _response_names(parsed, table, roles))
    intake = ResponseIntake(response, distance, missing, settings, argument, metric=metric)
    if argument == "response" and (by := table.match(intake.index)):
        notes.add(f"Samples were matched by {by}.")
    columns = {name: _predictor(table[name], name, intake) for name in parsed.predictors}
    blocks = [
        _blocks(strata, "strata", table, intake),
        _blocks(clusters, "clusters", table, intake),
    ]
    rows = intake.complete_rows()
    _refuse_countless_cells(parsed, columns, rows)
    terms = _terms(parsed, columns, rows)
    for term in terms:  # a transform such as log can make gaps of its own
        entries = term.matrix.tocoo()
        gaps = np.unique(entries.row[~np.isfinite(entries.data)])
        intake.note_gaps(rows[gaps], f"the term {term.name}")
    if len(intake.complete_rows()) < len(rows):
        rows = intake.complete_rows()
        terms = _terms(parsed, columns, rows)

    for name in sorted({name for term in terms for name in term.covariates} & set(columns)):
        values = columns[name][rows]
        variables = (codes for term in terms for codes in term.variables.values())
        as_ids = list(ids_as_covariate(name, values, variables)) if clusters is None else []
        warn(*(as_ids or codes_as_covariate(name, values)))
    restrictions = restrictions_of(blocks, rows)
    complete = intake.complete_response(rows)
    names = roles.responses if roles.fills_response else parsed.responses
    names = names if parsed.plain_response and len(names) == complete.p else []
    faults = {}
    if roles.fills_response:
        notes.add(f"The response has {len(roles.responses)} column(s): {listed(roles.responses)}.")
        faults = _doubtful(names, complete, terms, restrictions.clusters)
        notes.extend(warn_of_responses(faults, parsed))
    if is_tested and not faults:  # an id in the response would seem to have a unit of its own
        intake.check_units(complete, names)
    if is_tested:
        unused = _unused_labels(table, roles, intake, rows)
        if found := UnitSearch(complete, terms, restrictions, settings).find(unused):
            notes.add(found)
    notes.extend(roles.left_out())
    return Model(complete, terms, restrictions, response, [*notes, *intake.notes], names)


def _doubtful(
    names: list[str], response: Response, terms: list[Term], clusters: Integers | None
) -> dict[str, str]:
    """The `doubtful_responses`, if the response is on the host and each column has a name."""
    if not names or not isinstance(response.array, np.ndarray):
        return {}
    factors = factors_of(terms)
    return doubtful_responses(names, response.array, response.row_numbers, factors, clusters)


def _unused_labels(
    table: Columns, roles: Roles, intake: Intake, rows: Integers
) -> dict[str, Labels]:
    """The labels of those rows in each unused column. One that does not line up is passed over."""
    unused, spare = {}, Intake(intake.n, "drop", index=intake.index)
    for name in roles.possible_units:
        with suppress(ValueError, TypeError):
            labels = read_labels(spare.aligned(table[name], name), name)
            spare.check_length(len(labels.codes), name)
            unused[name] = Labels(labels.codes[rows], labels.levels)
    return unused


def _response_names(formula: Formula, table: Columns, roles: Roles) -> list[str]:
    formula.check_left(table.names)
    for name in formula.excluded:
        table[name]  # which must exist
    names = roles.responses if formula.all_others else formula.responses
    if not names:
        raise ValueError(f"The formula {formula.text!r} leaves no numeric column as the response.")
    # A change from a baseline may have that baseline as a covariate.
    if (both := set(names) & set(formula.predictors)) and (
        formula.plain_response or both == set(names)
    ):
        raise ValueError(f"{both.pop()!r} is on both sides of the formula {formula.text!r}.")
    return names


def _left_side(formula: Formula, table: Columns, names: list[str]) -> tuple[Any, str]:
    """The response, and what to call it in an error."""
    import pandas as pd

    if len(names) == 1 and formula.plain_response:
        return table[names[0]], f"the response {names[0]!r}"

    first = table[names[0]]
    if formula.plain_response and is_gpu_frame(table.data):
        return table.data[names], "the response"
    homes = [home_of(table[name]) for name in names if is_device_array(table[name])]
    if formula.plain_response and homes and all(homes[0].holds(table[name]) for name in names):
        return _side_by_side({name: table[name] for name in names}, homes[0]), "the response"

    intake = Intake(len(first), "drop", f"column {names[0]!r}", pandas_index(first))
    columns = {}
    for name in names:
        column = intake.aligned(table[name], f"column {name!r}")
        columns[name] = host_numbers(column, f"the response {name!r}").astype(np.float64)
        intake.check_length(len(columns[name]), f"column {name!r}")
    if formula.plain_response:
        values = np.column_stack(list(columns.values()))
        labels = names if len(names) == values.shape[1] else None
    else:
        values, labels = formula.response(columns), None
    if homes and intake.index is None:  # formulaic has evaluated the left side on the host
        with homes[0].active():
            return homes[0].upload(values), "the response"
    if intake.index is None:
        return values, "the response"
    return pd.DataFrame(values, index=intake.index, columns=labels, copy=False), "the response"


def _side_by_side(columns: dict[str, Any], home: Backend) -> Any:
    """Columns of one device as one array there."""
    first = next(iter(columns))
    intake, parts = Intake(columns[first].shape[0], None, f"column {first!r}"), []
    with home.active():
        for name, column in columns.items():
            points = read_points(column, f"the response {name!r}")
            intake.check_length(points.n, f"column {name!r}")
            parts.append(home.floats(points.array))
        return home.xp.concat(parts, axis=1)


def _blocks(given: Any, argument: str, table: Columns, intake: Intake) -> Labels | None:
    """Strata or clusters, from labels, or names of columns in a list or as ``site:plot``."""
    if not table.parts(given):
        return None if given is None else intake.labels(given, argument, several=True)
    cells = crossed(
        *(intake.labels(table[name], argument).codes + 1 for name in table.parts(given))
    )
    return Labels(cells, tuple(range(cells.max() + 1)))


def _predictor(column: Any, name: str, intake: Intake) -> Any:
    argument = f"column {name!r}"
    cells = isinstance(column, list) and any(isinstance(label, tuple) for label in column)
    if cells or is_factor(column):
        return intake.labels(column, argument)
    values = host_numbers(intake.aligned(column, argument), argument)
    if values.ndim != 1:
        raise ValueError(f"{argument} must hold one value for each row, and has {values.shape}.")
    intake.check_length(len(values), argument)
    intake.note_gaps(np.flatnonzero(~np.isfinite(values)), argument)
    exact = values.dtype.kind == "f" or np.abs(values.astype(np.float64)).max() < 2**53
    return values.astype(np.float64) if exact else values  # so that I(x**2) cannot wrap around


def _refuse_countless_cells(formula: Formula, columns: dict[str, Any], rows: Integers) -> None:
    """An interaction with nearly a cell for each row leaves nothing to test.

    With over 5,000 possible cells, finding that out from its columns would take minutes.
    """
    for term, names in reversed(formula.crossings.items()):
        codes = [
            column.select(rows).codes
            if isinstance(column, Labels)
            else number_by_appearance(column[rows])[0]
            for name in names
            if isinstance(column := columns[name], Labels) or name in formula.declared_factors
        ]
        possible = math.prod(int(column.max()) + 1 for column in codes)
        if possible > 5000 and (cells := crossed(*codes).max() + 1) > 0.9 * len(rows):
            raise ValueError(
                f"The term {term} has {cells} cells for {len(rows)} rows, which leaves next to no "
                "residual degrees of freedom. Leave out the highest interactions, or join the "
                "factors with + in place of *."
            )


def _terms(formula: Formula, columns: dict[str, Any], rows: Integers) -> list[Term]:
    import pandas as pd

    def complete(column: Any) -> Any:
        if not isinstance(column, Labels):
            return column[rows]
        labels = column.select(rows)
        names = [str(level) for level in labels.levels]
        if len(set(names)) < len(names):  # such as 1 and "1"
            names = [f"{name} ({code})" for code, name in enumerate(names)]
        return pd.Categorical.from_codes(labels.codes, names)

    return formula.terms({name: complete(column) for name, column in columns.items()})
