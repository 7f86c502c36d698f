"""The one-way test of each data set in a stack, with the same permutations for all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.base import SharedGroups, StackAlgorithm
from discogpu.engine.data.scaling import overflow
from discogpu.engine.data.stack import Stack
from discogpu.engine.planner import plan_stack
from discogpu.engine.procedures.alignment import response_of
from discogpu.engine.procedures.one_way import OneWayTest, outcome_of
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.ties import reaching
from discogpu.engine.progress import SILENT
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import permuted_in_pieces
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, length, pieces


@dataclass(frozen=True)
class Wanted:
    """What is wanted besides the p-values."""

    table: bool = True
    null: bool = False
    max_t: bool = False
    summarise: Callable[[Outcome], Any] | None = None
    """Takes what is needed of a chunk's replicates, which are then let go."""

    @property
    def replicates(self) -> bool:
        """Whether their values matter, beyond how each compares with its own observed one."""
        return self.max_t or self.on_the_host

    @property
    def on_the_host(self) -> bool:
        return self.null or self.summarise is not None

    def chunk(
        self, outcome: Outcome, hits: Integers, deviations: Floats, maxima: Maxima | None
    ) -> Chunk:
        summary = None if self.summarise is None else self.summarise(outcome)
        if not self.null:
            outcome = replace(outcome, null=np.empty((len(hits), 0)))
        return Chunk(outcome, hits, deviations, maxima, summary)


@dataclass(frozen=True)
class Chunk:
    """The tests of a few data sets. Their outcome holds replicates only if those are wanted."""

    outcome: Outcome
    hits: Integers
    """How many replicates reach each observed ratio."""
    deviations: Floats
    """For max-T, the standard deviation of S/T among each data set's replicates."""
    maxima: Maxima | None = None
    summary: Any = None


Receiver = Callable[[Chunk], object]


def run_batch(
    session: Session, test: OneWayTest, stack: Stack, wanted: Wanted, receive: Receiver
) -> None:
    """Hand the outcomes to `receive` in order, a few data sets at a time."""
    shape = test.shape(stack.p, test.arrangements.count)
    shape = replace(shape, metric=stack.metric, sets=len(stack.sets))
    bytes_a_draw = test.arrangements.bytes_each
    if algorithm := plan_stack(session, shape, bytes_a_draw, wanted.table, wanted.replicates):
        design = algorithm.design(session, test.codes, shape)
        _together(algorithm, design, test.arrangements, stack, wanted, receive)
        return
    for b in range(shape.sets):
        receive(_alone(session, test, stack, b, wanted))


def _alone(session: Session, test: OneWayTest, stack: Stack, b: int, wanted: Wanted) -> Chunk:
    def job(part: Session) -> Any:
        # The screen settles only the near-ties with a data set's own F.
        if wanted.max_t or wanted.summarise:
            part.settings = replace(part.settings, precision="float64")
        return test(part, response_of(part, stack, b))

    one = session.part(job, 1 / len(stack.sets))
    within, total, scale = np.array([[one.within], [one.total], [one.scale]])
    null, deviations, maxima = one.null[0][None, :], np.zeros(1), None
    if wanted.max_t:
        with np.errstate(all="ignore"):
            shares = 1 / (1 + 1 / one.ratio), 1 / (1 + 1 / null)
        maxima = Maxima.among(NumPyBackend(), *shares, 4 * session.tolerance)
        deviations = shares[1].std(axis=1)
    outcome = Outcome(one.between, within, total, scale, null)
    return wanted.chunk(outcome, reaching(null, one.ratio), deviations, maxima)


