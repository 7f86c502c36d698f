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
        unused = {x} if _uses_the_index(result, row["test"]) else {x, "index"}
        others = [f"{n} = {row[n]}" for n in counts if n not in unused and counts[n] > 1]
        label = ", ".join([TEST_NAMES.get(row["test"], row["test"]), *others])
        curves[label][row[x]] = row["power"], 2 * row["standard_error"]

    ax = axes(ax)
    by_test = sorted(curves.items(), key=lambda curve: curve[0].partition(",")[0])
    drawn = []
    for number, (label, points) in enumerate(by_test):
        at = sorted(points)
        rate, error = zip(*map(points.get, at), strict=True)
        marker = "os^Dv"[number % 5]
        curve = ax.errorbar(at, rate, error, marker=marker, markersize=4, label=label)
        drawn.append((curve, label))
    ax.axhline(result.level, color="0.5", linestyle=":")
    ax.set(xlabel=x, ylabel="power", ylim=(0, 1.02))
    handles, labels = ax.get_legend_handles_labels()
    hidden = [(curve, label) for curve, label in drawn if label.startswith("_")]  # by matplotlib
    legend_beside(ax, [*handles, *(c for c, _ in hidden)], [*labels, *(n for _, n in hidden)])
    return ax


def _uses_the_index(result: SweepResult, test: str) -> bool:
    """The index is DISCO's alone, under whatever name. Other tests get one curve for all."""
    rows = [row for row in result.rows if row["test"] == test]
    points = [str([row[name] for name in result.parameters if name != "index"]) for row in rows]
    outcomes = {(point, str(row["power"])) for point, row in zip(points, rows, strict=True)}
    return test == "disco" or len(outcomes) > len(set(points))
