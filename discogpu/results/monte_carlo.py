"""How far a permutation p-value may be from the one that all permutations would give."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from discogpu.inputs.arguments import check_level
from discogpu.results.table import probability

RANGE = "range of p"
RANGE_NOTE = "The range of p is its 95% Monte Carlo interval."


class MonteCarlo:
    """For a result with a permutation p-value."""

    pvalue: Any
    permutations: int
    exact: bool

    @property
    def stopped(self) -> bool:
        """Whether ``stop_after`` ended the test."""
        after = getattr(self, "stop_after", None)
        random = after and self.permutations and not self.exact
        return bool(random and self.pvalue == after / self.permutations)  # type: ignore[operator]

    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The Clopper–Pearson interval for the p-value that all permutations would give.

        It is a single point after an enumeration, and NaN where nothing was permuted.
        After an early stop it is the exact interval for that rule, by the negative binomial.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        low, high : float or ndarray

        Examples
        --------
        >>> import discogpu as dg
        >>> low, high = dg.disco(*dg.datasets.iris(), seed=1).confidence_interval()
        >>> low, round(high, 4)
        (0.0, 0.0037)
        """
        from scipy.special import betaincinv

        tail, count = (1 - check_level(level)) / 2, self.permutations
        low = high = np.asarray(self.pvalue if count else self.pvalue * np.nan)
        if self.stopped:
            hits = np.rint(low * count)
            low = np.asarray(betaincinv(hits, count - hits + 1, tail))
            high = np.where(hits == count, 1.0, betaincinv(hits, count - hits, 1 - tail))
        elif count and not self.exact:
            hits = np.rint(low * (count + 1)) - 1
            low = np.where(hits == 0, 0.0, betaincinv(hits, count - hits + 1, tail))
            high = np.where(hits == count, 1.0, betaincinv(hits + 1, count - hits, 1 - tail))
        return (low, high) if low.ndim else (float(low), float(high))

    @property
    def pvalue_interval(self) -> tuple[Any, Any]:
        """The 95% `confidence_interval`."""
        return self.confidence_interval()

    @property
    def _at_floor(self) -> bool:
        """Whether all labelings were tried, and only those that tie with the data reach it."""
        if not self.exact or not self.permutations or np.ndim(self.pvalue):
            return False
        ties = np.isclose(self.null_distribution, self.statistic, rtol=1e-9, atol=0)  # type: ignore[attr-defined]
        return bool(self.pvalue <= np.mean(ties) + 1e-12)

    def _interval_text(self) -> str:
        low, high = self.pvalue_interval
        if self.exact or math.isnan(low):
            return "enumerated" if self.exact else ""
        return f"{probability(low) if low else 0} to {probability(high)}"

    def _interval_columns(self) -> dict[str, Any]:
        return dict(zip(("pvalue_low", "pvalue_high"), self.pvalue_interval, strict=True))

    def _source(self, seed: int) -> list[str]:
        """A sentence on where the p-value came from."""
        if self.exact:
            return [f"All {self.permutations} distinct labelings were enumerated."]
        if self.stopped:
            return [f"Stopped after {self.permutations} permutations, seed {seed}."]
        return [f"{self.permutations} permutations, seed {seed}."] if self.permutations else []

    def _how(self, seed: int) -> list[str]:
        """That sentence, with the interval of a single p-value."""
        if self.exact or not self.permutations:
            return self._source(seed) + (floor_note() if self._at_floor else [])
        return [f"{self._source(seed)[0]} 95% Monte Carlo interval for p: {self._interval_text()}."]


def floor_note(which: str = "") -> list[str]:
    return [f"No labeling is more extreme{which}, so no smaller p-value is possible."]


def dropped_note(dropped: int) -> list[str]:
    return [f"{dropped} row(s) with missing values were dropped."] if dropped else []
