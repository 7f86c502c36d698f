"""D as strips of tiles, which are kept if the budget allows and made again if not.

All that the engine wants of D is a sum over its tiles. So several such sums can share one pass,
and workers can share the strips.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import isqrt
from operator import attrgetter
from typing import TypeAlias

from discogpu.backend.base import Array
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.close_pairs import capacity_for
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.progress import Meter
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float32s, float64s, length, pieces, steps_of

Strip: TypeAlias = Iterable[tuple[slice, Array]]
"""The columns and the values of tiles that follow each other in the same rows."""
TileMap: TypeAlias = Callable[[Array, slice, slice], Array]
"""Maps a tile of D, given its rows and columns, to that of another symmetric matrix."""

MOST_TILES = 6
"""The tiles that several sums share at a time. More would only spill from the cache."""


@dataclass(frozen=True)
class Summand:
    """One sum over the tiles of D, or of the matrix to which `mapping` takes them."""

    of_strip: Callable[[slice, Strip], Array]
    """What some rows' tiles add to it, as a new array."""
    finish: Callable[[Array], Array] = lambda total: total
    """A linear function that turns the sum into the answer."""
    mapping: TileMap | None = None
    whole_strips: bool = False
    """Whether `of_strip` needs all tiles of its rows at once, and has claimed room for them."""


