"""Numba's decorator, with a cache on disk wherever one can be kept."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

U = np.uint64
"""An unsigned index spares Numba's check for a negative one, which would stop vector code."""


def kernel(function: Function) -> Function:
    """Compile on first use. Sums may be reordered, and other threads run meanwhile."""
    return _compiled(function, {"reassoc", "contract", "nsz"})


def ordered_kernel(function: Function) -> Function:
    """As `kernel`, where the order of operations keeps values from overflowing or cancelling."""
    return _compiled(function, False)


def _compiled(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # there is no folder to write to
        compiled.enable_caching()
        compiled._cache.save_overload = _forgiving(compiled._cache.save_overload)
    return compiled


def _forgiving(save: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: Any) -> None:
        with suppress(OSError):  # the disk is full, or the files are another user's
            save(*arguments)

    return attempt
