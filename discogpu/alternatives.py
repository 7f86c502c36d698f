"""The alternatives of the paper's simulations (Section 6), as generators for `power`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.inputs.arguments import check_count

__all__ = ["GammaLognormal", "NoncentralT"]


@dataclass(frozen=True, kw_only=True)
class _Balanced:
    """A generator of data sets whose groups all have one size."""

    dimension: int = 10
    group_size: int = 30
    group_count: int = 4

    def __post_init__(self) -> None:
        for name in ("dimension", "group_size", "group_count"):  # as floats, from np.linspace
            object.__setattr__(self, name, check_count(getattr(self, name), name, 1))

    @property
    def groups(self) -> Integers:
        """The label of each row. Group 0 is the one that differs."""
        return np.repeat(np.arange(self.group_count), self.group_size)

    def _shape(self, size: int) -> tuple[int, int, int]:
        return size, self.group_count * self.group_size, self.dimension


@dataclass(frozen=True)
class NoncentralT(_Balanced):
    """Independent t(4) coordinates, which in the first group have the noncentrality `delta`.

    Parameters
    ----------
    delta : float
    dimension, group_size, group_count : int
        As in the paper by default: 10, 30 and 4.

    Examples
    --------
    >>> import numpy as np
    >>> import discogpu as dg
    >>> dg.alternatives.NoncentralT(0.2, dimension=50)(np.random.default_rng(1), 3).shape
    (3, 120, 50)
    """

    delta: float = 0.2

    def __call__(self, rng: np.random.Generator, size: int) -> Floats:
        x = rng.standard_normal(self._shape(size))
        x[:, : self.group_size] += self.delta
        spread = rng.gamma(2, 0.5, x.shape)  # χ² on 4 degrees of freedom, over 4
        spread **= 0.5
        x /= spread
        return x


@dataclass(frozen=True)
class GammaLognormal(_Balanced):
    """Independent gamma(2, rate 0.1) coordinates, in the first group times lognormal(0, `sigma`).

    Parameters
    ----------
    sigma : float
    dimension, group_size, group_count : int
        As in the paper by default: 10, 30 and 4.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.alternatives.GammaLognormal(0.4, group_size=2).groups
    array([0, 0, 1, 1, 2, 2, 3, 3])
    """

    sigma: float = 0.4

    def __call__(self, rng: np.random.Generator, size: int) -> Floats:
        x = rng.gamma(2, 10, self._shape(size))
        first = x[:, : self.group_size]
        first *= rng.lognormal(0, self.sigma, first.shape)
        return x
