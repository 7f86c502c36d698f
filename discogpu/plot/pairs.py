"""Which groups differ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.plot.canvas import (
    axes,
    legend_above,
    short,
    wrapped,
)
from discogpu.plot.levels import MOST_LINES, across_levels, by_pair
from discogpu.results.order import natural_order
from discogpu.results.pairwise import PairwiseResult
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 12
"""The groups of a matrix that has room for p-values in its cells."""


def what_is_drawn(result: PairwiseResult) -> str:
    """A caption for `pairwise_matrix`."""
    p, share = _p_value(result), "The effect size ω² of each pair of groups"
    if result.by and len(by_pair(result)) <= MOST_LINES:
        return f"{share} at each {result.by}. Filled symbols have {p} ≤ 0.05."
    if result.by:
        return f"{share} at each {result.by}. A dot marks {p} ≤ 0.05."
    if _is_ranked(result):
        return "The groups, ranked by their energy distance from the control."
    marks = f"its {p}-value" if len(result.labels) <= MOST_NAMED else f"a dot at {p} ≤ 0.05"
    absent = "" if result.control is None else " Grey pairs were not compared."
    return f"The between-group dispersion of each pair of groups, with {marks}.{absent}"


def _p_value(result: PairwiseResult) -> str:
    return "adjusted p" if result.adjust else "p"


def _is_ranked(result: PairwiseResult) -> bool:
    return result.control is not None and len(result.labels) > MOST_NAMED


def pairwise_matrix(result: PairwiseResult, *, ax: Axes | None = None) -> Axes:
    """Draw the matrix of d_α. With up to 12 groups, each cell shows its adjusted p-value too.

    With more, a dot marks those that reach 0.05. That many groups against a control are
    ranked by their energy distance instead. With ``by``, each pair has a line across its levels,
    or of more than 7 pairs a row of cells.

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
    ax, count = axes(ax), len(result.labels)
    if result.by:
        return across_levels(result, ax, _p_value(result))
    if _is_ranked(result):
        return _ranking(result, ax)
    order = natural_order(result.labels, result.declared)
    labels, distances = [result.labels[k] for k in order], result.distances[np.ix_(order, order)]
    ax.spines[:].set_visible(False)
    image = ax.imshow(distances, cmap="Blues", vmin=0)
    ax.set_facecolor("0.75")  # shows through where a pair was not compared
    ax.figure.colorbar(image, ax=ax, label=r"between-group dispersion, $d_\alpha$", shrink=0.6)
    _name_the_groups(ax, labels, np.nansum(distances, axis=0))
    place, marked, dark = {g: k for k, g in enumerate(labels)}, [], 0.6 * np.nanmax(distances)
    for pair in result.comparisons.values():
        i, j = (place[g] for g in pair.groups)
        colour, p = "white" if pair.distance > dark else "black", probability(pair.adjusted_pvalue)
        if pair.adjusted_pvalue <= 0.05:
            marked += [(i, j), (j, i)]
        text, size = f"{pair.distance:.3g}\np {p}", min(10, 40 / count)
        if count > 6:  # there is room for the p-value alone
            text, size = p.lstrip("0"), 66 / count
        if count <= MOST_NAMED:
            for x, y in (i, j), (j, i):
                ax.text(x, y, text, color=colour, ha="center", va="center", size=size)
    kind = _p_value(result)
    if count <= MOST_NAMED:
        ax.set_title(f"Distances and {kind}-values")
    elif marked:
        across, down = np.transpose(marked)
        ax.scatter(across, down, s=(90 / count) ** 2, color="C1", linewidths=0)
        ax.set_title(f"Distances, with a dot at {kind} ≤ 0.05")
    else:
        ax.set_title(f"Distances; no {kind} ≤ 0.05")
    return ax


def _name_the_groups(ax: Axes, labels: list[Any], apart: Any) -> None:
    """Label the groups, or of more than 30 the one farthest `apart` in each stretch of the axis."""
    step, ticks = len(labels) / 30, list[int]()
    for k in np.argsort(-apart, kind="stable").tolist():
        if all(abs(k - other) >= step for other in ticks):
            ticks.append(k)
    ticks.sort()
    names = short((labels[k] for k in ticks), 18)
    style: dict[str, Any] = {"parse_math": False, "size": min(10, 180 / min(30, len(labels)))}
    if len(ticks) <= 5 and names != [str(labels[k]) for k in ticks]:  # there is room to wrap them
        names = [f"({k + 1})" for k in ticks]
        keys = [f"{name} {key}" for name, key in zip(wrapped(labels, 22), names, strict=True)]
        ax.set_yticks(ticks, keys, **style)
    else:
        ax.set_yticks(ticks, names, **style)
    if max(map(len, names)) * len(names) > 36:
        style |= {"rotation": 45 if len(names) <= 12 else 90, "ha": "right", "va": "center"}
    ax.set_xticks(ticks, names, rotation_mode="anchor", **style)


def _ranking(result: PairwiseResult, ax: Axes) -> Axes:
    """Each group's ℰ by its rank, with the strongest named."""
    pairs = list(result.comparisons.values())
    recorded = not np.isnan(pairs[0].energy_distance)
    sizes = np.array([pair.energy_distance if recorded else pair.distance for pair in pairs])
    order = np.argsort(-sizes, kind="stable")
    significant = np.array([pairs[k].adjusted_pvalue <= 0.05 for k in order])
    ranks, sizes = np.arange(1, len(pairs) + 1), sizes[order]
    kind = _p_value(result)
    ax.scatter(
        ranks[~significant],
        sizes[~significant],
        10,
        "0.65",
        label=f"{kind} > 0.05 ({np.sum(~significant):,})",
    )
    ax.scatter(
        ranks[significant],
        sizes[significant],
        18,
        "C3",
        label=f"{kind} ≤ 0.05 ({significant.sum():,})",
    )
    named = np.flatnonzero(significant)[:10]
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
