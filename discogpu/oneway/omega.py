"""ω², the population's S/T, and its interval.

With ĝ the mean distances over pairs of different units and π the groups' shares, the estimate is
1 − Σ πₖ·ĝₖₖ / πᵀĝπ. Unlike R² it does not count a row's distance of 0 to itself. With strata, both
sums are taken within each and then added up, so that the strata's own differences stay out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.products import Products
from discogpu.engine.codes import crossed, first_rows, renumbered
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import among_a_few
from discogpu.engine.planner import plan
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s

NO_VARIANCE = 1e-24
"""A standard error below 10⁻¹² is rounding."""


def omega_squared(total: Floats | float, within: Floats, sizes: Integers) -> Floats:
    """ω² for independent rows, from T and the (..., K) dispersions within each group.

    A group of one shows no spread, and is given that of the others.
    """
    n, df = sizes.sum(), sizes - 1
    with np.errstate(all="ignore"):
        pooled = within.sum(axis=-1, keepdims=True) / df.sum()
        mean_distance = 2 * np.where(df > 0, within / df, pooled)
        return 1 - mean_distance @ sizes / (2 * total + mean_distance @ sizes / n)


@dataclass(frozen=True)
class Stratum:
    """The two sums of the estimate in one stratum, and how they change without each unit.

    The arrays have an entry for each cell, which is the rows of one unit in one group.
    """

    within: float
    """N·Σ πₖ·ĝₖₖ, for the stratum's N rows."""
    total: float
    """N·πᵀĝπ."""
    within_change: Floats
    total_change: Floats
    group: Integers
    unit: Integers


def stratum_of(sums: Floats, codes: Integers, units: Integers) -> Stratum:
    """Leave out each unit in turn, with the shares π fixed.

    `sums` is `sums_to_groups`: (N, K), with a column for each of the groups that occur in `codes`.
    """
    labels, clusters, k = renumbered(codes), renumbered(units), sums.shape[1]
    cells = crossed(clusters, labels) if clusters.max() + 1 < len(clusters) else clusters
    first = first_rows(cells)
    group, cluster = labels[first], clusters[first]
    rows, sizes = np.bincount(cells), np.bincount(labels)

    def summed(values: Floats | Integers, by: Integers) -> Floats:
        places = (by[:, None] * k + np.arange(k)).ravel()
        return np.bincount(places, values.ravel()).astype(float, copy=False).reshape(-1, k)

    in_cluster = np.zeros((clusters.max() + 1, k))
    in_cluster[cluster, group] = rows
    cell_sums, cell_pairs = summed(sums, cells), rows[:, None] * (sizes - in_cluster[cluster])
    all_sums, all_pairs = summed(cell_sums, group), summed(cell_pairs, group)
    shares, same = sizes / len(codes), group[:, None] == np.arange(k)
    with np.errstate(all="ignore"):
        pooled = np.trace(all_sums) / np.trace(all_pairs)
        g = np.where(all_pairs > 0, all_sums / all_pairs, pooled)  # one unit shows no spread
        times = np.where(same, 2, 1)  # a group's sum with itself holds each pair twice
        left = all_pairs[group] - cell_pairs * times
        change = np.where(left > 0, (all_sums[group] - cell_sums * times) / left - g[group], 0)
    return Stratum(
        within=float(sizes @ np.diag(g)),
        total=float(sizes @ g @ shares),
        within_change=sizes[group] * change[same],
        total_change=sizes[group] * (np.where(same, change, 2 * change) @ shares),
        group=codes[first],
        unit=units[first],
    )


@dataclass(frozen=True)
class Jackknife:
    """An estimate of ω², and what leaving out one unit at a time says of its variance."""

    omega2: float
    variance: float
    df: float
    """The degrees of freedom of the variance, by Satterthwaite's approximation."""
    units: Integers
    """The number of independent units in each group: (K,)."""
    df_between: int
    largest_share: float
    """The largest share of the variance that one unit has."""


