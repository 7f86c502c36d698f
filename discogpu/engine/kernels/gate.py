"""Whether to use the kernels, and loading them.

They are loaded once they would have saved this process more than loading takes. They are compiled
once they would have saved more than compiling takes, counting earlier processes too.
"""

from __future__ import annotations

import math
import os
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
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
    """What this process knows of the kernels."""

    lock = threading.RLock()
    forgone = 0.0
    """The seconds that the kernels would have saved in this process."""
    recorded = 0.0
    """The part of them that later processes have been told of."""
    loaded: Any = None
    broken = False


def load() -> Any:
    """The class `Kernels`, or an error that says why it cannot be had."""
    try:
        _Account.loaded = import_module("discogpu.engine.kernels.primitives").Kernels
    except Exception as error:  # the kernels lean on Numba's private names, which may change
        raise _unusable(error) from error
    return _Account.loaded


def failed_to_compile(error: Exception) -> bool:
    """Whether the error arose in Numba, on its way to running a kernel of ours."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    return ("discogpu", "numba") in pairwise(packages) and not isinstance(error, CancelledError)


def give_up(wanted: bool | str, error: Exception) -> None:
    """Leave the kernels alone for the rest of this process, unless they are insisted on."""
    if wanted is True:
        raise _unusable(error) from error
    _Account.loaded, _Account.broken = None, True


def _unusable(error: Exception) -> UnusableBackendError:
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return UnusableBackendError(
        f"kernels=True needs Numba, which is absent or does not work here ({cause}). "
        "Install discogpu's extra `fast`, or use kernels='auto'."
    )


def kernels_for(wanted: bool | str, saving: float, kind: str) -> Any:
    """The kernels, if they are insisted on or have become worth loading. Otherwise None.

    `saving` is what they would save on the work at hand, in the planner's seconds. `kind` names
    that work, whose kernels the cache may lack though it has others.
    """
    if wanted is False or os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return None
    if wanted is True or _Account.loaded is not None:
        return _Account.loaded or load()
    with _Account.lock:
        if _Account.broken or _Account.forgone + saving < NOTICEABLE:
            return None
        if _Account.forgone + saving * record.read().slowness < cost(kind):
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


def cost(kind: str) -> float:
    """The seconds that the kernels must save in this process, to be taken up for such work."""
    if not _has_numba():
        return math.inf
    known = record.read()
    loading = known.loading or LOADING
    if record.is_cached(kind):
        return loading
    return max(loading, COMPILING * LOADING - known.forgone + _Account.recorded)


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None
