"""How groups differ, in which columns, and by how much in location and in spread."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.plot.canvas import axes, legend_above, short, wrapped
from discogpu.results.by_column import ByColumnResult
from discogpu.results.dispersion import DispersionResult
from discogpu.results.effect_size import EffectSizeResult
from discogpu.results.omnibus import OmnibusResult
from discogpu.results.order import natural_order
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 30
"""With more groups than this, only the narrowest and the widest are drawn."""


def aspects(result: OmnibusResult, *, ax: Axes | None = None) -> Axes:
    """Draw the strength of each aspect, with its adjusted p-value.

    Parameters
    ----------
    result : OmnibusResult
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.aspects(dg.omnibus(*dg.datasets.gravity(), seed=1))
    """
    if not isinstance(result, OmnibusResult):
        raise TypeError(f"result must come from omnibus, not {type(result).__name__}.")
    lines, ax = list(result.aspects.values()), axes(ax)
    adjusted = np.array([line.adjusted_pvalue for line in lines])
    labels = [f"p = {probability(p)}" for p in adjusted]
    _bars(ax, [line.name for line in lines], [line.strength for line in lines], adjusted, labels)
    ax.set_xlabel("strength (standard deviations above chance)")
    legend_above(ax, f"Aspects of a difference: p = {probability(result.pvalue)} together")
    return ax


def columns(result: ByColumnResult, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """Draw ω² for the columns that differ most, with the group that stands out.

    Parameters
    ----------
    result : ByColumnResult
    top : int
        How many columns to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.columns(dg.by_column(*dg.datasets.iris(), seed=1))
    """
    if not isinstance(result, ByColumnResult):
        raise TypeError(f"result must come from by_column, not {type(result).__name__}.")
    shown, ax = result.ranking[:top], axes(ax)
    adjusted, groups = result.adjusted_pvalue[shown], short(result.stands_out[k] for k in shown)
    labels = [
        f"{group} {result.direction[k]}" if p <= 0.05 else ""
        for k, group, p in zip(shown, groups, adjusted, strict=True)
    ]
    _bars(ax, short((result.columns[k] for k in shown), 24), result.omega2[shown], adjusted, labels)
    ax.set_xlabel(r"effect size $\omega^2$")
    count = len(result.columns)
    legend_above(
        ax, "Each column" if len(shown) == count else f"The first {len(shown)} of {count:,} columns"
    )
    return ax


def effect_size(
    result: EffectSizeResult | Mapping[Any, EffectSizeResult], *, ax: Axes | None = None
) -> Axes:
    """Draw ω² with its interval.

    Parameters
    ----------
    result : EffectSizeResult, or mapping of names to them
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.effect_size(dg.effect_size(*dg.datasets.iris()))
    """
    named = result if isinstance(result, Mapping) else {getattr(result, "factor", ""): result}
    if not named or not all(isinstance(one, EffectSizeResult) for one in named.values()):
        raise TypeError(f"result must come from effect_size, not {type(result).__name__}.")
    ax = axes(ax)
    for line, one in enumerate(named.values()):
        ax.plot(one.interval, [line, line], color="C0", marker="|", markersize=10)
        ax.plot(one.omega2, line, "o", color="C0")
        text = "{:.3g} ({:.3g} to {:.3g})".format(one.omega2, *one.interval)
        ax.annotate(
            text, (0.98, line), (0, 12), ("axes fraction", "data"), "offset points", ha="right"
        )
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.set_yticks(range(len(named)), short(named, 24), parse_math=False)
    ax.set(
        ylim=(len(named) - 0.5, -0.5), xlabel=r"share of the dispersion between groups, $\omega^2$"
    )
    ax.set_title(f"Effect size, with its {100 * one.level:g}% interval")
    return ax


def _bars(ax: Axes, names: list[str], values: Any, adjusted: Any, labels: list[str]) -> None:
    values, lines = np.nan_to_num(values), np.arange(len(names))
    kinds = (
        (adjusted <= 0.05, "C0", "adjusted p ≤ 0.05"),
        (~(adjusted <= 0.05), "0.75", "adjusted p > 0.05"),
    )
    for which, colour, label in kinds:
        if which.any():
            ax.barh(lines[which], values[which], 0.65, color=colour, label=label)
    for line, value, label in zip(lines, values, labels, strict=True):
        style: dict[str, Any] = {"va": "center", "size": "small", "parse_math": False}
        ax.annotate(label, (max(0, value), line), (4, 0), textcoords="offset points", **style)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(lines, names, parse_math=False)
    low, high = min(0, values.min()), max(0, values.max())
    ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(1.1 * low, high + 0.45 * (high - low or 1)))


def spreads(result: DispersionResult, *, ax: Axes | None = None) -> Axes:
    """Draw the range, the middle half and the mean of each group's distances to its centre.

    Of more than 30 groups, the 15 narrowest and the 15 widest are shown.

    Parameters
    ----------
    result : DispersionResult
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.spreads(dg.dispersion_test(*dg.datasets.iris(), seed=1))
    """
    if not isinstance(result, DispersionResult):
        raise TypeError(f"result must come from dispersion_test, not {type(result).__name__}.")
    ax, shown, title = axes(ax), natural_order(result.labels, result.declared), "Spreads"
    if len(shown) > MOST_GROUPS:
        ranked, title = np.argsort(result.mean_distances), f"Extreme spreads of {len(shown):,}"
        shown = [*ranked[: MOST_GROUPS // 2], *ranked[-MOST_GROUPS // 2 :]]
    lines = np.arange(len(shown))
    if result.codes is not None:
        for line, k in enumerate(shown):
            distances = result.distances[result.codes == k]
            low, first, third, high = np.quantile(distances, [0, 0.25, 0.75, 1])
            ax.hlines(line, low, high, "0.5", linewidth=0.8, zorder=0)
            label = "middle half" if line == 0 else ""
            ax.barh(line, third - first, 0.5, first, color="0.8", label=label)
    ax.plot(result.mean_distances[shown], lines, "o", color="C0", markersize=5, label="mean")
    size = min(10, 210 / len(shown))
    names = (wrapped if len(shown) <= 5 else short)((result.labels[k] for k in shown), 24)
    ax.set_yticks(lines, names, parse_math=False, size=size)
    ax.set(xlabel=f"distance to the group's {result.centre}", ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlim(left=0)
    legend_above(ax, f"{title}: p = {probability(result.pvalue)}")
    return ax
