"""How far each group's rows lie from its centre."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from discogpu.plot.canvas import axes, legend_above, short
from discogpu.results.dispersion import DispersionResult
from discogpu.results.order import natural_order
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 30
"""With more groups than this, only the narrowest and the widest are drawn."""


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
    ax.set_yticks(lines, short((result.labels[k] for k in shown), 24), parse_math=False, size=size)
    ax.set(xlabel=f"distance to the group's {result.centre}", ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlim(left=0)
    legend_above(ax, f"{title}: p = {probability(result.pvalue)}")
    return ax
