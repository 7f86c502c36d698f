"""The one-way test of each data set in a stack, with the same permutations for all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.base import StackAlgorithm
from discogpu.engine.data.scaling import overflow
from discogpu.engine.data.stack import Stack
from discogpu.engine.memory import float64s
from discogpu.engine.planner import plan_stack
from discogpu.engine.procedures.max_t import Maxima
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.ties import Observed, reaching, without_noise
from discogpu.engine.resampling.tensors import permuted_in_pieces
from discogpu.engine.session import Session
from discogpu.engine.slices import length, pieces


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
    """The observed dispersions of B data sets, each times its `scale`, and their hits: (B,)."""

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


Chunk = tuple[Outcomes, Maxima | None]
Receiver = Callable[[Chunk], object]


def run_batch(
    session: Session, test: OneWayTest, stack: Stack, wanted: Wanted, receive: Receiver
) -> None:
    """Hand the outcomes to `receive` in order, a few data sets at a time."""
    shape = test.shape(stack.p, test.arrangements.count)
    algorithm = plan_stack(
        session,
        stack,
        test.codes,
        shape,
        test.arrangements.bytes_each,
        wanted.table,
        wanted.replicates,
    )
    if algorithm is None:
        for b in range(len(stack.sets)):
            receive(_alone(session, test, stack, b, wanted))
    else:
        _together(algorithm, test, stack, wanted, receive)


def _alone(session: Session, test: OneWayTest, stack: Stack, b: int, wanted: Wanted) -> Chunk:
    def job(part: Session) -> Any:
        if wanted.max_t:  # the screen settles only the near-ties with a data set's own F
            part.settings = replace(part.settings, precision="float64")
        return test(part, stack.response(b))

    one = session.part(job, 1 / len(stack.sets))
    within, total, scale = np.array([[one.within], [one.total], [one.scale]])
    null, maxima = one.null[0][None, :], None
    if wanted.max_t:
        with np.errstate(all="ignore"):
            shares = 1 / (1 + 1 / one.ratio), 1 / (1 + 1 / null)
        maxima = Maxima.among(NumPyBackend(), *shares, 4 * session.tolerance)
    kept = null if wanted.null else null[:, :0].copy()
    return Outcomes(one.between, within, total, scale, reaching(null, one.ratio), kept), maxima


def _together(
    algorithm: StackAlgorithm, test: OneWayTest, stack: Stack, wanted: Wanted, receive: Receiver
) -> None:
    session, backend, xp = algorithm.session, algorithm.session.backend, algorithm.session.xp
    count, replicates = len(stack.sets), test.arrangements.count
    draw = test.arrangements.prepare(backend, np.arange(replicates))

    def design(batch: slice) -> Any:
        return algorithm.design(permuted_in_pieces(algorithm.groups, draw, batch))

    # The designs are made once if they fit, and otherwise again for each chunk of data sets.
    batches = pieces(
        replicates, session.free // (6 * algorithm.bytes_a_replicate * session.workers)
    )
    kept: list[Any] = []
    if session.try_claim(algorithm.bytes_a_replicate * replicates):
        kept = [design(batch) for batch in batches]

    def outcomes(chunk: slice) -> Chunk:
        sets = algorithm.observe(stack.some(chunk))
        designs, null, maxima = kept or map(design, batches), [], None
        if wanted.replicates and replicates:
            within = session.join([algorithm.within(sets, each) for each in designs], axis=1)
            hits, null = algorithm.counted(sets, within), [within] if wanted.null else []
            if wanted.max_t:
                shares = 1 - sets.within / sets.total, 1 - within / sets.total[:, None]
                maxima = Maxima.among(backend, *shares, 4 * session.tolerance)
        else:
            hits = sum((algorithm.hits(sets, each) for each in designs), xp.zeros_like(sets.total))
        sums = xp.stack([sets.scale, sets.total, sets.within, hits], axis=1)
        table = backend.to_host(session.join([sums, *null], axis=1)).astype(np.float64)
        session.meter.advance(length(chunk) / count)
        return _from_table(session, table), maxima

    best = min(algorithm.best_sets, -(-count // session.workers)) if kept or not batches else count
    each = (
        2
        * session.workers
        * (algorithm.bytes_a_set + float64s(16 if wanted.replicates else 5, replicates))
    )
    session.each(outcomes, pieces(count, session.how_many(each, best)), receive)


def _from_table(session: Session, table: Floats) -> Outcomes:
    (scale, total, within, hits), null = table[:, :4].T.copy(), table[:, 4:]
    if not np.all((scale > 0) & np.isfinite(total)):
        raise overflow(session.backend.has_float64)
    noise = session.tolerance * total[:, None]
    seen = Observed(without_noise((total - within)[:, None], noise), within[:, None], noise)
    null = seen.ratios(total[:, None] - null, null)
    return Outcomes(seen.between[:, 0], within, total, scale, hits.astype(np.int64), null)
