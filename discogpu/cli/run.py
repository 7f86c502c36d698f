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
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import discogpu as dg
from discogpu.cli import figure, output
from discogpu.cli.destinations import check_destinations
from discogpu.cli.follow_ups import FLAGS, FollowUps
from discogpu.cli.overview import overview
from discogpu.cli.report import Record, Report, command_of, options_of
from discogpu.inputs.arguments import check_arguments
from discogpu.models.disco_model import analyse_model
from discogpu.models.formula import Formula
from discogpu.models.reading import read_model
from discogpu.pvalues.multiplicity import check_adjust

ALIGN = {"auto": "auto", "yes": True, "no": False}


def run(arguments: Namespace) -> int:
    """Analyse a table with a formula."""
    formula = Formula(unicodedata.normalize("NFC", arguments.formula))
    options = options_of(arguments)  # as given, before they are completed
    _complete(arguments, formula)
    sources = [name for name in (arguments.file, arguments.response, arguments.distances) if name]
    check_destinations(sources, arguments.output, arguments.plot)
    suffix = Path(arguments.output or "").suffix[1:].lower()
    form = arguments.format or {"htm": "html"}.get(suffix, suffix)
    form = form if form in output.FORMATS else "text"
    shows_figure = form == "html" and find_spec("matplotlib") is not None
    page = figure.new(arguments.plot or ".png") if arguments.plot or shows_figure else None

    with dg.options(backend=arguments.backend, device=arguments.device, memory=arguments.memory):
        report, follow_ups = _analyse(arguments, formula, options | {"format": form})
        if shows_figure:
            caption = _draw(page, report, follow_ups, formula)
            figure.save(page, png := io.BytesIO(), min(150, arguments.dpi))
            report = replace(report, figure=(png.getvalue(), caption))
        text = output.FORMATS[form](report)
        if arguments.output:
            Path(arguments.output).write_text(text, encoding="utf-8", errors="backslashreplace")
        else:
            sys.stdout.write(text)
        if arguments.plot:
            if not shows_figure:
                caption = _draw(page, report, follow_ups, formula)
            figure.save(
                page, arguments.plot, arguments.dpi, "" if arguments.no_caption else caption
            )
    return 0


@contextmanager
def _overheard() -> Iterator[list[str]]:
    """The package's warnings, which are still shown as they come, but each only once."""
    said, show = list[str](), warnings.showwarning

    def both(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in said:
            show(message, *where, **more)
            if isinstance(message, dg.DiscoWarning):
                said.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = both
        yield said


def _analyse(
    flags: Namespace, formula: Formula, options: dict[str, Any]
) -> tuple[Report, FollowUps]:
    from discogpu.cli.reading.columns import read_inputs  # which imports pyarrow
    from discogpu.cli.reading.files import Files, name_of

    files = Files(flags, hashes=options["format"] in ("html", "json"))
    with _overheard() as said:
        inputs = read_inputs(files, formula)
        checked = check_arguments(
            flags.index, flags.permutations, flags.seed, flags.stop_after, None, flags.align
        )
        model = read_model(
            formula.text, inputs.columns, inputs.response, checked.settings,
            distance=bool(flags.distances), metric=flags.metric, missing=flags.missing,
            strata=flags.strata or None, clusters=flags.clusters or None, roles=inputs.roles,
        )  # fmt: skip
        table = analyse_model(model, formula.text, flags.decomposition, flags.scheme, checked)
        table = replace(table, notes=(*table.notes, *inputs.notes))
        follow_ups = FollowUps(flags, model, inputs.columns, table.seed)
        results = follow_ups.results()
    record = Record(
        command_of(flags, table.seed),
        options | {"seed": table.seed},
        [{"name": name_of(path), "sha256": digest} for path, digest in files.digests.items()],
        inputs.roles.of,
        said,
    )
    return Report(table, results, record, follow_ups.sizes), follow_ups


def _draw(page: Any, report: Report, follow_ups: FollowUps, formula: Formula) -> str:
    """Draw the report's figure, and return its caption."""
    panels = list(figure.panels_of(report, overview(follow_ups, formula)))
    return figure.draw(page, panels, f"DISCO analysis by {', '.join(report.model.terms)}.")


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
