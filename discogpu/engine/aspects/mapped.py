"""Other matrices than D, cut into D's own tiles, so that a route finds their forms too."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from discogpu.backend.base import Array
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.routes.products import Products
from discogpu.engine.runtime.progress import Meter

Mapping = Callable[[Array, slice, slice], Array]
"""From a tile of D, its rows and its columns, to a tile with a zero diagonal."""


class Mapped(Tiles):
    def __init__(self, tiles: Tiles, mapping: Mapping, keeping: int) -> None:
        vars(self).update(vars(tiles))
        self.tiles, self.mapping, self._kept, self._close = tiles, mapping, {}, {}
        self.keeps_own = tiles.keeps and tiles.session.try_claim(8 * tiles.area, keeping)

    def _make(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        made = []
        for columns, d in self.tiles.strip(rows, Meter()):
            tile = self.mapping(d, rows, columns)
            if self.keeps_own:
                made.append((columns, tile))
            yield columns, tile
        if made:
            self._kept[rows.start] = made


def on_other_tiles(route: Products, mapping: Mapping) -> Products:
    """A route that has observed D, for the mapped matrix. It has yet to observe that."""
    other = copy(route)
    other.tiles = Mapped(route.tiles, mapping, route.session.budget // 8)
    return other


def remoteness(xp: Any, d: Array, rate: Array) -> Array:
    """1 less a Gaussian kernel. Like a distance, it is 0 between equal rows."""
    return 1 - xp.exp(d * d * rate)
