"""The F test of two sums of squares."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Floats


def f_pvalue(explained: Any, left: Any, df: tuple[int, int], columns: Any = 1.0) -> Floats:
    """The p-value of the ratio of two sums of squares, which is NaN if both are 0."""
    from scipy.special import fdtrc

    with np.errstate(all="ignore"):
        f = np.divide(np.maximum(explained, 0) * df[1], np.maximum(left, 0) * df[0])
    return fdtrc(columns * df[0], columns * df[1], f)
