"""An origin and a unit for the points, in which their squares neither cancel nor overflow."""

from __future__ import annotations

import math

from discogpu.backend.base import Array
from discogpu.engine.response import Reader
from discogpu.engine.session import pieces


class Frame:
    """The origin is a median of a few rows and the unit a power of two, so integers stay exact."""

    def __init__(self, reader: Reader) -> None:
        session, xp = reader.session, reader.session.xp
        self.reader = reader
        count = min(7, reader.n)
        few = session.backend.arange(0, count) * (reader.n // count)
        self.origin = session.join(
            [
                xp.sort(reader.points_at(few, columns), axis=0, stable=False)[count // 2, :] + 0.0
                for columns in pieces(reader.p, session.block // count)
            ]
        )

        def reach(block: tuple[slice, slice]) -> Array:
            offsets = reader.points(*block) - self.origin[block[1]]
            return xp.maximum(xp.max(offsets), -xp.min(offsets))

        largest = float(xp.max(xp.stack(session.map(reach, reader.blocks()))))
        self.scale = unit_scale(largest, session.backend.has_float64)

    def centred(self, rows: slice, columns: slice) -> Array:
        points = self.reader.points(rows, columns) - self.origin[columns]
        points *= self.scale
        return points


def unit_scale(largest: float, has_float64: bool) -> float:
    """The power of two that brings `largest` close to 1."""
    if not math.isfinite(largest):
        raise ValueError(
            f"The differences within x overflow float{64 if has_float64 else 32}. "
            "Divide x by a constant, which leaves F and the p-value as they are."
        )
    limit = 1000 if has_float64 else 120
    return 2.0 ** -max(-limit, min(limit, math.frexp(largest)[1]))
