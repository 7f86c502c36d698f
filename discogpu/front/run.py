"""``discogpu run``."""

from __future__ import annotations

import sys
import unicodedata
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.front import figure, output
from discogpu.front.destinations import check_destinations
from discogpu.inputs.foreign import is_missing
from discogpu.inputs.formula import Formula
from discogpu.inputs.model import Model, read_model


def run(arguments: Namespace) -> int:
    """Analyse a table with a formula."""
    from discogpu.front.reading.columns import read_inputs  # which imports pyarrow

    formula = Formula(unicodedata.normalize("NFC", arguments.formula))
    _complete(arguments, formula)
    sources = [arguments.file, arguments.response, arguments.distances]
    check_destinations(sources, arguments.output, arguments.plot)
    page = arguments.plot and figure.new(arguments.plot)

    inputs = read_inputs(arguments, formula)
    text = formula.right_text if formula.all_others else formula.text
    of_points = {"distance": bool(arguments.distances), "metric": arguments.metric}
    common = of_points | {
        "permutations": arguments.permutations,
        "strata": _blocks(arguments.strata, inputs.columns),
        "clusters": _blocks(arguments.clusters, inputs.columns),
    }
    with dg.options(backend=arguments.backend, memory=arguments.memory):
        model = dg.disco_model(
            text,
            inputs.columns,
            response=inputs.response,
            decomposition=arguments.decomposition,
            scheme=arguments.scheme,
            index=arguments.index,
            seed=arguments.seed,
            missing=arguments.missing,
            stop_after=arguments.stop_after,
            **common,
        )
        report = output.Report(
            replace(model, formula=formula.text, notes=(*model.notes, *inputs.notes))
        )
        if arguments.pairwise or arguments.dispersion or page:
            with warnings.catch_warnings(action="ignore"):  # the model has given them already
                read = read_model(
                    text, inputs.columns, inputs.response, current(), missing="drop", **of_points
                )
            common |= {"seed": model.seed, "missing": "drop"}
            report = _with_follow_ups(report, arguments, read, inputs.columns, common)

        suffix = Path(arguments.output or "").suffix[1:].lower()
        written = output.FORMATS.get(arguments.format or suffix, output.as_text)(report)
        if arguments.output:
            Path(arguments.output).write_text(written, encoding="utf-8")
        else:
            sys.stdout.write(written)
        if page:
            names = _colouring(arguments, formula, inputs.columns)
            groups = (
                _groups(read, inputs.columns, names[0]) if names else ["all"] * read.response.size
            )
            keywords: dict[str, Any] = of_points | {"index": arguments.index, "missing": "drop"}
            figure.draw(page, report, partial(dg.plot.ordination, read.given, groups, **keywords))
            figure.save(page, arguments.plot, arguments.dpi)
    return 0


def _complete(arguments: Namespace, formula: Formula) -> None:
    """Check what the flags say together, and fill in the columns that they leave to the formula."""
    if formula.one_sided != bool(arguments.response or arguments.distances):
        raise ValueError(
            "Give the response once: on the left of the formula, as in 'y ~ A', "
            "or by --response or --distances with a formula like '~ A'."
        )
    if arguments.control and not arguments.pairwise:
        arguments.pairwise = ""
    for flag in ("pairwise", "dispersion"):
        if getattr(arguments, flag) == "":
            if len(formula.predictors) != 1:
                raise ValueError(f"Name the column whose groups to compare, as in --{flag} A.")
            setattr(arguments, flag, formula.predictors[0])


def _blocks(names: str | None, columns: dict[str, Any]) -> Any:
    """The labels of one column, or of several that are joined as in ``site:plot``."""
    if not names:
        return None
    rows = zip(
        *(columns[n] for n in ([names] if names in columns else names.split(":"))), strict=True
    )
    return [None if any(map(is_missing, row)) else row for row in rows]


def _with_follow_ups(
    report: output.Report,
    arguments: Namespace,
    model: Model,
    columns: dict[str, Any],
    common: dict[str, Any],
) -> output.Report:
    from discogpu.front.reading.blocks import tidy

    if arguments.pairwise:
        pairs = dg.pairwise(
            model.given,
            _groups(model, columns, arguments.pairwise),
            control=arguments.control and list(map(tidy, arguments.control)),
            adjust=arguments.adjust,
            index=arguments.index,
            stop_after=arguments.stop_after,
            **common,
        )
        report = replace(report, pairs=pairs)
    if arguments.dispersion:
        groups = _groups(model, columns, arguments.dispersion)
        spread = dg.dispersion_test(model.given, groups, centre=arguments.centre, **common)
        report = replace(report, spread=spread)
    return report


def _groups(model: Model, columns: dict[str, Any], name: str) -> Any:
    """The labels of the rows that the model used, and None for the others."""
    from discogpu.front.reading.blocks import tidy

    used = np.arange(model.response.size) if model.response.rows is None else model.response.rows
    groups = np.full(model.response.size, None)
    column = columns[name][used]
    groups[used] = [None if is_missing(cell) else tidy(cell) for cell in column]
    return groups


def _colouring(arguments: Namespace, formula: Formula, columns: dict[str, Any]) -> list[str]:
    """The column by which to colour the ordination: one that is compared, or the first factor."""
    factors = [name for name in formula.predictors if columns[name].dtype == object]
    return [name for name in (arguments.pairwise, arguments.dispersion, *factors) if name][:1]
