"""What all plots share: their axes, and labels that fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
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
    if len(names) > 1 and (shared := _shared_length(names)) > 6:
        start = max(names[0].rfind(sign, 0, shared) for sign in " _-;:/") + 1
        names = ["…" + name[start or shared - 3 :] for name in names]
    for tail in (0, width // 2):  # the end is kept too where the start does not tell them apart
        head = width - tail - 1
        cut = [n if len(n) <= width else f"{n[:head].rstrip()}…{n[len(n) - tail :]}" for n in names]
        if len(set(cut)) == len(set(names)):
            return cut
    return [f"{name} ({k})" for k, name in enumerate(cut, 1)]


def _shared_length(names: list[str]) -> int:
    differing = (
        at for at, letters in enumerate(zip(*names, strict=False)) if len(set(letters)) > 1
    )
    return next(differing, min(map(len, names)))


def legend_above(ax: Axes, title: str) -> None:
    """In one line between the title and the axes, where it covers nothing."""
    ax.set_title(title, pad=20, parse_math=False)
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small",
        borderaxespad=0, handlelength=1, columnspacing=1,
    )  # fmt: skip


def legend_beside(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> Any:
    """To the right of the axes, where it covers nothing. Users' text is never read as TeX."""
    style = {"frameon": False, "handletextpad": 0.3, "borderaxespad": 0, "fontsize": "small"}
    legend = ax.legend(
        handles,
        ["-"] * len(handles),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        **style,
    )
    legend.get_title().set_parse_math(False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return legend
