"""The one-way test of each data set in a stack, with the same permutations for all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.distances.pairs import COMPILED_COLUMNS
from discogpu.engine.distances.scaling import overflow
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.max_t import Reach
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.ties import Observed, reaching, without_noise
from discogpu.engine.resampling.tensors import OneHot, permuted_in_pieces
from discogpu.engine.routes.plan import route_costs
from discogpu.engine.routes.route import Shape
from discogpu.engine.routes.stack_route import StackRoute
from discogpu.engine.routes.stacked import Stacked
from discogpu.engine.routes.stacked_ranks import StackedRanks
from discogpu.engine.routes.stacked_screen import Rough, Screened
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces

CALL_COST = 1.5e6
"""Nanoseconds that Python takes to run one test by itself."""
WORTH_SCREENING = 2e8
"""Flops, below which the screen's extra steps cost more than float32 saves."""
ROUTES: tuple[type[StackRoute], ...] = (Stacked, StackedRanks)


@dataclass(frozen=True)
class Wanted:
    """What is wanted besides the p-values."""

    table: bool = True
    null: bool = False
    max_t: bool = False

    @property
    def replicates(self) -> bool:
        """Whether their values matter, beyond how each compares with its own observed one."""
        return self.null or self.max_t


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


Chunk = tuple[Outcomes, Reach | None]
Receiver = Callable[[Chunk], object]


def run_batch(
    session: Session, test: OneWayTest, stack: Stack, wanted: Wanted, receive: Receiver
) -> None:
    """Hand the outcomes to `receive` in order, a few data sets at a time."""
    count = len(stack.sets)
    shape = replace(test.shape(stack.p, test.arrangements.count), metric=stack.metric)
    shape = replace(shape, screens=not wanted.replicates and _screens(session, shape, count))
    extra = shape.replicates * (96 + test.arrangements.bytes_each)
    fitting = [r for r in ROUTES if 4 * (r.least_memory(shape) + extra) < session.free]

    def costs(compiled: bool) -> dict[type[StackRoute] | None, float]:
        found = {route: route.cost(session, shape, compiled) for route in fitting}
        alone = CALL_COST + min(map(sum, route_costs(session, shape, compiled).values()))
        return {None: count * alone} | {r: c[0] + count * c[1] for r, c in found.items() if c}

    route, cost = session.cheapest(costs, lambda r: "one by one" if r is None else r.__name__)
    if route is None:
        for b in range(count):
            receive(_alone(session, test, stack, b, wanted))
        return
    least = route.least_memory(shape) + extra
    session.use_cores(cost * 1e-9, 2 * least)
    session.claim(least * session.workers)
    if route is Stacked and shape.screens:
        wide = stack.p > 3 * COMPILED_COLUMNS and stack.metric == "euclidean"
        route = Rough if wide and not wanted.table else Screened
    _together(route(session, OneHot(session, test.codes), shape), test, stack, wanted, receive)


def _screens(session: Session, shape: Shape, count: int) -> bool:
    worthwhile = count * shape.n**2 * shape.replicates >= WORTH_SCREENING
    wanted = worthwhile or (session.settings.precision == "mixed" and shape.replicates > 0)
    return wanted and session.backend.has_float64 and session.may_screen


def _alone(session: Session, test: OneWayTest, stack: Stack, b: int, wanted: Wanted) -> Chunk:
    def job(own: Session) -> Any:
        if wanted.max_t:  # the screen settles only the near-ties with a data set's own F
            own.settings = replace(own.settings, precision="float64")
        return test(own, stack.response(b))

    one = session.part(job, 1 / len(stack.sets))
    own, total, scale = np.array([[one.within], [one.total], [one.scale]])
    null, reach = one.null[0][None, :], None
    if wanted.max_t:
        with np.errstate(all="ignore"):
            shares = 1 / (1 + 1 / one.ratio), 1 / (1 + 1 / null)
        reach = Reach.of(NumPyBackend(), *shares, 4 * session.tolerance)
    kept = null if wanted.null else null[:, :0].copy()
    return Outcomes(one.between, own, total, scale, reaching(null, one.ratio), kept), reach


def _together(
    route: StackRoute, test: OneWayTest, stack: Stack, wanted: Wanted, receive: Receiver
) -> None:
    session, backend, xp = route.session, route.session.backend, route.session.xp
    count, replicates = len(stack.sets), test.arrangements.count
    draw = test.arrangements.prepare(backend, np.arange(replicates))

    def design(batch: slice) -> Any:
        return route.design(permuted_in_pieces(route.groups, draw, batch))

    # The designs are made once if they fit, and otherwise again for each chunk of data sets.
    batches = pieces(replicates, session.free // (6 * route.bytes_a_replicate * session.workers))
    kept: list[Any] = []
    if session.try_claim(route.bytes_a_replicate * replicates):
        kept = [design(batch) for batch in batches]

    def outcomes(chunk: slice) -> Chunk:
        sets = route.observe(stack.some(chunk))
        designs, null, reach = kept or map(design, batches), [], None
        if wanted.replicates and replicates:
            within = session.join([route.within(sets, each) for each in designs], axis=1)
            hits, null = route.counted(sets, within), [within] if wanted.null else []
            if wanted.max_t:
                shares = 1 - sets.within / sets.total, 1 - within / sets.total[:, None]
                reach = Reach.of(backend, *shares, 4 * session.tolerance)
        else:
            hits = sum((route.hits(sets, each) for each in designs), xp.zeros_like(sets.total))
        sums = xp.stack([sets.scale, sets.total, sets.within, hits], axis=1)
        table = backend.to_host(session.join([sums, *null], axis=1)).astype(np.float64)
        session.meter.advance(length(chunk) / count)
        return _from_table(session, table), reach

    best = min(route.best_sets, -(-count // session.workers)) if kept or not batches else count
    each = (
        2 * session.workers * (route.bytes_a_set + (128 if wanted.replicates else 40) * replicates)
    )
    session.each(outcomes, pieces(count, session.how_many(each, best)), receive)


def _from_table(session: Session, table: Floats) -> Outcomes:
    (scale, total, own, hits), null = table[:, :4].T.copy(), table[:, 4:]
    if not np.all((scale > 0) & np.isfinite(total)):
        raise overflow(session.backend.has_float64)
    noise = session.tolerance * total[:, None]
    seen = Observed(without_noise((total - own)[:, None], noise), own[:, None], noise)
    null = seen.ratios(total[:, None] - null, null)
    return Outcomes(seen.between[:, 0], own, total, scale, hits.astype(np.int64), null)
