"""Which groups differ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.plot.canvas import axes, legend_above, short
from discogpu.results.pairwise import PairwiseResult
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pairwise_matrix(result: PairwiseResult, *, ax: Axes | None = None) -> Axes:
    """Draw the matrix of d_α. With up to 12 groups, each cell shows its adjusted p-value too.

    More groups than that against a control are ranked by their energy distance instead.

    Parameters
    ----------
    result : PairwiseResult
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.pairwise_matrix(dg.pairwise(*dg.datasets.iris(), seed=1))
    """
    if not isinstance(result, PairwiseResult):
        raise TypeError(f"result must come from pairwise, not {type(result).__name__}.")
    ax, labels = axes(ax), result.labels
    if result.control is not None and len(labels) > 12:
        return _ranking(result, ax)
    ax.spines[:].set_visible(False)
    image = ax.imshow(result.distances, cmap="Blues", vmin=0)
    ax.set_facecolor("0.75")  # shows through where a pair was not compared
    ax.figure.colorbar(image, ax=ax, label=r"$d_\alpha$", shrink=0.8)
    ticks = range(0, len(labels), -(-len(labels) // 20))
    names = short((labels[k] for k in ticks), 14)
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if max(map(len, names)) * len(names) > 36
        else {}
    )
    ax.set_xticks(ticks, names, parse_math=False, **slant)
    ax.set_yticks(ticks, names, parse_math=False)
    if len(labels) <= 12:
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": min(10, 40 / len(labels))}
        for pair in result.comparisons.values():
            i, j = (labels.index((g, pair.by) if result.by else g) for g in pair.groups)
            colour = "white" if pair.distance > 0.6 * np.nanmax(result.distances) else "black"
            text = f"{pair.distance:.3g}\np {probability(pair.adjusted_pvalue)}"
            if len(labels) > 6:  # there is room for the p-value alone
                text, style["size"] = (
                    probability(pair.adjusted_pvalue).lstrip("0"),
                    66 / len(labels),
                )
            ax.text(i, j, text, color=colour, **style)
            ax.text(j, i, text, color=colour, **style)
    ax.set_title("Distances and " + ("adjusted p-values" if result.adjust else "p-values"))
    return ax


def _ranking(result: PairwiseResult, ax: Axes) -> Axes:
    """Each group's ℰ by its rank, with the strongest named."""
    pairs = list(result.comparisons.values())
    recorded = not np.isnan(pairs[0].energy_distance)
    sizes = np.array([pair.energy_distance if recorded else pair.distance for pair in pairs])
    order = np.argsort(-sizes, kind="stable")
    found = np.array([pairs[k].adjusted_pvalue <= 0.05 for k in order])
    ranks, sizes = np.arange(1, len(pairs) + 1), sizes[order]
    kind = "adjusted p" if result.adjust else "p"
    ax.scatter(ranks[~found], sizes[~found], 10, "0.65", label=f"others ({np.sum(~found):,})")
    ax.scatter(ranks[found], sizes[found], 18, "C3", label=f"{kind} ≤ 0.05 ({found.sum():,})")
    named = np.flatnonzero(found)[:10]
    for line, (k, name) in enumerate(
        zip(named, short(pairs[order[k]].groups[1] for k in named), strict=True)
    ):
        ax.annotate(
            name,
            (ranks[k], sizes[k]),
            (0.62, 0.97 - 0.055 * line),
            textcoords="axes fraction",
            va="center",
            size="small",
            parse_math=False,
            arrowprops={"arrowstyle": "-", "color": "0.8", "lw": 0.6, "relpos": (0, 0.5)},
        )
    measure = r"energy distance $\mathcal{E}$" if recorded else r"$d_\alpha$"
    ax.set(xscale="log", xlabel="rank", ylabel=measure, ylim=(min(0, sizes.min()), None))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    legend_above(ax, f"Each group against {short([result.control], 28)[0]}")
    return ax
