"""Tests of dispersions that are weighted sums of forms zᵀΓz, as the terms of a model are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from discogpu.engine.distances.response import Response
from discogpu.engine.inference.outcome import WHOLE, Outcome, Share
from discogpu.engine.inference.passes import Forms, Pass, observed_forms
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.plan import plan
from discogpu.engine.routes.route import ModelRoute, Shape
from discogpu.engine.runtime.session import Session


@dataclass(frozen=True)
class FormsTest:
    observed: Forms
    passes: Sequence[Pass]
    index: float

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        replicates = [share.out_of(each.arrangements.count) for each in self.passes]
        work = [len(own) * each.columns for each, own in zip(self.passes, replicates, strict=True)]
        columns = max([self.observed.columns, *(each.columns for each in self.passes)])
        session.claim(24 * response.n * columns, "the columns of the model")
        shape = Shape(response.n, response.p, self.index, columns, sum(work) // columns + 1)
        chosen, observing, replicating = plan(session, response, shape)

        route = cast(ModelRoute, chosen)
        levels, shares = self.observed.absorbed or (None, np.zeros(1))
        within = route.observe(
            None if levels is None else OneHot(session, levels), observing.part(0.5)
        )
        more = shares[:, None] * (route.total - within)
        design = self.observed.on_device(session)
        table = observed_forms(route, design, route.total, observing.part(0.5), more)

        nulls = [np.empty(0) for _ in table.between]
        for each, own, cost in zip(self.passes, replicates, work, strict=True):
            lines = replace(table, between=table.between[each.terms])
            ratios = each.ratios(route, lines, own, replicating.part(cost / max(1, sum(work))))
            for term, row in zip(each.terms, ratios, strict=True):
                nulls[term] = row
        between, within = table.between[:, 0], table.within.item()
        return Outcome(between, within, route.total, route.scale, tuple(nulls))
