"""Recognising objects of libraries that we do not import."""

from __future__ import annotations

import math
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np


def made_by(x: Any, library: str) -> bool:
    kind: Any = type(x)
    return library in _libraries(kind)


@lru_cache(maxsize=64)
def _libraries(kind: Any) -> set[str]:
    return {base.__module__.partition(".")[0] for base in kind.__mro__}


def pandas_index(x: Any) -> Any:
    """The index of a pandas Series or DataFrame, and None for anything else."""
    return x.index if made_by(x, "pandas") and hasattr(x, "iloc") else None


def is_missing(value: object) -> bool:
    """Whether a Python object is None, NaN, infinite, masked, ``pd.NA`` or not-a-time."""
    if isinstance(value, str | int):
        return False
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    if isinstance(value, Real | Decimal):
        return not math.isfinite(value)
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def is_gpu_frame(x: Any) -> bool:
    """Whether `x` is like a cuDF DataFrame or Series."""
    return hasattr(type(x), "to_cupy") and not made_by(x, "pandas")


def on_host(x: Any) -> Any:
    """A GPU frame as pandas has it, and anything else as it is."""
    if not is_gpu_frame(x):
        return x
    return x.to_pandas() if hasattr(x, "to_pandas") else x.to_cupy()
