"""Numba's decorator, with a cache on disk wherever one can be kept."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from discogpu.engine.kernels import gate, record

Function = TypeVar("Function", bound=Callable[..., Any])

U = np.uint64
"""An unsigned index spares Numba's check for a negative one, which would stop vector code."""


def kernel(function: Function) -> Function:
    """Compile on first use. Sums may be reordered, and other threads run meanwhile."""
    return _compiled(function, {"reassoc", "contract", "nsz"})


def ordered_kernel(function: Function) -> Function:
    """Compile on first use, in the given order of operations, so that nothing cancels."""
    return _compiled(function, False)


def _compiled(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # there is no folder to write to
        compiled._cache = _Cache(function)
    return compiled


class _Cache(FunctionCache):
    """Numba's cache, which by itself looks at the function's own file and trusts what it reads."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, record.stamp()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, which takes longer than the rest.
        try:
            rtsys.initialize(context)
            overload = self._load_overload(signature, context)
        except Exception:  # a file was cut short, and unpickling it may raise anything
            overload = None
            with suppress(OSError):
                self.flush()
        if overload is None:
            gate.on_compiling.get()()
        return overload

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # the disk is full, or the files are another user's
            super().save_overload(*arguments)
            record.note_saved()
