"""Whether to use the kernels, and loading them.

They are loaded once they would have saved this process more than loading takes. They are compiled
once they would have saved more than compiling takes, counting earlier processes too.
"""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from discogpu.backend.base import UnusableBackendError
from discogpu.engine.kernels import record

LOADING = 0.7
"""Seconds to import Numba and read compiled code from its cache, until that has been measured."""
COMPILING = 10.0
"""Compiling what one analysis needs takes this many times as long."""
NOTICEABLE = 0.1
"""Until the kernels seem to save this many seconds, nothing is read from the disk."""

on_compiling = ContextVar[Callable[[], None]]("discogpu.compiling", default=lambda: None)
"""Called before each kernel is compiled."""


class _Account:
    lock = threading.RLock()
    forgone = 0.0
    """The seconds that the kernels would have saved in this process."""
    recorded = 0.0
    """The part of them that later processes have been told of."""
    loaded: Any = None
    broken = False


def load() -> Any:
    """The module `primitives`, or an error that says why it cannot be had."""
    try:
        _Account.loaded = import_module("discogpu.engine.kernels.primitives")
    except (ImportError, OSError) as error:
        raise UnusableBackendError(
            f"kernels=True needs Numba, which cannot be imported ({error}). "
            "Install discogpu's extra `fast`, or use kernels='auto'."
        ) from error
    return _Account.loaded


def kernels_for(wanted: bool | str, saving: float) -> Any:
    """The kernels, if they are insisted on or have become worth loading. Otherwise None.

    `saving` is what they would save on the work at hand, in the planner's seconds.
    """
    if wanted is False or os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return None
    if wanted is True or _Account.loaded is not None:
        return _Account.loaded or load()
    with _Account.lock:
        if _Account.broken or _Account.forgone + saving < NOTICEABLE:
            return None
        if _Account.forgone + saving * record.read().slowness < cost():
            return None
        try:
            cached, start = record.is_cached(), time.perf_counter()
            load()
            if cached:  # reading the compiled code takes about half as long again
                record.write(loading=min(4 * LOADING, 1.5 * (time.perf_counter() - start)))
        except UnusableBackendError:
            _Account.broken = True
        return _Account.loaded


def note_forgone(seconds: float, planned: float, saving: float) -> None:
    """Work that was `planned` at so many seconds, with that `saving`, took these without them."""
    with _Account.lock:
        _Account.forgone += seconds * saving / planned
        if _Account.forgone < NOTICEABLE or not _has_numba():
            return
        known = record.read()
        # Another process would have had to load them too.
        more = max(0.0, _Account.forgone - (known.loading or LOADING)) - _Account.recorded
        if seconds > 0.5 or more > 1:
            _Account.recorded += more
            slowness = seconds / planned if seconds > 0.5 else known.slowness
            record.write(forgone=known.forgone + more, slowness=slowness)


def cost() -> float:
    """The seconds that the kernels must save in this process."""
    if not _has_numba():
        return math.inf
    known = record.read()
    loading = known.loading or LOADING
    if record.is_cached():
        return loading
    return max(loading, COMPILING * LOADING - known.forgone + _Account.recorded)


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None
