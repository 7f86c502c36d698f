"""The standardised Euclidean distance, which is the Euclidean distance between z-scores.

As in SciPy, a column's variance is that of all rows, with N − 1 as its divisor. It ignores the
groups, so permutation tests stay exact. A constant column, for which SciPy gives NaN, adds nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.backend.choose import home_of
from discogpu.engine.data.response import BlockMeans, Response, read
from discogpu.engine.session import Session
from discogpu.engine.sizes import pieces


def z_scores(xp: Any, x: Array) -> Array:
    """Those of each column in each of (B, N, p) data sets."""
    x = x - x[:, :1, :]
    reach = xp.max(xp.abs(x), axis=1, keepdims=True)
    x = x / xp.where(reach > 0, reach, 1.0)  # so that no square overflows or vanishes
    x = x - xp.mean(x, axis=1, keepdims=True)
    deviations = xp.sqrt(xp.sum(x * x, axis=1, keepdims=True) / max(1, x.shape[1] - 1))
    return x / xp.where(deviations > 0, deviations, 1.0)


def standardised(session: Session, points: Response) -> Response:
    """The points as `z_scores`, which their reader makes. The array stays as it is."""
    means, factors = session.part(partial(_means_and_factors, points=points), 0)

    def scaled(part: Response) -> Response:
        step = BlockMeans(np.zeros(part.size, np.int64), means[None], factors[None])
        after = part.after and scaled(part.after)
        return replace(part.less_means(step), after=after, is_standardised=True)

    return scaled(points)


def _means_and_factors(session: Session, points: Response) -> tuple[Floats, Floats]:
    """Each column's mean and 1 / SD, taken where the points live and have all their digits."""
    home = home_of(points.array)
    at_home = Session(home, session.budget, session.settings, session.meter)
    with home.active():
        reader, xp, n = read(at_home, points), home.xp, points.n

        def of_columns(band: slice) -> Floats:
            first = reader.points(slice(0, 1), band)
            strips = at_home.batches(n, first.shape[1], blocks=4)

            def over_rows(join: Callable[..., Array], of_strip: Callable[[Array], Array]) -> Array:
                return reduce(join, (of_strip(reader.points(s, band) - first) for s in strips))

            reach = over_rows(xp.maximum, lambda x: xp.max(xp.abs(x), axis=0))
            reach = xp.where(reach > 0, reach, 1.0)
            mean = over_rows(xp.add, lambda x: xp.sum(x / reach, axis=0)) / n
            squares = over_rows(xp.add, lambda x: xp.sum((x / reach - mean) ** 2, axis=0))
            deviation = reach * xp.sqrt(squares / max(1, n - 1))
            session.meter.advance(0)
            return home.to_host(xp.stack([first[0, :] + reach * mean, deviation]))

        bands = pieces(points.p, at_home.scratch(16))
        means, deviations = np.hstack(list(map(of_columns, bands))).astype(np.float64)
    return means, 1 / np.where(deviations >= np.finfo(float).tiny, deviations, 1.0)
