"""D as strips of tiles, which are kept if the budget allows and made again if not."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import isqrt
from typing import TypeVar

from discogpu.backend.base import Array
from discogpu.engine.distances.close_pairs import capacity_for
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.distances.sources import distances_of
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces

Value = TypeVar("Value")

WORTH_KEEPING = 2**30
"""Beyond these bytes, fresh host memory costs about as much as narrow points' distances do."""


def tile_side(session: Session, n: int) -> int:
    """A side that is efficient for GEMM, yet wastes little on the diagonal, and fits."""
    if session.backend.cache_bound:
        best = n if n <= 384 else min(512, max(288, n // (5 * max(2, session.workers))))
    else:
        best = min(8192, max(2048, n // 8)) if session.backend.on_gpu else 1024
    return max(1, min(n, best, isqrt(session.largest_block)))


class Tiles:
    """The tiles on and above the diagonal, in strips.

    Tiles are square unless a `height` is given. `keeping` is the memory that the caller will
    still need, or None if it makes only one pass.
    """

    def __init__(
        self,
        session: Session,
        response: Response,
        index: float,
        keeping: int | None,
        height: int | None = None,
    ) -> None:
        self.session, self.n = session, response.n
        self.side = tile_side(session, self.n)
        if height is not None:
            self.side = max(height, min(self.n, session.largest_block // height, 4096))
        self.columns = pieces(self.n, self.side)
        self.strips = self.columns if height is None else pieces(self.n, height)
        reader = Reader(session, response, keeping or 0)
        self.source = distances_of(reader, index, self.side, len(self.strips) > 1, keeping or 0)
        self.area = self.n * (self.n + length(self.strips[0])) // 2
        size = 8 * self.area + 256 * len(self.strips) * len(self.columns)
        worthwhile = size <= WORTH_KEEPING or response.p > 100 or session.backend.on_gpu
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

    def times(self, m: Array, meter: Meter) -> Array:
        """D·m, for (N, c) columns."""
        backend, xp, width = self.session.backend, self.session.xp, m.shape[1]

        def of_strip(rows: slice) -> Array:
            across, mirrored = backend.zeros(length(rows), width), []
            for columns, tile in self.strip(rows, meter):
                across += tile @ m[columns, :]
                if columns != rows:
                    mirrored.append(tile.T @ m[rows, :])
            return xp.concat([backend.zeros(rows.start, width), across, *mirrored])

        return self.first_pass(lambda: self.session.sum(of_strip, self.strips))

    def first_pass(self, compute: Callable[[], Value]) -> Value:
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
        later = [slice(max(c.start, rows.stop), c.stop) for c in self.columns if c.stop > rows.stop]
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
