"""Westfall and Young's step-down min-P, in one pass over the data sets and in any order.

Max-T compares raw statistics, so a data set with a wide null distribution drowns the others. Here
each is first put on the scale of its own fitted −log p. A replicate counts against a data set if it
reaches that set's value there or in any weaker set. So a replicate of one data set counts against
all whose values lie in the *span* from that set's observed value up to the replicate's. Only the
union of each replicate's spans is kept, which is a few numbers however many data sets there are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.procedures.outcome import Outcome
from discogpu.pvalues.joint import neg_log_tail, pearson_fit

NARROWER, WIDER = 1.25, 1.75
"""Null distributions are alike if, beyond chance, no standard deviation is further from the median.

Columns of one continuous distribution stay within these, also where a clear effect has given some
two modes. The null of a 0/1 column is 1.7 times as wide as a normal column's.
"""
NODES = np.sinh(np.arange(-1.5, 7.6, 0.25))
"""The z-scores at which each fitted tail is worked out. Between them its log is nearly straight."""


def interpolated_neg_log_p(values: Floats, exact: bool, rounding: float) -> Floats:
    """`joint.fitted_neg_log_p` of (B, 1 + R) values, to a percent or two and far more quickly."""
    z, shape, varies = pearson_fit(values, exact, rounding)
    at_nodes = neg_log_tail(NODES, shape)
    slopes, below = np.diff(at_nodes) / np.diff(NODES), np.searchsorted(NODES[1:-1], z)
    lines = np.take_along_axis(at_nodes, below, 1) + np.take_along_axis(slopes, below, 1) * (
        z - NODES[below]
    )
    return np.where(varies, lines, 0.0)


@dataclass(frozen=True)
class Spans:
    """The observed −log p of B data sets, and the disjoint spans of each replicate."""

    observed: Floats
    replicate: Integers
    low: Floats
    high: Floats
    rounding: float

    @classmethod
    def of_outcome(cls, outcome: Outcome, exact: bool, rounding: float) -> Spans:
        """Those of an outcome that holds its (B, R) replicates."""
        with np.errstate(all="ignore"):  # S/T, which unlike F is finite
            shares = np.nan_to_num(1 / (1 + 1 / np.column_stack([outcome.ratio, outcome.null])))
        values = interpolated_neg_log_p(shares, exact, rounding)
        rising = values[np.argsort(values[:, 0])]
        lows, highs = rising[:, :1] - 2 * rounding, np.maximum.accumulate(rising[:, 1:], axis=0)

        # Within these data sets, a span goes on for as long as it reaches the next one.
        goes_on = np.pad(highs[:-1] >= lows[1:], ((1, 1), (0, 0)))
        is_open = highs >= lows
        replicate, first = np.nonzero((is_open & ~goes_on[:-1]).T)
        _, last = np.nonzero((is_open & ~goes_on[1:]).T)
        return cls(values[:, 0].copy(), replicate, lows[first, 0], highs[last, replicate], rounding)

    def followed_by(self, other: Spans) -> Spans:
        """The spans of both sets of data sets, joined where they overlap."""
        replicate = np.tile(np.concatenate([self.replicate, other.replicate]), 2)
        ends = np.concatenate([self.low, other.low, self.high, other.high])
        order = np.lexsort([ends, replicate])  # stable, so a span opens before an equal end closes
        opens = order < len(order) // 2
        depth = np.cumsum(np.where(opens, 1, -1))
        first, last = order[opens & (depth == 1)], order[depth == 0]
        observed = np.concatenate([self.observed, other.observed])
        return Spans(observed, replicate[first], ends[first], ends[last], self.rounding)

    def hits(self) -> Integers:
        """How many replicates count against each data set: (B,)."""
        least = self.observed - self.rounding
        begun = np.searchsorted(np.sort(self.low), least, side="right")
        return begun - np.searchsorted(np.sort(self.high), least, side="left")


def are_alike(deviations: Floats, rows: int, replicates: int) -> bool:
    """Whether B null distributions with these standard deviations suit max-T.

    The logarithm of a deviation has a variance of about 2.5 / R from the replicates, and 0.25 / N
    from the sample. The most extreme of B such errors is about √(2 ln B) times the usual one. A
    data set whose replicates are all equal can be no finding, and hides none.
    """
    deviations = deviations[deviations > 1e-6 / rows]
    if len(deviations) < 2:
        return True
    by_chance = np.exp(np.sqrt(2 * np.log(len(deviations)) * (2.5 / replicates + 0.25 / rows)))
    relative = deviations / np.median(deviations)
    return bool(
        1 / (NARROWER * by_chance) <= relative.min() and relative.max() <= WIDER * by_chance
    )
