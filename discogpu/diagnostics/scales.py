"""A check that no column decides the distances only because of the unit it is measured in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.choose import home_of
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import rows_from_all_over
from discogpu.messages import InputWarning, option

FEWEST_ROWS, MOST_ROWS, MOST_VALUES = 8, 64, 2**15
"""The check looks at no more than this, so that it costs a test next to nothing."""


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
    if deviations[wide[0]] < 10 * deviations[narrow] or _share_one_unit(x, deviations):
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
    """The lowest decile of the differences between unequal values."""
    gaps = values[:, None] - values
    return float(np.quantile(gaps[gaps > 0], 0.1))


def _share_one_unit(x: Floats, deviations: Floats) -> bool:
    """Whether the columns are counts, shares or principal components, whose widths differ anyway.

    Counts and shares are never negative, and most of their columns come down to nothing.
    """
    with np.errstate(all="ignore"):
        if x.min() < 0:
            are_centred = np.abs(x.mean(axis=0)) <= 0.3 * x.std(axis=0)
            are_falling = deviations[1:] <= 1.3 * deviations[:-1]
            return bool(min(are_centred.mean(), are_falling.mean()) >= 0.8 and x.shape[1] > 3)
        totals, lowest = x.sum(axis=1), x.min(axis=0)
        if np.ptp(totals) <= 0.01 * totals.max():
            return True
        if np.all(x % 1 == 0):
            return bool(np.mean(lowest <= 2) >= 0.5)
        return bool(x.shape[1] >= 5 and np.mean(lowest == 0) >= 0.7)
