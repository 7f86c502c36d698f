"""The null distribution: sum the replicates in float32, and settle near-ties in float64."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import DType, Floats, Integers
from discogpu.engine.algorithms.base import Algorithm, Later
from discogpu.engine.distances.rounding import DEVIATIONS_OF_A_MARGIN, NeedsFloat64
from discogpu.engine.procedures.ties import Observed, stopping_point
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.refinement import CONTROLS, measured_bound, refine
from discogpu.engine.resampling.arrangements import likely_count, rounds
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import Design
from discogpu.engine.sizes import length

FIXED_BATCH = 16
"""Near-ties that are settled at a time on JAX, which would compile anew for each other number."""


@dataclass(frozen=True)
class Round:
    """Replicates that have been asked for. Their dispersions are (lines, replicates)."""

    numbers: Integers
    dispersions: Later[Floats]
    in_float32: bool
    controls: Later[Floats] | None
    """The first few in float64 too, where a near-tie would cost another pass over D."""
    meter: Meter
    """That of the near-ties."""


@dataclass(frozen=True)
class Comparison:
    """How replicates compare with the observed table.

    The first lines of their dispersions are the terms' S, once `shift` is added. The last is what
    the whole model explains, and W is what that leaves of `total`.
    """

    observed: Observed
    total: float
    shift: Floats | float

    def between_and_within(self, dispersions: Floats) -> tuple[Floats, Floats]:
        terms = len(self.observed.between)
        return dispersions[:terms] + self.shift, self.total - dispersions[-1:]

    def margin(self, dispersions: Floats) -> Floats:
        """How far each replicate is from a tie with the observed S/W: (terms, replicates)."""
        return np.abs(self.observed.margin(*self.between_and_within(dispersions)))

    def margin_error(self, error: Floats) -> Floats:
        """The margin is linear in S and W, so it errs by their errors times its slopes."""
        rise, fall = np.abs(self.observed.slopes)
        return rise * error[: len(rise)] + fall * error[-1:]


class Null:
    """The ratios S/W of some terms under some rearrangements of the rows.

    The first replicates are asked for at once, so that they can share the table's pass over D.
    """

    def __init__(
        self,
        algorithm: Algorithm[Any],
        design: Design,
        arrangements: Arrangements,
        replicates: range,
        meter: Meter,
        made_by: Algorithm[Any] | None = None,
    ) -> None:
        """`made_by` is the algorithm that made the distances, if this one has only their sums."""
        session, count = algorithm.session, len(replicates)
        self.algorithm, self.design, self.arrangements = algorithm, design, arrangements
        self.replicates, self.meter, self.made_by = replicates, meter, made_by or algorithm
        likely = likely_count(arrangements, count)
        pays = design.n**2 * design.columns * likely >= session.rates.worth_screening
        self.screening = count > 0 and algorithm.rounding > 0 and session.screens(pays)
        first = likely if algorithm.remakes_distances else 0
        self.rounds = rounds(session, arrangements, count, max(2, len(design.df)), first)
        self.first = self._ask(self.rounds[0]) if count else None

    def ratios(
        self, observed: Observed, total: float, shift: Callable[[Integers], Floats] | None = None
    ) -> Floats:
        """The null distribution of S/W: (terms, replicates), or fewer replicates after a stop.

        ``shift(numbers)`` is a part of those replicates' S that needs no distances.
        """
        null = np.empty((len(observed.between), len(self.replicates)))
        for part in self.rounds:
            asked, self.first = self.first or self._ask(part), None
            comparison = Comparison(observed, total, shift(asked.numbers) if shift else 0.0)
            dispersions = self._settled(asked, comparison)
            null[:, part] = observed.ratios(*comparison.between_and_within(dispersions))
            after = self.arrangements.stop_after
            if end := stopping_point(null[0, : part.stop], observed.ratio[0], after):
                return null[:, :end].copy()
        return null

    def _ask(self, part: slice) -> Round:
        session, meter = (
            self.algorithm.session,
            self.meter.part(length(part) / len(self.replicates)),
        )
        numbers, real = (
            np.arange(part.start, part.stop) + self.replicates.start,
            session.backend.real,
        )
        if not self.screening:
            return Round(numbers, self._dispersions(numbers, real, meter), False, None, SILENT)
        approximate = self._dispersions(numbers, session.xp.float32, meter.part(0.95))
        controls = None
        if self.algorithm.remakes_distances:
            controls = self._dispersions(numbers[:CONTROLS], real, SILENT)
        return Round(numbers, approximate, True, controls, meter.part(0.05))

    def _settled(self, asked: Round, comparison: Comparison) -> Floats:
        """Dispersions that compare with the observed ones as those of float64 would."""
        dispersions: Floats | None = asked.dispersions()
        if asked.in_float32:
            dispersions = self._screened(asked, dispersions, comparison)  # type: ignore[arg-type]
        if dispersions is None:
            self.screening, real = False, self.algorithm.session.backend.real
            dispersions = self._dispersions(asked.numbers, real, asked.meter)()
        if np.any(comparison.margin(dispersions) < self._blur(comparison)):
            raise NeedsFloat64
        return dispersions

    def _screened(self, asked: Round, approximate: Floats, comparison: Comparison) -> Floats | None:
        """Dispersions whose sums are in float64 wherever it matters, or None if float32 misbehaves.

        A float32 sum errs relative to its own size, and to that of its terms. Those add up to about
        its degrees of freedom times the `typical` dispersion of one.
        """
        algorithm, real = self.algorithm, self.algorithm.session.backend.real
        size = self.design.df[:, None] * algorithm.typical + np.abs(approximate)
        error: Floats | None = algorithm.rounding * size
        if asked.controls is not None:
            error = measured_bound(approximate, asked.controls(), error)  # type: ignore[arg-type]
        if error is None:
            return None
        margin, blur = comparison.margin(approximate), self._blur(comparison)
        margin_error = comparison.margin_error(error) + 2 * comparison.observed.noise
        if np.any(margin + margin_error < blur):  # no sum, however exact, would decide it
            raise NeedsFloat64
        decided = margin > margin_error + blur
        within = comparison.between_and_within(approximate)[1]
        decided &= within > 100 * error[-1:]  # or else F would not have two digits
        undecided = np.flatnonzero(~decided.all(axis=0))
        if not undecided.size:
            asked.meter.advance()

        def in_float64(batch: Integers) -> Floats:
            share = asked.meter.part(len(batch) / max(len(batch), len(undecided)))
            return self._dispersions(asked.numbers[batch], real, share)()

        return refine(approximate, error, self._in_batches(undecided), in_float64)

    def _blur(self, comparison: Comparison) -> Floats | float:
        """How far distances in float32 can move a margin, through the replicate and the table."""
        deviations = self.made_by.distance_errors(self.design)
        if deviations is None:
            return 0.0
        error = DEVIATIONS_OF_A_MARGIN * 2**0.5 * deviations + self.made_by.drift
        return comparison.margin_error(error) + comparison.observed.noise

    def _in_batches(self, undecided: Integers) -> list[Integers]:
        """One batch, or where each shape is compiled, padded batches of one size."""
        if not self.algorithm.session.backend.compiles_shapes or self.algorithm.remakes_distances:
            return [undecided] if undecided.size else []
        padded = np.pad(undecided, (0, FIXED_BATCH - len(undecided) % FIXED_BATCH))
        return list(padded.reshape(-1, FIXED_BATCH))

    def _dispersions(self, numbers: Integers, dtype: DType, meter: Meter) -> Later[Floats]:
        return self.algorithm.ask_dispersions(self.design, self.arrangements, numbers, dtype, meter)
