"""Plots of results. They need matplotlib, which the extra ``plot`` installs."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.inputs.arguments import nearest
from discogpu.results.model import ModelResult
from discogpu.results.one_way import DiscoResult
from discogpu.results.pairwise import PairwiseResult
from discogpu.results.power import SweepResult
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["components", "null_distribution", "pairwise_matrix", "power_curves"]

TEST_NAMES = {"disco": "DISCO", "pillai": "Pillai", "wilks": "Wilks"}


def null_distribution(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the replicates, with the observed statistic.

    Parameters
    ----------
    result
        Of `disco`, `energy_test` or `manova`, or one term of a model or one pairwise comparison.
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.null_distribution(dg.disco(*dg.datasets.gravity(), seed=1))
    """
    null = getattr(result, "null_distribution", None)
    if null is None or null.ndim != 1:
        raise TypeError("result must be a single test, such as model.terms['A'] of a model.")
    if not np.isfinite(null).any():
        raise ValueError("result has no replicates to draw. Run it with permutations above 0.")
    ax, symbol = (
        _axes(ax),
        "F" if hasattr(result, "r2") or hasattr(result, "groups") else "statistic",
    )
    kind = "wild replicates" if "wild" in getattr(result, "scheme", "") else "permutations"
    finite = null[np.isfinite(null)]
    span = None if np.ptp(finite) > 1e-9 * abs(finite[0]) else (finite[0] - 0.5, finite[0] + 0.5)
    ax.hist(finite, bins=40, range=span, color="0.7", label=f"{len(null)} {kind}")
    label = f"observed {symbol} = {result.statistic:.4g}, p = {probability(result.pvalue)}"
    ax.axvline(
        result.statistic if np.isfinite(result.statistic) else np.nan, color="C3", label=label
    )
    ax.set(xlabel=symbol, ylabel="replicates", title="Null distribution")
    ax.margins(y=0.25)
    ax.legend(loc="upper center")
    return ax


def components(result: ModelResult | DiscoResult, *, ax: Axes | None = None) -> Axes:
    """Draw each term's share of the total dispersion, with its p-value.

    Parameters
    ----------
    result : ModelResult or DiscoResult
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> ax = dg.plot.components(dg.disco(*dg.datasets.iris(), seed=1))
    """
    if not isinstance(result, ModelResult | DiscoResult):
        raise TypeError(f"result must come from disco or disco_model, not {type(result).__name__}.")
    terms: dict[str, Any] = (
        result.terms if isinstance(result, ModelResult) else {result.factor: result}
    )
    ax = _axes(ax)
    shares = [*(term.r2 for term in terms.values()), result.within / (result.total or np.nan)]
    bars = ax.barh(range(len(shares)), shares, color=["C0"] * len(terms) + ["0.7"])
    tests = ["" if np.isnan(t.pvalue) else f", p = {probability(t.pvalue)}" for t in terms.values()]
    labels = [f"{share:.1%}{test}" for share, test in zip(shares, [*tests, ""], strict=True)]
    ax.bar_label(bars, labels, padding=4)
    ax.set_yticks(range(len(shares)), [*terms, "Within"], parse_math=False)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.65)
    ax.set(xlabel="share of the total dispersion", title="Distance components")
    return ax


def pairwise_matrix(result: PairwiseResult, *, ax: Axes | None = None) -> Axes:
    """Draw the matrix of d_α. With up to 12 groups, each cell shows its adjusted p-value too.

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
    ax, labels = _axes(ax), result.labels
    image = ax.imshow(result.distances, cmap="Blues", vmin=0)
    ax.set_facecolor("0.75")  # shows through where a pair was not compared
    ax.figure.colorbar(image, ax=ax, label=r"$d_\alpha$")
    ticks = range(0, len(labels), -(-len(labels) // 30))
    names = [str(labels[k]) for k in ticks]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("".join(names)) > 30 else {}
    ax.set_xticks(ticks, names, parse_math=False, **slant)
    ax.set_yticks(ticks, names, parse_math=False)
    if len(labels) <= 12:
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": min(10, 56 / len(labels))}
        for (a, b), pair in result.comparisons.items():
            i, j = labels.index(a), labels.index(b)
            colour = "white" if pair.distance > 0.6 * np.nanmax(result.distances) else "black"
            text = f"{pair.distance:.3g}\np {probability(pair.adjusted_pvalue)}"
            ax.text(i, j, text, color=colour, **style)
            ax.text(j, i, text, color=colour, **style)
    ax.set_title("Pairwise distances" + (", adjusted p-values" if result.adjust else ""))
    return ax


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
    curves = defaultdict(list)
    for row in result.rows:
        others = [f"{name} = {row[name]}" for name in counts if name != x and counts[name] > 1]
        label = ", ".join([TEST_NAMES[row["test"]], *others])
        curves[label].append((row[x], row["power"], 2 * row["standard_error"]))
    ax = _axes(ax)
    for number, (label, points) in enumerate(curves.items()):
        at, rate, error = zip(*sorted(points), strict=True)
        ax.errorbar(at, rate, error, marker="os^Dv"[number % 5], markersize=4, label=label)
    ax.axhline(result.level, color="0.5", linestyle=":")
    ax.set(xlabel=x, ylabel="power", ylim=(0, 1.02))
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or the extra `plot`.") from error
    return plt.subplots(layout="constrained")[1]
