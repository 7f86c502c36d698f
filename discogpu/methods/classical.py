"""Pillai's trace and Wilks's lambda from MANOVA's roots, and their F approximations."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.models.decomposition import group_contrasts

STATISTICS = ("pillai", "wilks")


class DimensionError(ValueError):
    """The response has more columns than MANOVA can take."""


def mean_contrasts(codes: Integers, p: int) -> Floats:
    """An orthonormal basis of the differences between group means, if MANOVA can take p columns."""
    sizes = np.bincount(codes).astype(float)
    if p > (df_within := len(codes) - len(sizes)):
        raise DimensionError(
            f"The dimension p = {p} is too large for MANOVA, which needs p ≤ N − K = {df_within}. "
            "DISCO works in any dimension."
        )
    return group_contrasts(codes, np.outer(sizes, sizes))[0]


def from_roots(statistic: str, roots: Floats) -> Floats:
    roots = np.where(roots < 1e-14, 0.0, np.where(roots > 1 - 1e-14, 1.0, roots))
    return roots.sum(axis=-1) if statistic == "pillai" else np.prod(1 - roots, axis=-1)


def f_approximation(
    statistic: str, value: Floats, p: int, q: int, v: int
) -> tuple[Floats, tuple[float, float], Floats]:
    """F, its degrees of freedom and its p-value, for q df between the groups and v within."""
    from scipy.special import fdtrc

    with np.errstate(divide="ignore"):
        if statistic == "pillai":
            s = min(p, q)
            df = float(p * q), float(s * (v - p + s))
            odds = value / (s - value)
        else:  # Rao's approximation
            t = ((p * p * q * q - 4) / (p * p + q * q - 5)) ** 0.5 if p * p + q * q > 5 else 1.0
            df = float(p * q), (v - (p - q + 1) / 2) * t - (p * q - 2) / 2
            odds = value ** (-1 / t) - 1
    f = odds * df[1] / df[0]
    return f, df, fdtrc(*df, f)
