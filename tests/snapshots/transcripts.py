"""Results and figures as text, and whether two such texts agree up to rounding."""

import math
import re
import warnings
from numbers import Real

import numpy as np

import discogpu as dg

NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def transcript(call, describe):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            text = describe(call())
        except (ValueError, TypeError) as error:
            text = f"{type(error).__name__}: {error}"
    said = [f"! {w.message}" for w in caught if issubclass(w.category, dg.DiscoWarning)]
    return "\n".join([*(line for line in said if "most of its time" not in line), text])


def of_result(result):
    """The printed table, and a checksum of all that it leaves out."""
    fields = {k: v for k, v in result.to_dict().items() if k != "format_version"}
    return f"{result}\n{checksum([fields, result.to_frame().to_dict('list')])}"


def in_brief(result):
    return of_result(result).rpartition("\n")[2]


def checksum(value):
    """How many numbers it holds, and two sums that a change to any of them would move."""
    numbers = np.arcsinh(np.nan_to_num(np.array([*_numbers(value)], float), nan=-7, posinf=1e9))
    weights = 2 + np.sin(np.arange(len(numbers)))
    return f"[{len(numbers)} numbers: {numbers.sum():.5f} {numbers @ weights:.5f}]"


def _numbers(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, np.ndarray):
        value = np.ravel(value).tolist()
    if isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(item)
    elif isinstance(value, Real):
        yield value


DRAWN = (
    "xydata", "offsets", "sizes", "segments", "xy", "width", "height", "position", "array", "clim",
    "color", "facecolor", "edgecolor", "markeredgecolor", "alpha", "zorder", "linewidth",
    "linestyle", "marker", "markersize", "fontsize", "rotation", "horizontalalignment",
    "verticalalignment", "parse_math", "rasterized", "text",
)  # fmt: skip


def of_axes(ax):
    """What the plot has set. Ticks that matplotlib chooses for itself are left out."""
    from matplotlib.ticker import FixedLocator

    legend = ax.get_legend()
    parts = {name: getattr(ax, name) for name in ("lines", "collections", "patches", "images")}
    parts |= {"texts": ax.texts, "legend": [legend.get_title(), *legend.texts] if legend else []}
    lines = [f"{ax.get_title()} | {ax.get_xlabel()} | {ax.get_ylabel()}"]
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), FixedLocator):
            parts[f"{axis.axis_name} ticks"] = axis.get_ticklabels()
    lines.append(f"{ax.get_xscale()} {ax.get_yscale()} {checksum([ax.get_xlim(), ax.get_ylim()])}")
    lines.append(" ".join(name for name, spine in ax.spines.items() if spine.get_visible()))
    for name, artists in parts.items():
        values = [
            getattr(artist, f"get_{what}")()
            for artist in artists
            for what in DRAWN
            if hasattr(artist, f"get_{what}")
        ]
        words = dict.fromkeys(value for value in values if isinstance(value, str))
        if values:
            lines.append(f"{name}: {' '.join(map(repr, words))} {checksum(values)}")
    return "\n".join(lines)


def of_figure(figure):
    panels = [of_axes(ax) for ax in figure.axes if ax.get_label() != "<colorbar>"]
    return "\n".join([f"{checksum(figure.get_size_inches())}", *panels])


def agree(first, second):
    """Decimals may differ by one in their last digit, as rounding on another machine can do."""
    ours, theirs = NUMBER.split(first), NUMBER.split(second)
    words = [[" ".join(part.split()) for part in parts[::2]] for parts in (ours, theirs)]
    return words[0] == words[1] and all(map(_alike, ours[1::2], theirs[1::2]))


def nearly_equal(first, second):
    """Counts of a device's work may move by 3% with a release of the libraries that launch it."""
    counts = [list(map(int, text.split())) for text in (first, second)]
    return np.allclose(*counts, rtol=0.03, atol=0)


def _alike(first, second):
    digits, _, exponent = second.partition("e")
    last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    if "e" not in second and last > 5e-4:  # as p-values are, which count replicates
        last /= 10
    return math.isclose(float(first), float(second), rel_tol=1e-9, abs_tol=max(1.01 * last, 1e-11))