def jackknife(strata: Sequence[Stratum], whole_strata: bool = False) -> Jackknife:
    """The estimate over all strata, and its variance from leaving out units or `whole_strata`."""
    within, total = np.sum([(s.within, s.total) for s in strata], axis=0)
    group = np.concatenate([s.group for s in strata])
    unit = np.concatenate([s.unit for s in strata])
    stratum = np.repeat(np.arange(len(strata)), [len(s.group) for s in strata])
    alike = renumbered(stratum * (group.max() + 1) + group)  # the units that were sampled together
    units, df_between = np.bincount(group), int(alike.max()) + 1 - len(strata)
    if whole_strata:
        within_change, total_change = -np.array([(s.within, s.total) for s in strata]).T
        unit, alike = np.arange(len(strata)), np.zeros(len(strata), np.int64)
    else:
        within_change = np.concatenate([s.within_change for s in strata])
        total_change = np.concatenate([s.total_change for s in strata])
    with np.errstate(all="ignore"):
        counts = np.bincount(alike)
        moved = within / total - (within + within_change) / (total + total_change)
        moved -= (np.bincount(alike, moved) / counts)[alike]
        squares = np.bincount(renumbered(unit), moved * np.sqrt(1 - 1 / counts)[alike]) ** 2
        variance = squares.sum()
        df = min(len(squares) - 1, 2 * variance**2 / np.sum((squares - squares.mean()) ** 2))
        omega2, largest_share = float(1 - within / total), squares.max() / variance
    variance = float(variance) if variance > NO_VARIANCE else 0.0
    return Jackknife(omega2, variance, df, units, df_between, largest_share)


def interval(fit: Jackknife, leading: float, level: float) -> tuple[float, float]:
    """The confidence interval, on Fisher's z scale for √R², where the spread hardly depends on ω².

    Groups that happen to lie close give the jackknife little to go on. So the upper end allows at
    least the spread that an effect along the `leading` share of T would have.
    """
    from scipy.special import ndtri, stdtrit

    if np.isnan(fit.omega2):
        return np.nan, np.nan
    if not fit.variance:  # the jackknife has nothing to go on
        return 0.0, 1.0
    n, chance = fit.units.sum(), (1 + level) / 2
    offset = fit.df_between / n
    r = np.clip((fit.omega2 + offset) / (1 + offset), offset / 4, 1 - 1e-12) ** 0.5
    error = fit.variance**0.5 / (2 * r * (1 - r * r) * (1 + offset))
    half_width = stdtrit(max(2.0, fit.df), chance) * error
    least = ndtri(chance) * (leading / n) ** 0.5
    ends = np.tanh(np.maximum(0, np.arctanh(r) + np.array([-half_width, max(half_width, least)])))
    low, high = np.clip(ends**2 * (1 + offset) - offset, 0, 1).tolist()
    return low, high


def sums_to_groups(
    session: Session, response: Response, codes: Integers, clusters: Integers | None, index: float
) -> tuple[Floats, float]:
    """DM: each row's sum of distances to each group, leaving out its own cluster, and the scale."""
    n, k = response.n, int(codes.max()) + 1
    session.claim(float64s(7, n, k), "the sums of distances to each group")
    shape = Shape(n, response.p, index, columns=1, replicates=0, largest=n)
    algorithm, _, _ = plan(session, response, shape, (Products,), float64s(3, n, k))
    m = 1.0 * (codes[:, None] == np.arange(k))
    return algorithm.ask_d_times(m, session.meter, clusters, apart=True)(), algorithm.scale


def leading_share(session: Session, response: Response, index: float) -> float:
    """The first principal coordinate's share of T, among a few rows."""
    d = among_a_few(session, response, 160)[0].astype(np.float64) ** index
    d = d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()
    return float(np.linalg.eigvalsh(d)[0] / np.trace(d)) if np.trace(d) else 1.0
