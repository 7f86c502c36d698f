"""``discogpu run``."""

from __future__ import annotations

import io
import sys
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import discogpu as dg
from discogpu.cli import figure, output
from discogpu.cli.destinations import check_destinations
from discogpu.cli.follow_ups import FLAGS, FollowUps
from discogpu.inputs.arguments import check_arguments
from discogpu.models.disco_model import analyse_model
from discogpu.models.formula import Formula
from discogpu.models.reading import read_model
from discogpu.pvalues.multiplicity import check_adjust

ALIGN = {"auto": "auto", "yes": True, "no": False}


def run(arguments: Namespace) -> int:
    """Analyse a table with a formula."""
    formula = Formula(unicodedata.normalize("NFC", arguments.formula))
    _complete(arguments, formula)
    sources = [name for name in (arguments.file, arguments.response, arguments.distances) if name]
    check_destinations(sources, arguments.output, arguments.plot)
    suffix = Path(arguments.output or "").suffix[1:].lower()
    form = arguments.format or {"htm": "html"}.get(suffix, suffix)
    form = form if form in output.FORMATS else "text"
    shows_figure = form == "html" and find_spec("matplotlib") is not None
    page = figure.new(arguments.plot or ".png") if arguments.plot or shows_figure else None

    with dg.options(backend=arguments.backend, device=arguments.device, memory=arguments.memory):
        with _overheard() as said:
            report, ordination = _analyse(arguments, formula, drawn=page is not None)
        files = tuple(Path(name).name for name in sources)
        report = replace(report, warnings=tuple(dict.fromkeys(said)), files=files)
        if shows_figure:
            figure.draw(page, report, ordination)
            figure.save(page, png := io.BytesIO(), min(150, arguments.dpi))
            report = replace(report, png=png.getvalue())
        if arguments.output:
            Path(arguments.output).write_text(output.FORMATS[form](report), encoding="utf-8")
        else:
            sys.stdout.write(output.FORMATS[form](report))
        if arguments.plot:
            if not shows_figure:
                figure.draw(page, report, ordination)
            figure.save(page, arguments.plot, arguments.dpi)
    return 0


@contextmanager
def _overheard() -> Iterator[list[str]]:
    """The package's warnings, which are still shown as they come."""
    said, show = list[str](), warnings.showwarning

    def both(message: Warning | str, *where: Any, **more: Any) -> None:
        if isinstance(message, dg.DiscoWarning):
            said.append(str(message))
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = both
        yield said


def _analyse(arguments: Namespace, formula: Formula, drawn: bool) -> tuple[output.Report, Any]:
    """The results, and a function that draws their ordination if they are to be `drawn`."""
    from discogpu.cli.reading.columns import read_inputs  # which imports pyarrow

    inputs = read_inputs(arguments, formula)
    checked = check_arguments(
        arguments.index,
        arguments.permutations,
        arguments.seed,
        arguments.stop_after,
        None,
        arguments.align,
    )
    distance, metric = bool(arguments.distances), arguments.metric
    model = read_model(
        formula.right_text if formula.all_others else formula.text,
        inputs.columns,
        inputs.response,
        checked.settings,
        distance=distance,
        metric=metric,
        missing=arguments.missing,
        strata=arguments.strata or None,
        clusters=arguments.clusters or None,
    )
    table = analyse_model(model, formula.text, arguments.decomposition, arguments.scheme, checked)
    table = replace(table, notes=(*table.notes, *inputs.notes))
    if not (drawn or any(getattr(arguments, flag) for flag in FLAGS)):
        return output.Report(table), None

    follow_ups = FollowUps(arguments, model, inputs.columns, table.seed, inputs.names)
    colouring = _colouring(arguments, formula, inputs.columns)
    groups = follow_ups.groups(colouring) if colouring else ["all"] * model.response.size
    ordination = partial(
        dg.plot.ordination, model.given, groups,
        index=arguments.index, distance=distance, metric=metric, missing="drop",
    )  # fmt: skip
    return output.Report(table, follow_ups.results()), ordination


def _complete(arguments: Namespace, formula: Formula) -> None:
    """Check what the flags say together, and fill in the columns that they leave to the formula."""
    if formula.one_sided != bool(arguments.response or arguments.distances):
        raise ValueError(
            "Give the response once: on the left of the formula, as in 'y ~ A', "
            "or by --response or --distances with a formula like '~ A'."
        )
    arguments.align = ALIGN[arguments.align]
    if (arguments.control or arguments.by) and arguments.pairwise is None:
        arguments.pairwise = ""
    if arguments.pairwise is not None:  # before the model has taken its time
        check_adjust(arguments.adjust, ("holm", "bh"))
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
