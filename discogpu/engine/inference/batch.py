"""The one-way test of each data set in a stack, with the same permutations for all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.distances.scaling import overflow
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.ties import Observed, reaching, without_noise
from discogpu.engine.resampling.tensors import OneHot, permuted_in_pieces
from discogpu.engine.routes.plan import route_costs
from discogpu.engine.routes.products import distance_cost
from discogpu.engine.routes.stacked import Stacked
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, part_of, pieces

CALL_COST = 1.5e6
"""Nanoseconds that Python takes to run one test by itself."""


@dataclass(frozen=True)
class Outcomes:
    """As `Outcome`, for some data sets."""

    between: Floats
    within: Floats
    total: Floats
    scale: Floats
    hits: Integers
    """How many replicates reach the observed ratio."""
    null: Floats
    """The replicates, if they were asked for."""

    @property
    def ratio(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.between / self.within

    @classmethod
    def joined(cls, parts: Sequence[Outcomes]) -> Outcomes:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


Receiver = Callable[[Outcomes], object]


def run_batch(
    session: Session, test: OneWayTest, stack: Stack, keep_null: bool, receive: Receiver
) -> None:
    """Hand the outcomes to `receive` in order, a few data sets at a time."""
    count, replicates = len(stack.sets), test.arrangements.count
    shape = replace(test.shape(stack.p, replicates), metric=stack.metric)
    rates, pairs = session.tuning.rates, stack.n**2 // 2
    alone = count * (CALL_COST + min(map(sum, route_costs(session, shape).values())))
    each = distance_cost(shape, rates) + 2 * pairs * replicates * rates.flop64
    together = count * each + 3 * pairs * replicates * rates.gather
    least = 200 * pairs + 40 * stack.n * stack.p + replicates * (96 + test.arrangements.bytes_each)
    if together < alone and 4 * least < session.free:
        session.use_cores(together * 1e-9, 2 * least)
        session.claim(least * session.workers)
        _together(session, test, stack, keep_null, receive)
        return
    for b in range(count):
        one = session.part(partial(test, response=stack.response(b)), 1 / count)
        own, total, scale = np.array([[one.within], [one.total], [one.scale]])
        null = one.null[0][None, :]
        receive(Outcomes(one.between, own, total, scale, reaching(null, one.ratio), null))


def _together(
    session: Session, test: OneWayTest, stack: Stack, keep_null: bool, receive: Receiver
) -> None:
    backend, xp = session.backend, session.xp
    count, replicates = len(stack.sets), test.arrangements.count
    pairs, groups = Stacked(session, stack.n), OneHot(session, test.codes)
    draw = test.arrangements.prepare(backend, np.arange(replicates))
    observed = pairs.weights(groups.codes[None, :])[0, :]

    def weights(batch: slice) -> Array:
        return pairs.weights(permuted_in_pieces(groups, draw, batch))

    # The weights are made once if they fit, and otherwise again for each chunk of data sets.
    batches = pieces(replicates, session.free // (64 * pairs.count * session.workers))
    kept: list[Array] = []
    if session.try_claim(8 * pairs.count * replicates * 5 // 4):
        kept = [weights(batch) for batch in batches]

    room = min(session.largest_block, 16 * session.block)

    def outcomes(chunk: slice) -> Outcomes:
        step = min(2 * session.block // stack.n**2, room // (stack.n * max(stack.n, stack.p)))
        found = [
            pairs.distances(stack, part_of(chunk, few), test.index)
            for few in pieces(length(chunk), step)
        ]
        d, scale = (session.join(parts) for parts in zip(*found, strict=True))
        del found
        total, own = xp.sum(d, axis=1) / stack.n, backend.dot(d, observed)

        # T is the same in all replicates, so one reaches the observed S/W if its W is no larger.
        hits, replicated = xp.zeros_like(own), []
        for w in kept or map(weights, batches):
            within = d @ w.T
            reached = within <= (own + session.tolerance * total)[:, None]
            hits += backend.floats(xp.count_nonzero(reached, axis=1))
            replicated += [within] if keep_null else []
        sums = xp.stack([scale, total, own, hits], axis=1)
        table = backend.to_host(session.join([sums, *replicated], axis=1)).astype(np.float64)
        (scale, total, own, hits), null = table[:, :4].T.copy(), table[:, 4:]
        if not np.all(scale > 0):
            raise overflow(backend.has_float64)
        noise = session.tolerance * total[:, None]
        seen = Observed(without_noise((total - own)[:, None], noise), own[:, None], noise)
        session.meter.advance(length(chunk) / count)
        null = seen.ratios(total[:, None] - null, null)
        hits = reaching(null, seen.ratio[:, 0]) if keep_null else hits.astype(np.int64)
        return Outcomes(seen.between[:, 0], own, total, scale, hits, null)

    best = min(session.tuning.stacked_sets, -(-count // session.workers)) if kept else count
    each = 2 * session.workers * (16 * pairs.count + 128 * replicates)
    session.each(outcomes, pieces(count, session.how_many(each, best)), receive)
