"""The figure of ``--plot`` and of a page: lettered panels, and a caption."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from string import ascii_uppercase
from typing import Any, BinaryIO

import discogpu as dg
from discogpu.cli.report import Report
from discogpu.plot.effects import MOST_GROUPS
from discogpu.plot.pairs import what_is_drawn

WIDTH, HEIGHT = 5.0, 3.9
"""Those of a panel, in inches. Two side by side can be read at the width of a journal's page."""


@dataclass(frozen=True)
class Panel:
    """A part of a figure, which is drawn by ``draw(ax=ax)``."""

    draw: Callable[..., Any]
    caption: str
    is_wide: bool = False
    """Whether it needs a row to itself."""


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


def panels_of(report: Report, overview: Panel) -> Iterator[Panel]:
    """A panel for each result of the report."""
    model, first = report.model, next(iter(report.model.terms.values()))
    if model.total:
        yield overview
    yield Panel(
        partial(dg.plot.components, model),
        "Each term's share of the total dispersion (R²), with its p-value.",
    )
    if len(model.terms) == 1 and first.permutations and model.total:
        yield Panel(
            partial(dg.plot.null_distribution, first),
            "The F-ratio that chance alone gives (bars), and the one that was observed (line).",
        )
    yield from sorted(map(_of_a_follow_up, report.follow_ups.values()), key=attrgetter("is_wide"))


def _of_a_follow_up(result: Any) -> Panel:
    if isinstance(result, dg.OmnibusResult):
        return Panel(
            partial(dg.plot.aspects, result),
            "The strength of each kind of difference, which is its statistic in standard "
            "deviations above the mean of the permutations, with its adjusted p-value.",
        )
    if isinstance(result, dg.EffectSizeResult):
        return Panel(
            partial(dg.plot.effect_size, result),
            f"The groups' share of the dispersion (ω²), with its {100 * result.level:g}% interval.",
        )
    if isinstance(result, dg.ByColumnResult):
        return Panel(
            partial(dg.plot.columns, result),
            "The groups' share of the dispersion (ω²) in each column by itself, with the group "
            "that stands out.",
        )
    if isinstance(result, dg.PairwiseResult):
        return Panel(
            partial(dg.plot.pairwise_matrix, result), what_is_drawn(result), bool(result.by)
        )
    cut = " Only the narrowest and widest are shown." if len(result.labels) > MOST_GROUPS else ""
    return Panel(
        partial(dg.plot.spreads, result),
        f"The distances of the rows from the {result.centre} of their group: their range (line), "
        f"middle half (box) and mean (dot).{cut}",
    )


def draw(figure: Any, panels: Sequence[Panel], subject: str) -> str:
    """Draw the panels into the figure, and return its caption, which begins with the `subject`.

    Each panel has a subfigure, so that one's long labels take no room from the others.
    """
    rows: list[list[Panel]] = []
    for panel in panels:
        if rows and len(rows[-1]) == 1 and not (panel.is_wide or rows[-1][0].is_wide):
            rows[-1].append(panel)
        else:
            rows.append([panel])
    figure.set_size_inches(WIDTH * min(2, len(panels)), HEIGHT * len(rows))
    grid, captions = figure.add_gridspec(len(rows), min(2, len(panels))), [subject]
    places = [
        grid[down, :] if panel.is_wide else grid[down, across]
        for down, row in enumerate(rows)
        for across, panel in enumerate(row)
    ]
    for letter, panel, place in zip(ascii_uppercase, panels, places, strict=False):
        part = figure.add_subfigure(place)
        panel.draw(ax=part.subplots())
        part.suptitle(
            letter, x=0.01 if panel.is_wide else 0.02, ha="left", size="x-large", weight="bold"
        )
        captions.append(f"({letter}) {panel.caption}")
    return " ".join(captions)


def save(figure: Any, path: str | BinaryIO, dpi: int, caption: str | None = None) -> None:
    """Save the figure, with a caption below its panels if one is given."""
    from matplotlib import rc_context

    if caption:
        text = textwrap.fill(caption, int(14 * figure.get_figwidth()))
        figure.text(0.01, -0.01, text, va="top", size=9, linespacing=1.4, parse_math=False)
    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(path, dpi=dpi, bbox_inches="tight" if caption else None)
