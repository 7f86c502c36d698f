"""Which groups differ."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.plot.canvas import COLOURS, MARKERS, axes, legend_above, legend_below, short, wrapped
from discogpu.results.order import natural_order
from discogpu.results.pairwise import Comparison, PairwiseResult
from discogpu.results.table import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 12
"""The groups of a matrix that has room for p-values in its cells."""
MOST_LINES = len(COLOURS)
ENERGY = r"energy distance, $\mathcal{E}$"


def what_is_drawn(result: PairwiseResult) -> str:
    """A caption for `pairwise_matrix`."""
    p, energy = _p_value(result), "energy distance, which is 0 for equal distributions,"
    if result.by and len(_by_pair(result)) <= MOST_LINES:
        return f"The {energy} between groups at each {result.by}. Filled symbols have {p} ≤ 0.05."
    if result.by:
        return f"The {energy} between groups at each {result.by}. A dot marks {p} ≤ 0.05."
    if _is_ranked(result):
        return f"The groups, ranked by their {energy} from the control."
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
        return _across_levels(result, ax)
    if _is_ranked(result):
        return _ranking(result, ax)
    order = natural_order(result.labels, result.declared)
    labels, distances = [result.labels[k] for k in order], result.distances[np.ix_(order, order)]
    ax.spines[:].set_visible(False)
    image = ax.imshow(distances, cmap="Blues", vmin=0)
    ax.set_facecolor("0.75")  # shows through where a pair was not compared
    ax.figure.colorbar(image, ax=ax, label=r"between-group dispersion, $d_\alpha$", shrink=0.8)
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
    names = (wrapped if len(ticks) <= 4 else short)((labels[k] for k in ticks), 18)
    style: dict[str, Any] = {"parse_math": False, "size": min(10, 180 / min(30, len(labels)))}
    ax.set_yticks(ticks, names, **style)
    if max(map(len, names)) * len(names) > 36:
        style |= {"rotation": 45 if len(names) <= 12 else 90, "ha": "right", "va": "center"}
    ax.set_xticks(ticks, names, rotation_mode="anchor", **style)


def _by_pair(result: PairwiseResult) -> dict[tuple[Hashable, ...], list[Comparison]]:
    """Each pair's comparisons, in the order of the levels of ``by``."""
    pairs: dict[tuple[Hashable, ...], list[Comparison]] = {}
    for comparison, groups in result._as_shown().items():
        pairs.setdefault(tuple(groups), []).append(comparison)
    return pairs


def _across_levels(result: PairwiseResult, ax: Axes) -> Axes:
    """Each pair's ℰ at each level of ``by``. Levels that are numbers lie on their own scale."""
    pairs, by = _by_pair(result), short([result.by], 40)[0]
    levels = list(dict.fromkeys(comparison.by for comparison in result.comparisons.values()))
    levels = [levels[k] for k in natural_order(levels, result.declared)]
    groups = list(dict.fromkeys(group for pair in pairs for group in pair))
    has_lines = len(pairs) <= MOST_LINES
    named = dict(zip(groups, short(groups, 32 if has_lines else 16), strict=True))
    names = [f"{named[a]} vs {named[b]}" for a, b in pairs]
    distances, pvalues = np.full((2, len(pairs), len(levels)), np.nan)
    for row, comparisons in enumerate(pairs.values()):
        for each in comparisons:
            cell = row, levels.index(each.by)
            distances[cell], pvalues[cell] = each.energy_distance, each.adjusted_pvalue
    places = _places(levels) if has_lines else np.arange(len(levels), dtype=float)
    (_lines if has_lines else _cells)(ax, places, distances, pvalues <= 0.05, names)
    ticks = short(levels, 16)
    gap = np.diff(places).min(initial=np.inf) / (np.ptp(places) or 1)
    style: dict[str, Any] = {"rotation": 90} if max(map(len, ticks)) > 36 * gap else {}
    shown = _apart(places, np.ptp(places) / 22)
    ax.set_xticks(places[shown], [ticks[k] for k in shown], parse_math=False, **style)
    ax.set_xlabel(by, parse_math=False)
    ax.set_title(f"Pairs; {'filled' if has_lines else 'a dot'} at {_p_value(result)} ≤ 0.05")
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


def _lines(ax: Axes, places: Floats, distances: Floats, found: Any, names: list[str]) -> None:
    lines = []
    for k, (row, filled) in enumerate(zip(distances, found, strict=True)):
        style: dict[str, Any] = {"color": COLOURS[k], "marker": MARKERS[k % len(MARKERS)]}
        lines += ax.plot(places, row, markerfacecolor="white", clip_on=False, **style)
        ax.plot(places[filled], row[filled], linestyle="none", clip_on=False, **style)
    ax.set_ylabel(ENERGY)
    ax.set_ylim(bottom=min(0, np.nanmin(distances)))
    legend_below(ax, lines, names)


def _cells(ax: Axes, places: Floats, distances: Floats, found: Any, names: list[str]) -> None:
    """Of more than 24 pairs, those that are farthest apart at some level."""
    shown = np.sort(np.argsort(-np.nanmax(distances, axis=1), kind="stable")[:24])
    image = ax.imshow(distances[shown], cmap="Blues", vmin=0, aspect="auto")
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, ax=ax, label=ENERGY, shrink=0.8)
    down, across = np.nonzero(found[shown])
    ax.scatter(places[across], down, s=14, color="C1", linewidths=0)
    size = min(9, 170 / len(shown))
    ax.set_yticks(range(len(shown)), [names[k] for k in shown], parse_math=False, size=size)
    if len(shown) < len(names):
        ax.set_ylabel(f"the {len(shown)} farthest of {len(names):,} pairs")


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
    measure = ENERGY if recorded else r"$d_\alpha$"
    ax.set(xscale="log", xlabel="rank", ylabel=measure, ylim=(min(0, sizes.min()), None))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    legend_above(ax, f"Each group against {short([result.control], 28)[0]}")
    return ax
