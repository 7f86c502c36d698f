"""What all plots share: their axes, and labels that fit."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
MARKERS = "os^Dv"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib. Install it, or the extra `plot`.") from error
        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(labels: Iterable[object], width: int = 18) -> list[str]:
    """Labels of at most about `width`, which stay distinct. What they all share goes first."""
    names = [str(label) for label in labels]
    if max(map(len, names), default=0) <= width:
        return names
    if len(names) > 1 and _shared_length(names) > 6:
        names = ["…" + name for name in _from_the_difference(names)]
    cut = [_clipped(name, width) for name in names]
    for clash in {text for text in cut if cut.count(text) > 1}:
        alike = [k for k, text in enumerate(cut) if text == clash]
        full_names = list({names[k] for k in alike})
        if len(full_names) > 1 and _shared_length(full_names) > 6:
            start = _clipped(clash, max(2, width // 3))
            rests = _from_the_difference([names[k] for k in alike])
            for k, rest in zip(alike, short(rests, max(10, width - len(start))), strict=True):
                cut[k] = start + rest
    distinct = len(set(cut)) == len(set(names))
    return cut if distinct else [f"{name} ({k})" for k, name in enumerate(cut, 1)]


def wrapped(labels: Iterable[object], width: int = 20) -> list[str]:
    """Labels on up to about three lines of that width, which stay distinct."""
    return [textwrap.fill(name, width) for name in short(labels, 3 * width - 10)]


def _clipped(name: str, width: int) -> str:
    return name if len(name) <= width else f"{name[: width - 1].rstrip()}…"


def _from_the_difference(names: list[str]) -> list[str]:
    """Each name from the word in which they first differ."""
    shared = _shared_length(names)
    word = max(names[0].rfind(sign, 0, shared) for sign in " _-;:/") + 1
    return [name[word if shared - word < 6 else shared - 3 :] for name in names]


def _shared_length(names: list[str]) -> int:
    differing = (
        at for at, letters in enumerate(zip(*names, strict=False)) if len(set(letters)) > 1
    )
    return next(differing, min(map(len, names)))


def legend_above(ax: Axes, title: str) -> None:
    """Put the legend in one line between the title and the axes, where it covers nothing."""
    ax.set_title(title, pad=20, parse_math=False)
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small",
        borderaxespad=0, handlelength=1, columnspacing=1,
    )  # fmt: skip


def legend_beside(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> Any:
    """To the right of the axes, where it covers nothing."""
    return _legend(ax, handles, labels, title=title, loc="upper left", bbox_to_anchor=(1.02, 1))


def legend_below(ax: Axes, handles: list[Any], labels: list[str]) -> Any:
    """Under the axis's label, where long labels have the whole width."""
    from matplotlib.transforms import ScaledTranslation

    lowered = ax.transAxes + ScaledTranslation(0, -0.55, ax.figure.dpi_scale_trans)  # in inches
    columns = 2 if max(map(len, labels)) < 24 else 1
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lowered}
    return _legend(ax, handles, labels, ncols=columns, **place)


def _legend(ax: Axes, handles: list[Any], labels: list[str], **place: Any) -> Any:
    """Users' text is never read as TeX, nor left out for a leading underscore."""
    place |= {"frameon": False, "handletextpad": 0.3, "borderaxespad": 0, "fontsize": "small"}
    legend = ax.legend(handles, ["-"] * len(handles), **place)
    legend.get_title().set_parse_math(False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return legend
