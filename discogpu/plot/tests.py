"""A test's null distribution, and a decomposition's shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.plot.canvas import axes, legend_above, short
from discogpu.results.model import ModelResult
from discogpu.results.one_way import DiscoResult
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax, observed, finite = axes(ax), result.statistic, null[np.isfinite(null)]
    symbol = "F" if any(hasattr(result, n) for n in ("r2", "groups", "centre")) else "statistic"
    kind = "wild replicates" if "wild" in getattr(result, "scheme", "") else "permutations"
    low, high = finite.min(), finite.max()
    if high - low <= 1e-9 * abs(low):
        low, high = low - 0.5, high + 0.5
    ax.hist(finite, bins=40, range=(low, high), color="0.7", label=f"{len(null):,} {kind}")
    label = f"observed {symbol} = {observed:.4g}, p = {probability(result.pvalue)}"
    ax.axvline(observed if np.isfinite(observed) else np.nan, color="C3", label=label)
    if np.isfinite(observed) and max(observed - high, low - observed) > high - low:
        _break_axis(ax, low, high, observed)
    ax.set(xlabel=symbol, ylabel="replicates")
    legend_above(ax, "Null distribution")
    return ax


def _break_axis(ax: Axes, low: float, high: float, observed: float) -> None:
    """Cut out the empty stretch between the replicates and a far observed value."""
    from matplotlib.ticker import MaxNLocator

    span, side = high - low, 1 if observed > high else -1
    near, other = (high, low) if side > 0 else (low, high)
    ticks = [
        t for t in MaxNLocator(4).tick_values(low, high) if low - span / 20 <= t <= high + span / 20
    ]
    values = [
        other - side * span / 20,
        near + side * span / 10,
        observed,
        observed + side * span / 10,
    ]
    places = [0, 0.76, 0.93, 1] if side > 0 else [0, 0.07, 0.24, 1]
    values.sort()
    ax.set_xscale(
        "function",
        functions=(lambda x: np.interp(x, values, places), lambda x: np.interp(x, places, values)),
    )
    ax.set_xlim(values[0], values[-1])
    ax.set_xticks([*ticks, observed], [*(f"{t:.6g}" for t in ticks), f"{observed:.4g}"])
    ax.minorticks_off()
    gap = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.5}
    ax.text(0.5 + side * 0.33, 0, "//", transform=ax.transAxes, ha="center", va="center", bbox=gap)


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
    ax = axes(ax)
    shares = [*(term.r2 for term in terms.values()), result.within / (result.total or np.nan)]
    bars = ax.barh(range(len(shares)), shares, 0.6, color=["C0"] * len(terms) + ["0.7"])
    tests = ["" if np.isnan(t.pvalue) else f", p = {probability(t.pvalue)}" for t in terms.values()]
    labels = [f"{share:.1%}{test}" for share, test in zip(shares, [*tests, ""], strict=True)]
    for bar, share, label in zip(bars, np.nan_to_num(shares), labels, strict=True):
        inside = share > 0.55  # where the label would run past the axis
        ax.annotate(
            label,
            (min(1, max(0, share)), bar.get_y() + bar.get_height() / 2),
            (-4 if inside else 4, 0),
            textcoords="offset points",
            ha="right" if inside else "left",
            va="center",
            color="white" if inside and bar is not bars[-1] else "black",
        )
    ax.set_yticks(range(len(shares)), [*short(terms, 24), "Within"], parse_math=False)
    ax.yaxis.set_inverted(True)
    ax.set_xlim(min(0, *np.nan_to_num(shares)), 1)
    ax.set(xlabel="share of the total dispersion", title="Distance components")
    return ax
