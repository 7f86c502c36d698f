"""D as strips of tiles, which are kept if the budget allows and made again if not."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import isqrt
from typing import TypeVar

from discogpu.backend.base import Array, Integers
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.close_pairs import capacity_for
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.progress import Meter
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, length, pieces, steps

Value = TypeVar("Value")


def tile_side(session: Session, n: int) -> int:
    """A strip's height that is efficient for GEMM, yet wastes little on the diagonal, and fits."""
    tuning, (least, most) = session.tuning, session.tuning.heights
    best = min(most, max(least, n // (tuning.strips * max(2, session.workers))))
    return max(1, min(n, n if n <= tuning.one_tile else best, isqrt(session.largest_block)))


class Tiles:
    """The tiles on and above the diagonal, in strips.

    Each strip, and the columns of each tile, lie within one of the `blocks`. `keeping` is the
    memory that the caller will still need, or None if it makes only one pass. A `shape` overrides
    the device's best height and width.
    """

    def __init__(
        self,
        session: Session,
        response: Response,
        index: float,
        keeping: int | None,
        shape: tuple[int, int] | None = None,
        many_passes: bool = False,
    ) -> None:
        self.session, self.n = session, response.n
        height, width = shape or (tile_side(session, self.n), session.tuning.width)
        height = height if shape else length(pieces(self.n, height)[0])
        self.height, fitting = height, min(width, session.largest_block // height)
        self.side = self.n if fitting >= self.n else max(1, fitting // height) * height
        self.blocks = steps(self.n, self.side)
        self.strips = steps(self.n, height)
        reader = read(session, response, keeping or 0)
        self.source = distances_of(reader, index, self.side, len(self.strips) > 1, keeping or 0)
        self.area = self.n * (self.n + length(self.strips[0])) // 2
        size = float64s(self.area) + 256 * len(self.strips) * len(self.blocks)
        # With more columns, making a tile again costs more than fresh memory does.
        dear = response.p > (100 if response.metric == "euclidean" else 10)
        worthwhile = size <= session.tuning.worth_keeping or dear or many_passes
        self.keeps = keeping is not None and worthwhile and session.try_claim(size, keeping)
        self._kept: dict[int, list[tuple[slice, Array]]] = {}
        self._close: dict[int, Array] = {}
        self._capacity: dict[int, int] = {}
        self._counted = False

    def strip(self, rows: slice, meter: Meter) -> Iterator[tuple[slice, Array]]:
        """The columns and values of each tile in a strip. `meter` is that of the whole pass."""
        for columns, tile in self._kept.get(rows.start) or self._make(rows):
            yield columns, tile
            meter.advance(length(rows) * length(columns) / self.area)

    def times(
        self, m: Array, meter: Meter, units: Integers | None = None, apart: bool = False
    ) -> Array:
        """D·m, for (N, c) columns. With `units`, only pairs within one count, or those `apart`."""
        backend, xp, width = self.session.backend, self.session.xp, m.shape[1]

        unit_of_row = None if units is None else backend.upload(units)

        def of_strip(rows: slice) -> Array:
            across, mirrored = None, []
            for columns, tile in self.strip(rows, meter):
                if unit_of_row is not None:
                    same = unit_of_row[rows][:, None] == unit_of_row[columns]
                    tile = xp.where(~same if apart else same, tile, 0.0)
                across = add(across, tile @ m[columns, :])
                if columns != rows:
                    mirrored.append(tile.T @ m[rows, :])
            return xp.concat([backend.zeros(rows.start, width), across, *mirrored])

        return self.repairing(lambda: self.session.sum(of_strip, self.strips))

    def repairing(self, compute: Callable[[], Value]) -> Value:
        """Run the first pass over the tiles, and once more if it meets close pairs.

        Their counts stay on the device until the pass ends, so there is one wait in all.
        """
        value, first, self._counted = compute(), not self._counted, True
        if not (first and self._close):
            return value
        counts = self.session.backend.to_host(self.session.xp.stack(list(self._close.values())))
        for start, count in zip(self._close, counts.tolist(), strict=True):
            if count:
                self._capacity[start] = capacity_for(count)
                self._kept.pop(start, None)
        if not self._capacity:
            return value
        del value
        return compute()

    def _make(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        made, most = [], None
        later = [slice(max(c.start, rows.stop), c.stop) for c in self.blocks if c.stop > rows.stop]
        for columns in [rows, *later]:
            tile, close = self.source.tile(rows, columns, self._capacity.get(rows.start, 0))
            if close is not None:
                most = close if most is None else self.session.xp.maximum(most, close)
            if self.keeps:
                made.append((columns, tile))
            yield columns, tile
        if most is not None:
            self._close[rows.start] = most
        if self.keeps:
            self._kept[rows.start] = made


def all_distances(session: Session, response: Response, index: float) -> tuple[Array, float]:
    """D as one (N, N) array, and its scale, for a caller that has claimed room for three such."""
    side, everything = tile_side(session, response.n), slice(0, response.n)
    source = distances_of(read(session, response), index, side, True, 0)
    return rectangle(source, everything, everything, side), source.scale
