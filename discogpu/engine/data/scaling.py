"""An origin and a unit for the points, in which their squares neither cancel nor overflow."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

from discogpu.backend.base import Array
from discogpu.engine.data.response import Reader


class Scaling:
    """The origin is a median of a few rows and the unit a power of two, so integers stay exact."""

    def __init__(self, reader: Reader) -> None:
        session, xp = reader.session, reader.session.xp
        self.reader = reader
        count = min(7, reader.n)
        few = session.backend.arange(0, count) * (reader.n // count)

        def middle_and_spread(columns: slice) -> tuple[Array, Array]:
            x = xp.sort(reader.points_at(few, columns), axis=0, stable=False)
            return x[count // 2, :] + 0.0, xp.max(x[-1, :] - x[0, :])

        bands = session.map(middle_and_spread, session.batches(reader.p, count))
        middles, spreads = zip(*bands, strict=True)
        self.origin = session.join(middles)

        def reach(block: tuple[slice, slice]) -> Array:
            return xp.max(xp.abs(reader.points(*block) - self.origin[block[1]]))

        # The largest value serves as the unit, unless the points huddle far from 0, where their
        # squares in that unit could leave float32's range.
        largest, spread = reader.response.largest, float(reduce(xp.maximum, spreads))
        if not (0 < largest < 2.0**100 and spread > 2.0**-20 * largest):
            largest = float(xp.max(xp.stack(session.map(reach, reader.blocks()))))
        self.scale = unit_scale(largest, session.backend.has_float64)

    def shifted(self, rows: slice, columns: slice) -> Array:
        """The points less the origin. The subtraction itself widens float32, which saves a pass."""
        backend, x = self.reader.session.backend, self.reader.values(rows, columns)
        return (x if x.dtype == backend.xp.float32 else backend.floats(x)) - self.origin[columns]

    def centred(self, rows: slice, columns: slice) -> Array:
        points = self.shifted(rows, columns)
        points *= self.scale
        return points


def unit_scale(largest: float, has_float64: bool) -> float:
    """The power of two that brings `largest` close to 1."""
    if not math.isfinite(largest):
        raise overflow(has_float64)
    limit = 1000 if has_float64 else 120
    return 2.0 ** -max(-limit, min(limit, math.frexp(largest)[1]))


def unit_scales(xp: Any, values: Array) -> Array:
    """For each data set, the power of two that brings its largest value close to 1."""
    reach = xp.max(xp.reshape(xp.abs(values), (values.shape[0], -1)), axis=1)
    floor = xp.finfo(values.dtype).smallest_normal * 16
    return 2.0 ** -xp.floor(xp.log2(xp.where(reach > floor, reach, float(floor))))


def overflow(has_float64: bool) -> ValueError:
    return ValueError(
        f"The differences within x overflow float{64 if has_float64 else 32}. "
        "Divide x by a constant, which leaves F and the p-value as they are."
    )
