"""Tests of dispersions that are weighted sums of forms zᵀΓz, as the terms of a model are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.data.response import Response
from discogpu.engine.planner import plan
from discogpu.engine.procedures.float32 import Checksum, allows_float32, float32_first
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import WHOLE, Outcome, Share
from discogpu.engine.procedures.passes import Finish, Forms, Pass, TablePass, ask_observed, table_of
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

    @property
    def count(self) -> int:
        return max((each.arrangements.count for each in self.passes), default=0)

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        allowed = allows_float32([each.arrangements for each in self.passes], share)
        return float32_first(session, partial(self._run, session, response, share), allowed)

    def _run(self, session: Session, response: Response, share: Share, float32: bool) -> Outcome:
        replicates = [share.out_of(each.arrangements.count) for each in self.passes]
        widths = [each.columns for each in self.passes]
        work = [len(numbers) * width for numbers, width in zip(replicates, widths, strict=True)]
        n, columns = response.n, max([self.observed.columns, *widths])
        session.claim(float64s(3, n, columns), "the columns of the model")
        shape = Shape(n, response.p, self.index, columns, sum(work) // columns + 1, float32=float32)
        algorithm, observing, replicating = plan(session, response, shape)

        levels, shares = self.observed.absorbed or (None, np.zeros(1))
        absorbed = None if levels is None else OneHot(session, levels)
        within_levels = algorithm.ask_within(absorbed, observing.part(0.5))
        design = self.observed.on_device(session)
        forms = ask_observed(algorithm, design, observing.part(0.5))
        checksum = Checksum(algorithm, levels, self.observed)
        tests: Iterable[Finish] = (
            each.start(algorithm, numbers, replicating.part(cost / max(1, sum(work))))
            for each, numbers, cost in zip(self.passes, replicates, work, strict=True)
        )
        if algorithm.remakes_distances and session.try_claim(float64s(4, n, sum(widths))):
            tests = list(tests)  # all ask now, and share the table's pass

        within, total = within_levels(), algorithm.total
        table = table_of(algorithm, forms() + shares[:, None] * (total - within), total)
        checksum.require_six_digits(design, table, total)
        nulls = [np.empty(0) for _ in table.between]
        for each, finish in zip(self.passes, tests, strict=True):
            ratios = finish(replace(table, between=table.between[each.terms]))
            for term, row in zip(each.terms, ratios, strict=True):
                nulls[term] = row
        between, within = table.between[:, 0], table.within.item()
        return Outcome(between, within, total, algorithm.scale, tuple(nulls))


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

    @property
    def count(self) -> int:
        return self.arrangements.count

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
