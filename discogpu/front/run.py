"""``discogpu run``."""

from __future__ import annotations

import sys
import unicodedata
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.front import output
from discogpu.front.files import read_array, read_columns
from discogpu.front.grid import tidy
from discogpu.inputs.foreign import is_missing
from discogpu.inputs.formula import Formula
from discogpu.inputs.model import read_model


def run(arguments: Namespace) -> int:
    """Analyse a table with a formula."""
    formula = Formula(unicodedata.normalize("NFC", arguments.formula))
    array = arguments.response or arguments.distances
    if formula.one_sided != bool(array):
        raise ValueError(
            "Give the response once: on the left of the formula, as in 'y ~ A', "
            "or by --response or --distances with a formula like '~ A'."
        )
    if arguments.pairwise == "" or (arguments.control and not arguments.pairwise):
        if len(formula.predictors) != 1:
            raise ValueError("Name the column whose groups to compare, as in --pairwise A.")
        arguments.pairwise = formula.predictors[0]
    _check_destinations([arguments.file, array], [arguments.output, arguments.plot])
    figure = arguments.plot and output.new_figure(arguments.plot)

    columns, responses = read_columns(arguments, formula)
    response = read_array(array) if array else None
    if formula.all_others:  # the column for --pairwise is not one of them
        if not responses:
            raise ValueError(f"{arguments.file} has no other numeric column to be the response.")
        response = np.column_stack([columns[name] for name in responses])
    text = formula.text[formula.text.index("~") :] if formula.all_others else formula.text
    common = {
        "index": arguments.index,
        "permutations": arguments.permutations,
        "distance": bool(arguments.distances),
        "strata": _blocks(arguments.strata, columns),
        "clusters": _blocks(arguments.clusters, columns),
    }
    with dg.options(backend=arguments.backend, memory=arguments.memory):
        model = dg.disco_model(
            text,
            columns,
            response=response,
            decomposition=arguments.decomposition,
            scheme=arguments.scheme,
            seed=arguments.seed,
            missing=arguments.missing,
            **common,
        )
        pairs = None
        if arguments.pairwise:
            pairs = _pairwise(arguments, text, columns, response, common | {"seed": model.seed})
    if formula.all_others:
        listed = ", ".join(responses[:12]) + (", ..." if len(responses) > 12 else "")
        note = f"The response has {len(responses)} column(s): {listed}."
        model = replace(model, formula=formula.text, notes=(*model.notes, note))

    suffix = Path(arguments.output or "").suffix[1:].lower()
    report = output.FORMATS.get(arguments.format or suffix, output.as_text)(model, pairs)
    if arguments.output:
        Path(arguments.output).write_text(report, encoding="utf-8")
    else:
        sys.stdout.write(report)
    if figure:
        output.draw(figure, model, pairs)
        figure.savefig(arguments.plot, dpi=120)
    return 0


def _blocks(names: str | None, columns: dict[str, Any]) -> Any:
    """The labels of one column, or of several that are joined as in ``site:plot``."""
    if not names:
        return None
    rows = zip(*(columns[name] for name in names.split(":")), strict=True)
    return [None if any(map(is_missing, row)) else row for row in rows]


def _check_destinations(inputs: list[str | None], outputs: list[str | None]) -> None:
    taken = {Path(name).resolve() for name in inputs if name}
    for path in (Path(name) for name in outputs if name):
        if path.resolve() in taken:
            raise ValueError(f"Writing to {path} would overwrite another file of this run.")
        if not path.parent.is_dir():
            raise ValueError(f"There is no folder {path.parent} to write {path.name} into.")
        taken.add(path.resolve())


def _pairwise(
    arguments: Namespace, text: str, columns: dict[str, Any], response: Any, common: dict[str, Any]
) -> dg.PairwiseResult:
    """Pairwise tests on the rows that the model used."""
    with warnings.catch_warnings(action="ignore"):  # the model has given them already
        model = read_model(
            text, columns, response, current(), distance=common["distance"], missing="drop"
        )
    used = np.arange(model.response.size) if model.response.rows is None else model.response.rows
    groups = np.full(model.response.size, None)
    groups[used] = [tidy(columns[arguments.pairwise][row]) or None for row in used]
    control = arguments.control and tidy(arguments.control)
    return dg.pairwise(
        model.given, groups, control=control, adjust=arguments.adjust, missing="drop", **common
    )
