"""The arrays that a generator needs in every chunk, prepared and uploaded once for a study."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

MOST_CONSTANTS, MOST_BYTES = 32, 2**29
"""Beyond these the least recently used is forgotten, since some arrays differ in every chunk."""


class Constants:
    """What has been made of host arrays, which are known by their contents.

    So an array may be built anew for each chunk, and one that has been changed counts as another.
    """

    def __init__(self, study: str | None = None) -> None:
        self._study, self._lock = study or uuid4().hex, threading.RLock()
        self._known: list[tuple[NDArray[Any], dict[Hashable, Any]]] = []
        """Each array with what was made of it, the most recently used last."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_this_process, (self._study,)

    def once(self, values: NDArray[Any], purpose: Hashable, make: Callable[[], Any]) -> Any:
        """``make()``, unless it has been called for these values and that purpose."""
        with self._lock:
            made = self._made_of(values)
            if purpose not in made:
                made[purpose] = make()
            return made[purpose]

    def _made_of(self, values: NDArray[Any]) -> dict[Hashable, Any]:
        known = self._known
        for place, (other, _) in enumerate(known):
            if other.dtype == values.dtype and np.array_equal(other, values):
                known.append(known.pop(place))
                return known[-1][1]
        known.append((values.copy(), {}))
        while len(known) > MOST_CONSTANTS or sum(old.nbytes for old, _ in known[:-1]) > MOST_BYTES:
            del known[0]
        return known[-1][1]


@lru_cache(maxsize=1)
def _in_this_process(study: str) -> Constants:
    """A worker keeps the constants of its latest study from one chunk to the next."""
    return Constants(study)


def like_the_draws(values: NDArray[Any]) -> NDArray[Any]:
    """Floats in float32, unless they are tiny, large enough to swamp a draw, or vary too little.

    Entries too small for float32's normal range become 0, since a CPU is very slow on those.
    """
    if values.dtype.kind != "f" or values.dtype.itemsize <= 4 or not values.size:
        return values
    columns = np.atleast_1d(values)
    size, spread = np.abs(columns).max(axis=0), np.ptp(columns, axis=0)
    is_extreme = size.max() > 1e4 or 0 < size.max() < 1e-30
    if is_extreme or np.any((spread > 1e-12 * size) & (spread < 1e-4 * size)):
        return values
    return np.where(np.abs(values) < 1e-37, 0, values).astype(np.float32)
