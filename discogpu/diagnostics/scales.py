"""A check that no column decides the distances only because of the unit it is measured in."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.choose import home_of
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import rows_from_all_over
from discogpu.messages import InputWarning, option

FEWEST_ROWS, MOST_ROWS, MOST_VALUES = 8, 64, 2**15
"""The check looks at no more than this, so that it costs a test next to nothing."""
WIDEST_STEP = 100
"""Within one unit, no column is so many times as wide as the next."""
COMPONENT = re.compile(r"(pc|pco|pca|dim|axis|comp|component)[\W_]?\d+", re.IGNORECASE)


def mixed_units(points: Response, names: Sequence[object]) -> Iterator[InputWarning]:
    """Warn if up to three columns hold 90% of the variance, and others are ten times as narrow.

    A wild value or a strong effect widens a column too, but leaves the gaps between its near values
    as they were. So those gaps must differ as well.
    """
    if (x := _uneven_sample(points)) is None:
        return
    scaled = x / np.abs(x).max()
    deviations = (scaled - scaled[0]).std(axis=0)
    widest_first = np.argsort(-deviations)[: np.count_nonzero(deviations)]
    if len(widest_first) < 2:
        return
    shares = np.cumsum(deviations[widest_first] ** 2) / np.sum(deviations**2)
    wide, rest = np.split(widest_first, [np.argmax(shares >= 0.9) + 1])
    if len(wide) > 3 or not rest.size:
        return
    narrow = rest[3 * len(rest) // 4]
    if deviations[wide[0]] < 10 * deviations[narrow] or COMPONENT.fullmatch(str(names[wide[0]])):
        return
    has_no_step = deviations[wide[-1]] < WIDEST_STEP * deviations[rest[0]]
    with np.errstate(all="ignore"):
        if _are_shares(x) or (has_no_step and (_are_amounts(x) or _are_components(scaled))):
            return
    widest = scaled[:, wide[0]]
    if len(np.unique(widest)) < 5 or _usual_gap(widest) < 7 * _usual_gap(scaled[:, narrow]):
        return
    *first, last = (repr(names[k]) for k in wide)
    have = f"columns {', '.join(first)} and {last} have" if first else f"column {last} alone has"
    yield InputWarning(
        f"The columns' units seem to differ: {have} about "
        f"{min(0.99, shares[len(wide) - 1]):.0%} of the variance, so a difference in others, such "
        f"as column {names[narrow]!r}, will be missed. To give each column the same weight, use "
        f"{option('metric', 'seuclidean')}."
    )


def _uneven_sample(points: Response) -> Floats | None:
    """A few rows on the host, if some column's range is under a fifth of another's."""
    count = min(points.n, MOST_ROWS, max(FEWEST_ROWS, MOST_VALUES // max(1, points.p)))
    if not points.has_movable_points or points.is_standardised or points.p < 2:
        return None
    if count < FEWEST_ROWS or count * points.p > 4 * MOST_VALUES:
        return None
    rows = points.row_numbers[rows_from_all_over(points.n, count)]
    with (home := home_of(points.array)).active():
        xp, x = home.xp, home.floats(home.take_rows(points.array, home.upload(rows)))
        ranges = xp.max(x, axis=0) / 2 - xp.min(x, axis=0) / 2
        is_uneven = bool(xp.any((ranges > 0) & (ranges < xp.max(ranges) / 5)))
        return home.to_host(x).astype(np.float64) if is_uneven else None


def _usual_gap(values: Floats) -> float:
    """The lowest decile of the differences between unequal values.

    That of normal data is a fifth of their deviation. Scores in coarser steps get that too.
    """
    gaps = values[:, None] - values
    return float(min(np.quantile(gaps[gaps > 0], 0.1), values.std() / 5))


def _are_shares(x: Floats) -> bool:
    totals = x.sum(axis=1)
    return bool(x.min() >= 0 and np.ptp(totals) <= 0.01 * totals.max())


def _are_amounts(x: Floats) -> bool:
    """Whether the columns are like species or genes: most come down to nothing, or vary widely.

    Scores from 1 to 5 or so come down almost as far, and are no amounts.
    """
    lowest, are_whole = x.min(axis=0), np.all(x % 1 == 0)
    if lowest.min() < 0 or np.mean((lowest >= 1) & (x.max(axis=0) <= 10)) >= 0.5:
        return False
    if x.shape[1] >= 8 and np.mean(x.std(axis=0) >= 0.3 * x.mean(axis=0)) >= 0.8:
        return True
    if are_whole:
        return bool(np.mean(lowest <= 2) >= 0.5)
    return bool(x.shape[1] >= 5 and np.mean(lowest == 0) >= 0.7)


def _are_components(x: Floats) -> bool:
    """Principal components are centred, and each is narrower than the one before."""
    deviations = x.std(axis=0)
    are_centred = np.abs(x.mean(axis=0)) <= 0.3 * deviations
    are_falling = deviations[1:] <= 1.3 * deviations[:-1]
    return bool(x.shape[1] > 3 and min(are_centred.mean(), are_falling.mean()) >= 0.8)
