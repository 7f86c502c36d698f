"""The one-way decomposition and its replicates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats, Integers, PerLine
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.data.response import Response
from discogpu.engine.planner import plan
from discogpu.engine.procedures.float32 import Checksum, allows_float32, float32_first
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.procedures.ties import Observed, without_noise
from discogpu.engine.resampling.arrangements import likely_count
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.resampling.tensors import Design, MeanDifferences, OneHot
from discogpu.engine.session import Session


def observed_one_way(session: Session, within: PerLine, total: PerLine) -> Observed:
    """S = T − W, for one data set or for each of a stack."""
    within, total = np.array([within, total]).reshape(2, -1, 1)
    noise = session.tolerance * total
    return Observed(without_noise(total - within, noise), within, noise)


def outcome_of(
    session: Session, within: PerLine, total: PerLine, scale: PerLine, null_within: Floats
) -> Outcome:
    """The outcome of one-way tests, from their observed W and the (lines, R) replicates of it."""
    observed = observed_one_way(session, within, total)
    null = observed.ratios(np.reshape(total, (-1, 1)) - null_within, null_within)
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

    @property
    def count(self) -> int:
        return self.arrangements.count

    @property
    def table_alone(self) -> OneWayTest:
        return replace(self, arrangements=Shuffles(0, 0, len(self.codes)))

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        job = partial(self._run, session, response, share.out_of(self.count))
        return float32_first(session, job, allows_float32([self.arrangements], share))

    def _run(
        self, session: Session, response: Response, replicates: range, float32: bool
    ) -> Outcome:
        shape = self.shape(response.p, likely_count(self.arrangements, len(replicates)))
        algorithm, observing, replicating = plan(session, response, replace(shape, float32=float32))
        design: Design = (groups := OneHot(session, self.codes))
        if self.arrangements.resizes:
            design = MeanDifferences.one_way(session, self.codes)
        observed_within = algorithm.ask_within(groups, observing)
        checksum = Checksum(algorithm, self.codes)
        null = Null(algorithm, design, self.arrangements, replicates, replicating)

        within, total = observed_within(), algorithm.total
        observed = observed_one_way(session, within, total)
        checksum.require_six_digits(groups, observed, total)
        ratios = null.ratios(observed, total)
        return Outcome(observed.between[0], within, total, algorithm.scale, tuple(ratios))
