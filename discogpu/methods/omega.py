"""ω², the population's S/T, and its interval.

With ĝ the mean distances over pairs of different units and π the groups' shares, the estimate is
1 − Σ πₖ·ĝₖₖ / πᵀĝπ. Unlike R² it does not count a row's distance of 0 to itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.inputs.labels import crossed


def omega_squared(total: Floats | float, within: Floats, sizes: Integers) -> Floats:
    """For independent rows, from T and each group's own W on the last axis.

    A group of one shows no spread, and is given that of the others.
    """
    n, free = sizes.sum(), sizes - 1
    with np.errstate(all="ignore"):
        pooled = within.sum(axis=-1, keepdims=True) / free.sum()
        own = 2 * np.where(free > 0, within / free, pooled)
        return 1 - own @ sizes / (2 * total + own @ sizes / n)


@dataclass(frozen=True)
class Jackknife:
    omega2: float
    variance: float
    df: float
    """Of that variance."""
    units: Integers
    """In each group."""
    largest_share: float
    """Of the variance, that one unit has."""


def jackknife(sums: Floats, codes: Integers, clusters: Integers) -> Jackknife:
    """Leave out each cluster in turn, with the shares π fixed. `sums` is `sums_to_groups`."""
    k, cells = sums.shape[1], crossed(clusters, codes)
    group, cluster = codes[first_rows(cells)], clusters[first_rows(cells)]
    rows, sizes, units = np.bincount(cells), np.bincount(codes), np.bincount(group)

    def added(values: Floats | Integers, by: Integers) -> Floats:
        return np.column_stack([np.bincount(by, column) for column in values.T])

    in_cluster = np.zeros((clusters.max() + 1, k))
    in_cluster[cluster, group] = rows
    own_sums, own_pairs = added(sums, cells), rows[:, None] * (sizes - in_cluster[cluster])
    all_sums, all_pairs, shares = (
        added(own_sums, group),
        added(own_pairs, group),
        sizes / len(codes),
    )
    same = np.eye(k)[group]
    with np.errstate(all="ignore"):
        g = all_sums / all_pairs
        pooled = np.trace(all_sums) / np.trace(all_pairs)
        g = np.where(all_pairs > 0, g, pooled)  # a group of one unit shows no spread
        left = all_pairs[group] - own_pairs * (1 + same)
        change = np.where(left > 0, (all_sums[group] - own_sums * (1 + same)) / left - g[group], 0)
        within, total = shares @ np.diag(g), shares @ g @ shares
        d_within = shares[group] * np.sum(change * same, axis=1)
        d_total = shares[group] * ((change * (2 - same)) @ shares)
        moved = within / total - (within + d_within) / (total + d_total)
        moved -= (np.bincount(group, moved) / units)[group]
        squares = np.bincount(cluster, moved * np.sqrt(1 - 1 / units)[group]) ** 2
        variance = float(squares.sum())
        df = min(len(squares) - 1, 2 * variance**2 / np.sum((squares - squares.mean()) ** 2))
        return Jackknife(float(1 - within / total), variance, df, units, squares.max() / variance)


def interval(found: Jackknife, leading: float, level: float) -> tuple[float, float]:
    """On Fisher's scale for a correlation of √R², where the spread hardly depends on ω².

    Groups that happen to lie close give the jackknife little to go on. So the upper end allows at
    least the spread that an effect along the `leading` share of T would have.
    """
    from scipy.special import ndtri, stdtrit

    if not found.variance > 0:
        return found.omega2, found.omega2
    n, chance = found.units.sum(), (1 + level) / 2
    offset = (len(found.units) - 1) / n
    r = np.clip((found.omega2 + offset) / (1 + offset), offset / 4, 1 - 1e-12) ** 0.5
    error = found.variance**0.5 / (2 * r * (1 - r * r) * (1 + offset))
    reach = stdtrit(max(2.0, found.df), chance) * error
    least = ndtri(chance) * (leading / n) ** 0.5
    ends = np.tanh(np.maximum(0, np.arctanh(r) + np.array([-reach, max(reach, least)])))
    low, high = np.clip(ends**2 * (1 + offset) - offset, 0, 1).tolist()
    return low, high