def _together(
    algorithm: type[StackAlgorithm],
    design: SharedGroups,
    arrangements: Arrangements,
    stack: Stack,
    wanted: Wanted,
    receive: Receiver,
) -> None:
    session, backend, xp = design.session, design.session.backend, design.session.xp
    shape, count, replicates = design.shape, len(stack.sets), arrangements.count
    permutations, kept = arrangements.prepare(backend, np.arange(replicates)), dict[int, Any]()

    def draw(batch: slice) -> Any:
        if batch.start in kept:
            return kept[batch.start]
        return design.prepared(permuted_in_pieces(design, permutations, batch))

    # The replicates are prepared once if they fit, and otherwise again for each chunk.
    batches = pieces(replicates, session.free // (6 * design.bytes_a_replicate * session.workers))
    if session.try_claim(design.bytes_a_replicate * replicates):
        kept.update({batch.start: draw(batch) for batch in batches})

    def of_chunk(chunk: slice) -> Chunk:
        sets = algorithm(session, stack.some(chunk), shape)
        within, null, maxima = sets.observe(design, SILENT), [], None
        deviations = xp.zeros_like(within)
        if wanted.replicates and replicates:
            parts = [sets.dispersions(design, draw, b, backend.real, SILENT) for b in batches]
            between = session.join(parts, axis=1)
            hits, null = sets.counted(between), [between] if wanted.on_the_host else []
            if wanted.max_t:
                shares = 1 - within / sets.total, between / sets.total[:, None]
                maxima = Maxima.among(backend, *shares, 4 * session.tolerance)
                deviations = xp.std(shares[1], axis=1)
        else:
            hits = sum((sets.hits(design, draw, b) for b in batches), xp.zeros_like(within))
        sums = xp.stack([within, sets.total, sets.scale, hits, deviations], axis=1)
        table = backend.to_host(session.join([sums, *null], axis=1)).astype(np.float64)
        session.meter.advance(length(chunk) / count)
        within, total, scale, hits, deviations = table[:, :5].T.copy()
        if not np.all((scale > 0) & np.isfinite(total)):
            raise overflow(backend.has_float64)
        outcome = outcome_of(session, within, total, scale, total[:, None] - table[:, 5:])
        return wanted.chunk(outcome, hits.astype(np.int64), deviations, maxima)

    each, best = algorithm.chunk_limits(session, shape)
    each += float64s(24 if wanted.summarise else 16 if wanted.replicates else 5, replicates)
    best = min(best, -(-count // session.workers)) if kept or not batches else count
    most = session.how_many(2 * session.workers * each, best)
    session.each(of_chunk, pieces(count, most), receive)


@dataclass(frozen=True)
class Maxima:
    """The successive maxima of S/T over a chunk of B data sets, in each of R replicates.

    They serve Westfall and Young's step-down max-T, for data sets in rising order of F. A replicate
    reaches a data set if it reaches that set's S/T there or in any weaker set. Each chunk works
    that out for itself, and the weaker chunks matter only through their largest replicates.
    """

    least: Array
    """For each data set, the S/T that a replicate must have."""
    marks: Array
    """(B, R): where the chunk's own replicates have it."""
    peaks: Array
    """The chunk's largest S/T in each replicate."""

    @classmethod
    def among(cls, backend: Backend, shares: Array, null: Array, rounding: float) -> Maxima:
        """Equal shares of two data sets may differ by `rounding`. A constant set has NaN."""
        xp = backend.xp
        least = xp.where(xp.isnan(shares), -xp.inf, shares - rounding)
        highest = backend.running_max(xp.where(xp.isnan(null), -xp.inf, null))
        return cls(least, highest >= least[:, None], highest[-1, :] + 0.0)


class StepDown:
    """Joins the chunks' maxima in order. One that serves a `part` of the data keeps their marks."""

    def __init__(self, part: bool = False) -> None:
        self.part, self.peaks = part, None
        self._chunks: list[list[Array]] = []

    def add(self, maxima: Maxima) -> None:
        home = home_of(maxima.marks)
        xp, marks, peaks = home.xp, maxima.marks, maxima.peaks
        if self.peaks is not None:
            marks = marks | (self.peaks >= maxima.least[:, None])
            peaks = xp.maximum(peaks, self.peaks)
        self.peaks = peaks
        wanted = [maxima.least, marks] if self.part else [xp.count_nonzero(marks, axis=1)]
        self._chunks.append([home.to_host(values) for values in wanted])

    def hits(self) -> Integers:
        return np.concatenate([counts for (counts,) in self._chunks]).astype(np.int64)

    def as_one_chunk(self) -> Maxima:
        """The maxima of all chunks so far, on the host, for the `StepDown` that joins the parts."""
        least, marks = map(np.concatenate, zip(*self._chunks, strict=True))
        return Maxima(least, marks, home_of(self.peaks).to_host(self.peaks))
