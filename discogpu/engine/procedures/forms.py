"""Tests of dispersions that are weighted sums of forms zᵀΓz, as the terms of a model are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.algorithms.base import ModelAlgorithm, Shape
from discogpu.engine.data.response import Response
from discogpu.engine.planner import plan
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.procedures.passes import Forms, Pass, TablePass, observed_forms
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s


@dataclass(frozen=True)
class FormsTest:
    """The table of the `observed` forms, and each term's replicates from one of the `passes`."""

    observed: Forms
    passes: Sequence[Pass]
    index: float

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        replicates = [share.out_of(each.arrangements.count) for each in self.passes]
        work = [
            len(numbers) * each.columns
            for each, numbers in zip(self.passes, replicates, strict=True)
        ]
        columns = max([self.observed.columns, *(each.columns for each in self.passes)])
        session.claim(float64s(3, response.n, columns), "the columns of the model")
        shape = Shape(response.n, response.p, self.index, columns, sum(work) // columns + 1)
        chosen, observing, replicating = plan(session, response, shape)

        algorithm = cast(ModelAlgorithm, chosen)
        levels, shares = self.observed.absorbed or (None, np.zeros(1))
        within = algorithm.observe(
            None if levels is None else OneHot(session, levels), observing.part(0.5)
        )
        more = shares[:, None] * (algorithm.total - within)
        design = self.observed.on_device(session)
        table = observed_forms(algorithm, design, algorithm.total, observing.part(0.5), more)

        nulls = [np.empty(0) for _ in table.between]
        for each, numbers, cost in zip(self.passes, replicates, work, strict=True):
            lines = replace(table, between=table.between[each.terms])
            ratios = each.ratios(
                algorithm, lines, numbers, replicating.part(cost / max(1, sum(work)))
            )
            for term, row in zip(each.terms, ratios, strict=True):
                nulls[term] = row
        between, within = table.between[:, 0], table.within.item()
        return Outcome(between, within, algorithm.total, algorithm.scale, tuple(nulls))


@dataclass(frozen=True)
class LargeFactorTest:
    """The test of a factor with too many levels for a column each, within blocks.

    Its statistic is the share of T that the factor and the blocks explain together.
    """

    codes: Integers
    added_by_blocks: Floats
    """What the blocks add to the factor, or no columns if no permutation changes that."""
    arrangements: Arrangements
    index: float

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        width = self.added_by_blocks.shape[1]
        if width:  # the screen settles the near-ties of a part, and not those of a sum
            session.settings = replace(session.settings, precision="float64")
        test = OneWayTest(self.codes, self.index, self.arrangements)
        one_way = session.part(partial(test, response=response, share=share), 0.5)
        with np.errstate(all="ignore"):
            seen, null = 1 / (1 + 1 / one_way.ratio), 1 / (1 + 1 / one_way.null[0])
        if width:
            forms = Forms.alone(self.added_by_blocks)
            rest = FormsTest(forms, [TablePass([0], forms, self.arrangements)], self.index)
            more = session.part(partial(rest, response=response, share=share), 0.5)
            seen, null = seen + more.ratio, null + more.null[0]
            null = np.where(np.abs(null - seen) <= session.tolerance, seen, null)
        return Outcome(seen, 1.0, 1.0, one_way.scale, (null,))
