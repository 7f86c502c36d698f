"""The permutation test of a factor with too many levels for a column each, within blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.forms import FormsTest
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import WHOLE, Outcome, Share
from discogpu.engine.inference.passes import Forms, TablePass
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.runtime.session import Session


@dataclass(frozen=True)
class LargeFactorTest:
    """Its statistic is the share of T that the factor and the blocks explain together."""

    codes: Integers
    blocks_beyond: Floats
    """What the blocks add to the factor, or no columns if no permutation changes that."""
    arrangements: Arrangements
    index: float

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        width = self.blocks_beyond.shape[1]
        if width:  # the screen settles the near-ties of a part, and not those of a sum
            session.settings = replace(session.settings, precision="float64")
        test = OneWayTest(self.codes, self.index, self.arrangements)
        own = session.part(partial(test, response=response, share=share), 0.5)
        with np.errstate(all="ignore"):
            seen, null = 1 / (1 + 1 / own.ratio), 1 / (1 + 1 / own.null[0])
        if width:
            forms = Forms(self.blocks_beyond, np.outer([1.0, 0.0], np.ones(width)))
            rest = FormsTest(forms, [TablePass([0], forms, self.arrangements)], self.index)
            more = session.part(partial(rest, response=response, share=share), 0.5)
            seen, null = seen + more.ratio, null + more.null[0]
            null = np.where(np.abs(null - seen) <= session.tolerance, seen, null)
        return Outcome(seen, 1.0, 1.0, own.scale, (null,))
