"""Many groups: look up each row's distances to its own group, and no others."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.engine.designs import OneHot
from discogpu.engine.permutations import Draw
from discogpu.engine.progress import Meter
from discogpu.engine.response import Response
from discogpu.engine.routes.products import distance_cost
from discogpu.engine.routes.route import Rates, Route, Shape
from discogpu.engine.session import Session, length, pieces
from discogpu.engine.survey import survey
from discogpu.engine.tiles import Tiles


class Gathers(Route[OneHot]):
    """Works through D a strip of whole rows at a time, so that the lookups stay in the cache."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        n, least = shape.n, self.least_memory(shape)
        best = max(16, 2**17 // n) if session.backend.cache_bound else session.block // n
        room = (session.free - least) // (64 * n * session.workers)
        height = max(1, min(n, best, room, session.largest_block // 16))
        session.claim(16 * n * (height * session.workers - 1))
        self.tiles = Tiles(session, response, shape.index, least, height)
        self.scale = self.tiles.source.scale

    @staticmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.largest is None:
            return None
        each_row = 2 * rates.sort + (shape.largest + 12) * rates.gather
        return 2 * distance_cost(shape, rates), shape.n * each_row

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return 40 * shape.n + 16 * (shape.columns + 1) * (shape.largest or 0)

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        found = survey(self.tiles, groups, meter)
        self.total = found.total
        if groups is not None:
            # A roster has one line for each group, padded with N, which points to a zero.
            place = np.arange(groups.sizes.max())
            starts = (np.cumsum(groups.sizes) - groups.sizes)[:, None]
            slots = np.where(place < groups.sizes[:, None], starts + place, self.shape.n)
            self.slots = self.session.backend.upload(slots)
        return found.within

    def batches(self, design: OneHot, count: int, dtype: DType) -> tuple[list[slice], bool]:
        most = count if self.session.backend.on_gpu else 2048
        return pieces(count, self.session.how_many(self.least_memory(self.shape), most)), False

    def dispersions(
        self, design: OneHot, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        n, (k, width) = self.shape.n, self.slots.shape
        pairs_each = length(self.tiles.strips[0]) * width
        parts = pieces(length(batch), min(session.largest_block, 2 * session.block) // pairs_each)

        def rosters(part: slice) -> tuple[Array, Array]:
            """The members of each group in each replicate, and each row's line among them."""
            lines, members = [], []
            for few in pieces(length(part), session.block // n):
                start = batch.start + part.start
                labels = design.permuted(draw(slice(start + few.start, start + few.stop)))
                padding = backend.zeros(length(few), 1, dtype=xp.int64) + n
                listed = xp.concat([xp.astype(design.members(labels), xp.int64), padding], axis=1)
                members.append(xp.reshape(backend.lookup(listed, self.slots), (-1, width)))
                lines.append(labels + backend.arange(few.start, few.stop, xp.int32)[:, None] * k)
                meter.advance(0)
            return session.join(members), session.join(lines)

        tables = session.map(rosters, parts)
        weights = xp.tile(design.weights[0, :], (length(parts[0]),))
        ones = backend.zeros(width) + 1

        def own_sums(rows: slice) -> Array:
            tiles = [tile for _, tile in self.tiles.strip(rows, meter)]
            strip = xp.reshape(xp.concat([*tiles, backend.zeros(length(rows), 1)], axis=1), (-1,))
            row_starts = backend.arange(0, length(rows))[:, None, None] * (n + 1)
            sums = []
            for members, lines in tables:
                line = xp.reshape(lines[:, rows].T, (-1,))
                places = xp.reshape(xp.take(members, line, axis=0), (length(rows), -1, width))
                places += row_starts
                own = backend.lookup(strip, xp.reshape(places, (-1, width))) @ ones
                own *= xp.take(weights, line)
                sums.append(xp.sum(xp.reshape(own, (length(rows), -1)), axis=0))
                meter.advance(0)
            return session.join(sums)

        return (self.total - session.sum(own_sums, self.tiles.strips) / 2)[None, :]