def tile_side(session: Session, n: int) -> int:
    """A strip's height that is efficient for GEMM, yet wastes little on the diagonal, and fits."""
    tuning, (least, most) = session.tuning, session.tuning.heights
    best = min(most, max(least, n // (tuning.strips * max(2, session.workers))))
    return max(1, min(n, n if n <= tuning.one_tile else best, isqrt(session.largest_block)))


class Tiles:
    """The tiles on and above the diagonal, in strips.

    Each strip, and the columns of each tile, lie within one of the `blocks`. `keeping` is the
    memory that the caller will still need, or None if it makes only one pass. A `shape` overrides
    the device's best height and width. A worker has only the strips in its `share` of the rows.
    """

    def __init__(
        self,
        session: Session,
        response: Response,
        index: float,
        keeping: int | None,
        shape: tuple[int, int] | None = None,
        *,
        many_passes: bool = False,
        share: slice | None = None,
        float32: bool = False,
    ) -> None:
        self.session, self.n = session, response.n
        height, width = shape or (tile_side(session, self.n), session.tuning.width)
        height = height if shape else length(pieces(self.n, height)[0])
        self.height, fitting = height, min(width, session.largest_block // height)
        self.side = self.n if fitting >= self.n else max(1, fitting // height) * height
        share = share or slice(0, self.n)
        self.blocks = steps_of(slice(share.start, self.n), self.side)
        self.strips = steps_of(share, height)
        reader, is_reused = read(session, response, keeping or 0), height < self.n
        self.source = distances_of(
            reader,
            index,
            self.side,
            (keeping or 0) if is_reused else None,
            self.blocks if float32 else None,
        )
        self.area = sum(length(rows) * (self.n - rows.start) for rows in self.strips)
        self.size = (float32s if float32 else float64s)(self.area)
        self.size += 256 * len(self.strips) * len(self.blocks)
        # With more columns, making a tile again costs more than fresh memory does.
        dear = response.p > (100 if response.metric == "euclidean" else 10)
        worthwhile = self.size <= session.tuning.worth_keeping or dear or many_passes
        self.keeps = keeping is not None and worthwhile and session.try_claim(self.size, keeping)
        self._keeping: list[TileMap | None] = [None] if self.keeps else []
        self._kept: dict[tuple[int, int], dict[TileMap | None, Array]] = {}
        self._waits = height * self.side >= session.tuning.worth_a_wait
        self._close: dict[tuple[int, int], Array] = {}
        self._capacity: dict[tuple[int, int], int] = {}

    def keep_too(self, mapping: TileMap, keeping: int) -> None:
        """Keep the mapped tiles beside D's own, if that leaves `keeping` bytes free."""
        if self.keeps and self.session.try_claim(self.size, keeping):
            self._keeping.append(mapping)

    def columns_of(self, rows: slice) -> list[slice]:
        """The columns of each tile in a strip. The first tile is the square on the diagonal."""
        later = (block for block in self.blocks if block.stop > rows.stop)
        return [rows, *(slice(max(block.start, rows.stop), block.stop) for block in later)]

    def tile(self, rows: slice, columns: slice) -> Array:
        """One tile of D. Its close pairs are sure to be right once `sums` has made a pass."""
        place = rows.start, columns.start
        if kept := self._kept.get(place):
            return kept[None]
        capacity = None if self._waits else self._capacity.get(place, 0)
        tile, close = self.source.tile(rows, columns, capacity)
        if close is not None and place not in self._capacity:
            self._close[place] = close
        if self.keeps:
            self._kept[place] = {None: tile}
        return tile

    def sum(self, summand: Summand, meter: Meter) -> Array:
        return self.sums([summand], meter)[0]

    def sums(self, summands: Sequence[Summand], meter: Meter) -> list[Array]:
        """All those sums, from one pass over the tiles.

        Where a tile is too small to be worth a wait, the counts of close pairs stay on the device
        until the first pass ends. If there are any, it is made again with room for them.
        """
        totals = self._one_pass(summands, meter)
        if self._found_close_pairs():
            del totals
            totals = self._one_pass(summands, meter.part(0))
        return [summand.finish(total) for summand, total in zip(summands, totals, strict=True)]

    def _one_pass(self, summands: Sequence[Summand], meter: Meter) -> list[Array]:
        totals: list[Array] = [None] * len(summands)

        def of_tiles(task: tuple[slice, list[slice]]) -> list[Array]:
            rows, bands = task
            tiles = self._made(rows, bands, meter)
            if len(summands) == 1:
                return [summands[0].of_strip(rows, self._mapped(rows, tiles, summands[0].mapping))]
            held, parts = list(tiles), []
            for mapping, alike in groupby(summands, attrgetter("mapping")):
                mapped = list(self._mapped(rows, held, mapping))
                parts += [summand.of_strip(rows, mapped) for summand in alike]
            return parts

        def receive(parts: list[Array]) -> None:
            totals[:] = map(add, totals, parts)

        most = len(self.blocks) + 1
        if len(summands) > 1 and not any(summand.whole_strips for summand in summands):
            room = self.session.largest_block // (self.height * self.side)
            most = max(1, min(MOST_TILES, room))
        tasks = []
        for rows in self.strips:
            bands = self.columns_of(rows)
            tasks += [(rows, bands[few]) for few in pieces(len(bands), most)]
        self.session.each(of_tiles, tasks, receive)
        return totals

    def _made(self, rows: slice, bands: list[slice], meter: Meter) -> Strip:
        for columns in bands:
            yield columns, self.tile(rows, columns)
            meter.advance(length(rows) * length(columns) / self.area)

    def _mapped(self, rows: slice, strip: Strip, mapping: TileMap | None) -> Strip:
        for columns, tile in strip:
            kept = self._kept.get((rows.start, columns.start), {})
            if mapping in kept:
                tile = kept[mapping]
            elif mapping is not None:
                tile = mapping(tile, rows, columns)
                if mapping in self._keeping:
                    kept[mapping] = tile
            yield columns, tile

    def _found_close_pairs(self) -> bool:
        """Wait for the counts that are still on the device, and make room for those pairs."""
        if not self._close:
            return False
        counts = self.session.backend.to_host(self.session.xp.stack(list(self._close.values())))
        for place, count in zip(self._close, counts.tolist(), strict=True):
            self._capacity[place] = capacity_for(count)
            if count:
                self._kept.pop(place, None)
        self._close.clear()
        return bool(counts.any())


def all_distances(session: Session, response: Response, index: float) -> tuple[Array, float]:
    """D as one (N, N) array, and its scale, for a caller that has claimed room for three such."""
    side, everything = tile_side(session, response.n), slice(0, response.n)
    source = distances_of(read(session, response), index, side, 0)
    return rectangle(source, everything, everything, side), source.scale
