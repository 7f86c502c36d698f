"""Pairs of groups across the levels of another factor, such as the weeks of a trial."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.plot.canvas import (
    COLOURS,
    MARKERS,
    legend_below,
    legend_beside,
    short,
    wrapped,
)
from discogpu.results.order import natural_order
from discogpu.results.pairwise import Comparison, PairwiseResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = len(COLOURS)
OMEGA2 = r"effect size $\omega^2$"


def by_pair(result: PairwiseResult) -> dict[tuple[Hashable, ...], list[Comparison]]:
    """Each pair's comparisons, in the order of the levels of ``by``."""
    pairs: dict[tuple[Hashable, ...], list[Comparison]] = {}
    for comparison, groups in result._as_shown().items():
        pairs.setdefault(tuple(groups), []).append(comparison)
    return pairs


def across_levels(result: PairwiseResult, ax: Axes, p: str) -> Axes:
    """Each pair's ω² at each level of ``by``. `p` is what to call their p-values."""
    pairs, by = by_pair(result), short([result.by], 40)[0]
    levels = list(dict.fromkeys(comparison.by for comparison in result.comparisons.values()))
    levels = [levels[k] for k in natural_order(levels, result.declared)]
    groups = list(dict.fromkeys(group for pair in pairs for group in pair))
    has_lines = len(pairs) <= MOST_LINES
    is_wide = ax.figure.bbox.width > 8 * ax.figure.dpi
    width = (32 if has_lines else 16) + (18 if is_wide else 0)
    named = dict(zip(groups, short(groups, width), strict=True))
    names = [f"{named[a]} vs {named[b]}" for a, b in pairs]
    if is_wide and has_lines and max(map(len, names)) > width:
        names = [f"{named[a]}\nvs {named[b]}" for a, b in pairs]
    effects, pvalues = np.full((2, len(pairs), len(levels)), np.nan)
    for row, comparisons in enumerate(pairs.values()):
        for each in comparisons:
            cell = row, levels.index(each.by)
            effects[cell], pvalues[cell] = each.omega2, each.adjusted_pvalue
    places = _places(levels) if has_lines else np.arange(len(levels), dtype=float)
    if has_lines:
        lines = _lines(ax, places, effects, pvalues <= 0.05, _are_a_series(levels))
        (legend_beside if is_wide else legend_below)(ax, lines, names)
    else:
        _cells(ax, places, effects, pvalues <= 0.05, names)
    gap = np.diff(places).min(initial=np.inf) / (np.ptp(places) or 1)
    room = int(min(24, (70 if is_wide else 36) * gap))
    longest = max(len(word) for level in levels for word in str(level).split(" "))
    is_level = room >= max(longest, min(12, max(len(str(level)) for level in levels)))
    ticks = wrapped(levels, max(12, room)) if is_level else short(levels, 16)
    style: dict[str, Any] = {} if is_level else {"rotation": 90}
    if _are_a_series(levels):
        shown = _apart(places, np.ptp(places) / 22)
    else:  # no name can be told from its neighbours'
        shown, style["size"] = list(range(len(levels))), min(10, 330 / len(levels))
    ax.set_xticks(places[shown], [ticks[k] for k in shown], parse_math=False, **style)
    ax.set_xlabel(by, parse_math=False)
    mark = "filled" if has_lines else "with a dot"
    ax.set_title(f"Pairs of groups, {mark} at {p} ≤ 0.05")
    return ax


def _places(levels: list[Any]) -> Floats:
    """The levels as numbers if they are rising ones, and otherwise at equal steps."""
    with suppress(ValueError, TypeError):
        numbers = np.array(levels, float)
        if np.all(np.diff(numbers) > 0) and np.all(np.isfinite(numbers)):
            return numbers
    return np.arange(len(levels), dtype=float)


def _apart(places: Floats, gap: float) -> list[int]:
    """The positions of rising places that are far enough from each other for a label."""
    kept = [0]
    for k in range(1, len(places)):
        if places[k] - places[kept[-1]] >= gap:
            kept.append(k)
    return kept


def _are_a_series(levels: list[Any]) -> bool:
    """Whether the levels differ only in a number, as weeks do. There may be a baseline too."""
    stems = [re.sub(r"-?[\d.]+", "#", str(level)) for level in levels]
    numbered = [stem for stem in stems if "#" in stem]
    return len(set(numbered)) == 1 and len(numbered) >= max(2, len(levels) - 1)


def _lines(ax: Axes, places: Floats, effects: Floats, found: Any, joined: bool) -> list[Any]:
    """Symbols that are not `joined` stand side by side at each level."""
    lines = []
    for k, (row, filled) in enumerate(zip(effects, found, strict=True)):
        at = places if joined else places + 0.07 * (k - (len(effects) - 1) / 2)
        style: dict[str, Any] = {"color": COLOURS[k], "marker": MARKERS[k % len(MARKERS)]}
        lines += ax.plot(at, row, linestyle="-" if joined else "none", mfc="white", **style)
        ax.plot(at[filled], row[filled], linestyle="none", **style)
    if not joined:
        ax.set_xlim(places[0] - 0.5, places[-1] + 0.5)
    ax.set_ylabel(OMEGA2)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    return lines


def _cells(ax: Axes, places: Floats, effects: Floats, found: Any, names: list[str]) -> None:
    """Of more than 24 pairs, those that are farthest apart at some level."""
    shown = np.sort(np.argsort(-np.nan_to_num(effects).max(axis=1), kind="stable")[:24])
    image = ax.imshow(effects[shown], cmap="Blues", vmin=0, aspect="auto")
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, ax=ax, label=OMEGA2, shrink=0.8)
    down, across = np.nonzero(found[shown])
    ax.scatter(places[across], down, s=14, color="C1", linewidths=0)
    size = min(9, 170 / len(shown))
    ax.set_yticks(range(len(shown)), [names[k] for k in shown], parse_math=False, size=size)
    if len(shown) < len(names):
        ax.set_ylabel(f"the {len(shown)} farthest of {len(names):,} pairs")
