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

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.front import figure, output
from discogpu.front.destinations import check_destinations
from discogpu.front.follow_ups import FLAGS, FollowUps
from discogpu.inputs.formula import Formula
from discogpu.inputs.model import read_model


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
    common: dict[str, Any] = of_points | {
        "permutations": arguments.permutations,
        "strata": arguments.strata or None,
        "clusters": arguments.clusters or None,
    }
    with dg.options(backend=arguments.backend, device=arguments.device, memory=arguments.memory):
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
        if page or any(getattr(arguments, flag) for flag in FLAGS):
            with warnings.catch_warnings(action="ignore"):  # the model has given them already
                del common["permutations"]
                read = read_model(
                    text, inputs.columns, inputs.response, current(), missing="drop", **common
                )
            more = FollowUps(arguments, read, inputs.columns, model.seed, inputs.names)
            report = replace(report, follow_ups=more.results())
        suffix = Path(arguments.output or "").suffix[1:].lower()
        written = output.FORMATS.get(arguments.format or suffix, output.as_text)(report)
        if arguments.output:
            Path(arguments.output).write_text(written, encoding="utf-8")
        else:
            sys.stdout.write(written)
        if page:
            names = _colouring(arguments, formula, inputs.columns)
            groups = more.groups(names) if names else ["all"] * read.response.size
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
    if (arguments.control or arguments.by) and arguments.pairwise is None:
        arguments.pairwise = ""
    for flag in FLAGS:
        if getattr(arguments, flag) == "":
            left = [name for name in formula.predictors if name != arguments.by]
            if len(left) != 1:
                raise ValueError(
                    f"Name the column whose groups to compare, as in --{flag.replace('_', '-')} A."
                )
            setattr(arguments, flag, left[0])


def _colouring(arguments: Namespace, formula: Formula, columns: dict[str, Any]) -> list[str]:
    """The column by which to colour the ordination: one that is compared, or the first factor."""
    factors = [name for name in formula.predictors if columns[name].dtype == object]
    return next(filter(None, (getattr(arguments, flag) for flag in FLAGS)), factors[:1])
