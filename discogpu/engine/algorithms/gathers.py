"""Many groups: look up each row's distances to its own group, and no others."""

from __future__ import annotations

from math import isqrt
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.products import distance_cost
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.data.response import Response
from discogpu.engine.distances.tiles import Strip, Summand
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float32s, float64s, length, part_of, pieces


class Gathers(TileAlgorithm):
    """Works through D in strips, and a few rows at a time so that lookups stay in the cache.

    A roster lists one group's rows in rising order, padded on the left with row 0. A strip is
    zero on and below the diagonal, so the padding adds nothing, each pair counts once, and the
    left part of the rosters can be skipped more and more.
    """

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        narrow = session.tuning.short_indices and shape.n * (shape.columns + 1) < 2**16
        self.dtype = session.xp.int16 if narrow else session.xp.int32
        """That of the places among about K/2 rows of a strip. Narrow ones are copied faster."""

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.largest is None:
            return None
        each_row = 2 * rates.sort + 0.7 * (shape.largest + 48) * rates.gather
        return distance_cost(shape, rates), shape.n * each_row

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(5, shape.n) + float64s(2, shape.columns + 1, shape.largest or 0)

    def tile_shape(self) -> tuple[int, int]:
        """Low strips, for whose whole length this claims the room."""
        session, shape, n = self.session, self.shape, self.shape.n
        # A strip copies all rosters once, which only about as many rows as groups can pay for.
        best = max(64, session.tuning.lookup_strip // n, min(256, n // 16, shape.columns))
        room = (session.free - self.least_memory(shape)) // float64s(8, n, session.workers)
        height = max(1, min(n, best, room, isqrt(session.largest_block)))
        session.claim(float64s(2, n, height * session.workers - 1))
        return height, 4096

    def held(self, design: OneHot, dtype: DType) -> int:
        return float32s(self.shape.n) + float32s(len(design.sizes), int(design.sizes.max()))

    def batches(self, design: Any, count: int, dtype: DType) -> tuple[list[slice], bool]:
        most = min(count, self.session.tuning.lookup_batch)
        return pieces(count, self.session.how_many(self.least_memory(self.shape), most)), False

    def summand(self, design: OneHot, draw: Draw, batch: slice, dtype: DType) -> Summand:
        """T − W, in float64 whatever the `dtype`."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        from_end = np.arange(design.sizes.max(), 0, -1)
        places = np.cumsum(design.sizes)[:, None] - from_end + 1
        slots = backend.upload(np.where(from_end <= design.sizes[:, None], places, 0))
        (k, width), room = slots.shape, session.scratch(2)
        parts = pieces(length(batch), 4 * room // (k * width))
        tables = session.map(
            lambda few: self._rosters(design, slots, draw, part_of(batch, few)), parts
        )
        latest = np.full(width, self.shape.n)
        if not backend.compiles_shapes:
            latest = backend.to_host(
                xp.max(xp.stack([xp.max(r, axis=0) for r, _ in tables]), axis=0)
            )
        weights = xp.tile(design.weights[0, :], (length(parts[0]),))

        def of_strip(rows: slice, tiles: Strip) -> Array:
            diagonal, *later = (tile for _, tile in tiles)
            before = backend.zeros(length(rows), rows.start)
            strip = xp.concat([before, xp.triu(diagonal), *later], axis=1)
            skipped, sums = int(np.searchsorted(latest, rows.start)), []
            for rosters, roster_of_row in tables:
                rosters_used = roster_of_row[rows, :]
                to_group = self._look_up(strip, rosters[:, skipped:], rosters_used, room)
                sums.append(xp.sum(to_group * backend.lookup(weights, rosters_used), axis=0))
                session.meter.advance(0)
            return xp.sum(strip) / self.shape.n - session.join(sums)[None, :]

        return Summand(of_strip, whole_strips=True)

    def _look_up(self, strip: Array, rosters: Array, rosters_used: Array, room: int) -> Array:
        """Each row's sum of distances to the rosters that `rosters_used` names for it."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        (height, n), count, width = strip.shape, rosters_used.shape[1], rosters.shape[1]
        step = max(1, min(height, room // (count * width), xp.iinfo(self.dtype).max // n))
        rosters, ones = xp.asarray(rosters, copy=True), backend.zeros(width) + 1
        row_starts = xp.astype(backend.arange(0, step) * n, self.dtype)[:, None]

        def of_rows(few: slice) -> Array:
            places = xp.take(rosters, xp.reshape(rosters_used[few, :], (-1,)), axis=0)
            places = xp.reshape(places, (length(few), -1))
            places += row_starts[: length(few), :]
            distances = backend.lookup(xp.reshape(strip[few, :], (-1,)), places)
            return xp.reshape(distances, (-1, width)) @ ones

        return xp.reshape(
            session.join([of_rows(few) for few in pieces(height, step)]), rosters_used.shape
        )

    def _rosters(
        self, design: OneHot, slots: Array, draw: Draw, batch: slice
    ) -> tuple[Array, Array]:
        """The rosters of these replicates, (R·K, width), and which one holds each row, (N, R)."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        k, width = slots.shape
        rosters, numbers = [], []
        for few in session.batches(length(batch), self.shape.n):
            labels = design.permuted(draw(part_of(batch, few)))
            members = xp.astype(design.members(labels), self.dtype)
            padded = xp.concat([backend.zeros(length(few), 1, dtype=self.dtype), members], axis=1)
            rosters.append(xp.reshape(backend.lookup(padded, slots), (-1, width)))
            numbers.append(labels + backend.arange(few.start, few.stop, xp.int32)[:, None] * k)
            session.meter.advance(0)
        by_row = xp.reshape(session.join(numbers).T, (-1,))  # laid out anew, row by row
        return session.join(rosters), xp.reshape(by_row, (self.shape.n, -1))
