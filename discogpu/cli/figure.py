"""The figure of ``--plot``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

import discogpu as dg
from discogpu.cli.output import Report

FIGURES: dict[str, Callable[..., Any]] = {
    "omnibus": dg.plot.aspects,
    "effect_size": dg.plot.effect_size,
    "by_column": dg.plot.columns,
    "pairwise": dg.plot.pairwise_matrix,
    "dispersion": dg.plot.spreads,
}


def new(path: str) -> Any:
    """An empty figure that can be saved there. Asking early spares a long run a late failure."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib. Install it, or the extra `plot`.") from None
    figure = Figure(layout="constrained")
    if path.rpartition(".")[2].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} must end in a picture's suffix: .png, .pdf or .svg.")
    return figure


def draw(figure: Any, report: Report, ordination: Callable[..., Any]) -> None:
    """Draw a panel for each result of the report into the figure."""
    model, first = report.model, next(iter(report.model.terms.values()))
    panels = [ordination] if model.total else []
    panels.append(partial(dg.plot.components, model))
    if len(model.terms) == 1 and first.permutations and model.total:
        panels.append(partial(dg.plot.null_distribution, first))
    panels += [partial(FIGURES[name], result) for name, result in report.follow_ups.items()]
    lay_out(figure, panels)


def lay_out(figure: Any, panels: list[Callable[..., Any]]) -> None:
    """Give each panel a subfigure, so that one's long labels take no room from the others."""
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = -(-len(panels) // columns)
    figure.set_size_inches(5.2 * columns, 4.2 * rows)
    for panel, part in zip(
        panels, figure.subfigures(rows, columns, squeeze=False).flat, strict=False
    ):
        panel(ax=part.subplots())


def save(figure: Any, path: str | BinaryIO, dpi: int) -> None:
    from matplotlib import rc_context

    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(path, dpi=dpi)
