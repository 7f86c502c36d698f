"""Power curves."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from discogpu.messages import nearest
from discogpu.plot.canvas import axes, legend_beside
from discogpu.results.power import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


TEST_NAMES = {"disco": "DISCO", "omnibus": "Omnibus", "pillai": "Pillai", "wilks": "Wilks"}


def power_curves(result: SweepResult, x: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw power against one parameter, with a curve for each test and value of the others.

    Parameters
    ----------
    result : SweepResult
    x : str, optional
        The parameter on the horizontal axis. By default it is the one with the most values.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The bars reach two standard errors each way, and a dotted line marks the level.

    Examples
    --------
    >>> import discogpu as dg
    >>> result = dg.sweep(dg.alternatives.NoncentralT, {"delta": [0, 0.4]}, simulations=100)
    >>> ax = dg.plot.power_curves(result)
    """
    if not isinstance(result, SweepResult):
        raise TypeError(f"result must come from sweep, not {type(result).__name__}.")
    counts = {name: len({str(row[name]) for row in result.rows}) for name in result.parameters}
    x = max(counts, key=counts.__getitem__) if x is None else x
    if x not in counts:
        raise ValueError(f"x={x!r} is not a parameter of the grid. {nearest(x, counts)}")
    curves = defaultdict[str, dict[Any, tuple[float, float]]](dict)
    for row in result.rows:
        # The index is DISCO's alone, so MANOVA has one curve for all its values.
        unused = {x} if row["test"] == "disco" else {x, "index"}
        others = [f"{n} = {row[n]}" for n in counts if n not in unused and counts[n] > 1]
        label = ", ".join([TEST_NAMES[row["test"]], *others])
        curves[label][row[x]] = row["power"], 2 * row["standard_error"]

    ax = axes(ax)
    by_test = sorted(curves.items(), key=lambda curve: curve[0].partition(",")[0])
    for number, (label, points) in enumerate(by_test):
        at = sorted(points)
        rate, error = zip(*map(points.get, at), strict=True)
        ax.errorbar(at, rate, error, marker="os^Dv"[number % 5], markersize=4, label=label)
    ax.axhline(result.level, color="0.5", linestyle=":")
    ax.set(xlabel=x, ylabel="power", ylim=(0, 1.02))
    legend_beside(ax, *ax.get_legend_handles_labels())
    return ax
