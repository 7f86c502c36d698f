"""The one-way decomposition and its replicates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers, PerLine
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.data.response import Response
from discogpu.engine.planner import plan
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.procedures.ties import Observed, without_noise
from discogpu.engine.resampling.arrangements import likely_count
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import MeanDifferences, OneHot
from discogpu.engine.session import Session


def observed_one_way(session: Session, within: PerLine, total: PerLine) -> Observed:
    """S = T − W, for one data set or for each of a stack."""
    within, total = np.array([within, total]).reshape(2, -1, 1)
    noise = session.tolerance * total
    return Observed(without_noise(total - within, noise), within, noise)


def outcome_of(
    session: Session, within: PerLine, total: PerLine, scale: PerLine, replicates: Floats
) -> Outcome:
    """The outcome of one-way tests, from their W in each of the (lines, R) `replicates`."""
    observed = observed_one_way(session, within, total)
    null = observed.ratios(np.reshape(total, (-1, 1)) - replicates, replicates)
    return Outcome(observed.between[:, 0], within, total, scale, null)


@dataclass(frozen=True)
class OneWayTest:
    """The permutation test of S/W for groups with these (N,) codes (Section 3.2)."""

    codes: Integers
    index: float
    arrangements: Arrangements

    def shape(self, p: int, replicates: int) -> Shape:
        sizes = np.bincount(self.codes)
        largest = None if self.arrangements.resizes else int(sizes.max())
        return Shape(len(self.codes), p, self.index, len(sizes) - 1, replicates, largest)

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        replicates = share.out_of(self.arrangements.count)
        shape = self.shape(response.p, likely_count(self.arrangements, len(replicates)))
        algorithm, observing, replicating = plan(session, response, shape)
        groups = OneHot(session, self.codes)
        within = algorithm.observe(groups, observing)
        observed = observed_one_way(session, within, algorithm.total)
        design = MeanDifferences.one_way(session, self.codes) if shape.largest is None else groups
        null = Null(algorithm, design, self.arrangements, observed, algorithm.total)
        ratios = null.ratios(replicates, replicating)
        return Outcome(observed.between[0], within, algorithm.total, algorithm.scale, tuple(ratios))
