"""Many groups: look up each row's distances to its own group, and no others."""

from __future__ import annotations

from math import isqrt

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.backend.tuning import Rates
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.products import distance_cost
from discogpu.engine.routes.route import Route, Shape
from discogpu.engine.routes.survey import survey
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, part_of, pieces


class Gathers(Route[OneHot]):
    """Works through D in strips, and a few rows at a time so that lookups stay in the cache.

    A roster lists one group's rows in rising order, padded on the left with row 0. A strip is
    zero on and below the diagonal, so the padding adds nothing, each pair counts once, and the
    left part of the rosters can be skipped more and more.
    """

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        n, least = shape.n, self.least_memory(shape)
        # A strip copies all rosters once, which only about as many rows as groups can pay for.
        best = max(64, session.tuning.lookup_strip // n, min(256, n // 16, shape.columns))
        room = (session.free - least) // (64 * n * session.workers)
        height = max(1, min(n, best, room, isqrt(session.largest_block)))
        session.claim(16 * n * (height * session.workers - 1))
        self.tiles = Tiles(session, response, shape.index, least, (height, 4096))
        self.scale = self.tiles.source.scale
        narrow = session.tuning.short_indices and n * (shape.columns + 1) < 2**16
        self.dtype = session.xp.int16 if narrow else session.xp.int32
        """Of places among about K/2 rows of a strip. Narrow ones are copied faster."""

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.largest is None:
            return None
        each_row = 2 * rates.sort + 0.7 * (shape.largest + 16) * rates.gather
        return distance_cost(shape, rates), shape.n * each_row

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return 40 * shape.n + 16 * (shape.columns + 1) * (shape.largest or 0)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        found = survey(self.tiles, groups, meter)
        self.total = found.total
        if groups is not None:
            from_end = np.arange(groups.sizes.max(), 0, -1)
            places = np.cumsum(groups.sizes)[:, None] - from_end + 1
            self.slots = self.session.backend.upload(places * (from_end <= groups.sizes[:, None]))
        return found.within

    def batches(self, design: OneHot, count: int, dtype: DType) -> tuple[list[slice], bool]:
        most = min(count, self.session.tuning.lookup_batch)
        return pieces(count, self.session.how_many(self.least_memory(self.shape), most)), False

    def dispersions(
        self, design: OneHot, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        k, width = self.slots.shape
        room = min(session.largest_block, 2 * session.block)
        parts = pieces(length(batch), 4 * room // (k * width))
        tables = session.map(lambda part: self._rosters(design, draw, part_of(batch, part)), parts)
        latest = np.full(width, self.shape.n)
        if not backend.compiles_shapes:
            latest = backend.to_host(
                xp.max(xp.stack([xp.max(r, axis=0) for r, _ in tables]), axis=0)
            )
        weights = xp.tile(design.weights[0, :], (length(parts[0]),))

        def own_sums(rows: slice) -> Array:
            diagonal, *later = (tile for _, tile in self.tiles.strip(rows, meter))
            before = backend.zeros(length(rows), rows.start)
            strip = xp.concat([before, xp.triu(diagonal), *later], axis=1)
            skipped, sums = int(np.searchsorted(latest, rows.start)), []
            for rosters, roster_of_row in tables:
                own = roster_of_row[rows, :]
                found = self._look_up(strip, rosters[:, skipped:], own, room)
                sums.append(xp.sum(found * backend.lookup(weights, own), axis=0))
                meter.advance(0)
            return session.join(sums)

        return (self.total - session.sum(own_sums, self.tiles.strips))[None, :]

    def _look_up(self, strip: Array, rosters: Array, own: Array, room: int) -> Array:
        """Each row's sum of distances to the rosters that `own` names for it."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        (height, n), count, width = strip.shape, own.shape[1], rosters.shape[1]
        step = max(1, min(height, room // (count * width), xp.iinfo(self.dtype).max // n))
        rosters, ones = xp.asarray(rosters, copy=True), backend.zeros(width) + 1
        row_starts = xp.astype(backend.arange(0, step) * n, self.dtype)[:, None]

        def of(few: slice) -> Array:
            places = xp.take(rosters, xp.reshape(own[few, :], (-1,)), axis=0)
            places = xp.reshape(places, (length(few), -1))
            places += row_starts[: length(few), :]
            found = backend.lookup(xp.reshape(strip[few, :], (-1,)), places)
            return xp.reshape(found, (-1, width)) @ ones

        return xp.reshape(session.join([of(few) for few in pieces(height, step)]), own.shape)

    def _rosters(self, design: OneHot, draw: Draw, batch: slice) -> tuple[Array, Array]:
        """The rosters of these replicates, (R·K, width), and which one holds each row, (N, R)."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        k, width = self.slots.shape
        rosters, numbers = [], []
        for few in pieces(length(batch), session.block // self.shape.n):
            labels = design.permuted(draw(part_of(batch, few)))
            members = xp.astype(design.members(labels), self.dtype)
            padded = xp.concat([backend.zeros(length(few), 1, dtype=self.dtype), members], axis=1)
            rosters.append(xp.reshape(backend.lookup(padded, self.slots), (-1, width)))
            numbers.append(labels + backend.arange(few.start, few.stop, xp.int32)[:, None] * k)
            session.meter.advance(0)
        by_row = xp.reshape(session.join(numbers).T, (-1,))  # laid out anew, row by row
        return session.join(rosters), xp.reshape(by_row, (self.shape.n, -1))
