"""The null distribution: screen the replicates in float32, and settle near-ties in float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import DType, Floats, Integers
from discogpu.engine.algorithms.base import Algorithm
from discogpu.engine.procedures.ties import Observed, stopping_point
from discogpu.engine.progress import Meter
from discogpu.engine.refinement import refine
from discogpu.engine.resampling.arrangements import likely_count, rounds
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import Design
from discogpu.engine.sizes import length

FIXED_BATCH = 16
"""Near-ties that are settled at a time, where no shape may depend on the seed."""


@dataclass(frozen=True)
class Null:
    """The ratios S/W of some terms under some arrangements.

    The first rows of ``design.weights`` give the terms' S. Its last row gives the dispersion
    that the whole model explains, and W is what that leaves of `total`.
    """

    algorithm: Algorithm[Any]
    design: Design
    arrangements: Arrangements
    observed: Observed
    total: float

    def ratios(self, replicates: range, meter: Meter) -> Floats:
        """The null distribution of S/W: (terms, replicates), or fewer replicates after a stop."""
        session, terms = self.algorithm.session, len(self.observed.between)
        null = np.empty((terms, len(replicates)))
        screening = len(replicates) > 0 and self._screens(
            likely_count(self.arrangements, len(replicates))
        )
        for part in rounds(session, self.arrangements, len(replicates), terms + 1):
            numbers = np.arange(part.start, part.stop) + replicates.start
            share = meter.part(length(part) / len(replicates))
            dispersions = self._screened(numbers, share) if screening else None
            if dispersions is None:
                screening = False
                dispersions = self._dispersions(numbers, session.backend.real, share)
            null[:, part] = self.observed.ratios(dispersions[:terms], self.total - dispersions[-1:])
            after = self.arrangements.stop_after
            if end := stopping_point(null[0, : part.stop], self.observed.ratio[0], after):
                return null[:, :end].copy()
        return null

    def _screens(self, count: int) -> bool:
        session, design = self.algorithm.session, self.design
        flops = design.n**2 * design.columns * count
        return self.algorithm.rounding > 0 and session.screens(
            flops >= session.rates.worth_screening
        )

    def _screened(self, replicates: Integers, meter: Meter) -> Floats | None:
        """Dispersions that are in float64 wherever it matters, or None if float32 misbehaves.

        A form zᵀΓz errs relative to the sizes of its terms, which are about its df times a typical
        dispersion, and to its own size. The margin is linear in S and W, so it errs by their errors
        times its slopes. Where W is itself near its error, the ratio is never trusted.
        """
        algorithm, observed, terms = self.algorithm, self.observed, len(self.observed.between)
        session = algorithm.session
        approximate = self._dispersions(replicates, session.xp.float32, meter.part(0.9))
        error = algorithm.rounding * (
            self.design.df[:, None] * algorithm.typical + np.abs(approximate)
        )
        between, within = approximate[:terms], self.total - approximate[-1:]
        rise, fall = np.abs(observed.slopes)
        margin_error = rise * error[:terms] + fall * error[-1:] + 2 * observed.noise
        decided = np.abs(observed.margin(between, within)) > margin_error
        decided &= within > 100 * error[-1:]  # or else F would not have two digits
        undecided = np.flatnonzero(~decided.all(axis=0))

        def in_float64(batch: Integers) -> Floats:
            share = meter.part(0.1 * len(batch) / max(len(batch), len(undecided)))
            return self._dispersions(replicates[batch], session.backend.real, share)

        return refine(approximate, error, self._in_batches(undecided), in_float64)

    def _in_batches(self, undecided: Integers) -> list[Integers]:
        """One batch, or where each shape is compiled, padded batches of one size."""
        if not self.algorithm.session.backend.compiles_shapes:
            return [undecided] if undecided.size else []
        padded = np.pad(undecided, (0, FIXED_BATCH - len(undecided) % FIXED_BATCH))
        return list(padded.reshape(-1, FIXED_BATCH))

    def _dispersions(self, replicates: Integers, dtype: DType, meter: Meter) -> Floats:
        """The dispersions of those replicates, computed in `dtype`: (terms + 1, replicates)."""
        backend = self.algorithm.session.backend
        draw = self.arrangements.prepare(backend, replicates)
        dispersions = self.algorithm.replicates(self.design, draw, len(replicates), dtype, meter)
        return backend.to_host(dispersions).astype(np.float64)
