"""Tests of dispersions that are weighted sums of forms zᵀΓz, as the terms of a model are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.designs import Contrasts
from discogpu.engine.null import Null
from discogpu.engine.outcome import WHOLE, Outcome, Share
from discogpu.engine.permutations import Arrangements
from discogpu.engine.plan import plan
from discogpu.engine.response import Response
from discogpu.engine.routes.route import Shape
from discogpu.engine.session import Session
from discogpu.engine.ties import Observed, without_noise


@dataclass(frozen=True)
class Forms:
    """Columns z, and a row of weights for each term and a last one for the whole model."""

    basis: Floats
    weights: Floats
    nuisance: Floats | None = None
    """The basis of a reduced model, whose residuals are permuted in place of the rows."""

    def on_device(self, session: Session) -> Contrasts:
        return Contrasts(session, self.basis, self.weights, self.nuisance)


@dataclass(frozen=True)
class Pass:
    """Terms that share their permutations, and so one pass over the distances."""

    terms: list[int]
    forms: Forms
    arrangements: Arrangements


@dataclass(frozen=True)
class FormsTest:
    observed: Forms
    passes: list[Pass]
    index: float

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome:
        backend, n, columns = session.backend, response.n, self.observed.basis.shape[1]
        replicates = [share.out_of(each.arrangements.count) for each in self.passes]
        count = sum(map(len, replicates))
        session.claim(24 * n * columns, "the columns of the model")
        shape = Shape(n, response.p, self.index, columns, count + 1)
        route, observing, replicating = plan(session, response, shape)

        route.observe(None, observing.part(0.5))
        found = route.dispersions(
            self.observed.on_device(session),
            lambda batch: backend.arange(0, n)[None, :],
            slice(0, 1),
            backend.real,
            observing.part(0.5),
        )
        found, noise = backend.to_host(found).astype(np.float64), session.tolerance * route.total
        between = without_noise(found[:-1], noise)
        within = without_noise(route.total - found[-1:], noise)

        nulls = [np.empty(0) for _ in between]
        for each, own in zip(self.passes, replicates, strict=True):
            observed = Observed(between[each.terms], within, noise)
            reduced = each.forms.nuisance is not None
            total = (observed.between + within).item() if reduced else route.total
            null = Null(route, each.forms.on_device(session), each.arrangements, observed, total)
            ratios = null.ratios(own, replicating.part(len(own) / max(1, count)))
            for term, row in zip(each.terms, ratios, strict=True):
                nulls[term] = row
        return Outcome(between[:, 0], within.item(), route.total, route.scale, tuple(nulls))
