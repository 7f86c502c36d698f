"""The null distribution: screen the replicates in float32, and settle near-ties in float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.engine.inference.ties import Observed, stopping_point
from discogpu.engine.resampling.arrangements import likely_count, rounds
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.resampling.tensors import Design
from discogpu.engine.routes.route import Route
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.slices import length

WORTH_SCREENING = 5e7
"""Below this many flops, the screen's extra steps cost more than float32 saves. The kernels
save ten times as much."""

FIXED_BATCH = 16
"""Near-ties that are settled at a time, where no shape may depend on the seed."""


@dataclass(frozen=True)
class Null:
    """The ratios S/W of some terms under some arrangements.

    The first rows of ``design.weights`` give the terms' S. Its last row gives the dispersion
    that the whole model explains, and W is what that leaves of `total`.
    """

    route: Route[Any]
    design: Design
    arrangements: Arrangements
    observed: Observed
    total: float

    def ratios(self, replicates: range, meter: Meter) -> Floats:
        """One row for each term, and one column for each replicate."""
        session, terms = self.route.session, len(self.observed.between)
        null = np.empty((terms, len(replicates)))
        screening = len(replicates) > 0 and self._screens(
            likely_count(self.arrangements, len(replicates))
        )
        for part in rounds(session, self.arrangements, len(replicates), terms + 1):
            numbers = np.arange(part.start, part.stop) + replicates.start
            share = meter.part(length(part) / len(replicates))
            found = self._screened(numbers, share) if screening else None
            if found is None:
                screening = False
                found = self._dispersions(numbers, session.backend.real, share)
            null[:, part] = self.observed.ratios(found[:terms], self.total - found[-1:])
            after = self.arrangements.stop_after
            if end := stopping_point(null[0, : part.stop], self.observed.ratio[0], after):
                return null[:, :end].copy()
        return null

    def _screens(self, count: int) -> bool:
        session, design = self.route.session, self.design
        flops = design.n**2 * design.columns * count
        worthwhile = flops * (1 if session.kernels is None else 10) >= WORTH_SCREENING
        wanted = worthwhile or session.settings.precision == "mixed"
        return (
            wanted
            and self.route.rounding > 0
            and session.backend.has_float64
            and session.may_screen
        )

    def _screened(self, replicates: Integers, meter: Meter) -> Floats | None:
        """Dispersions that are in float64 wherever it matters, or None if float32 misbehaves."""
        route, observed, terms = self.route, self.observed, len(self.observed.between)
        found = self._dispersions(replicates, route.session.xp.float32, meter.part(0.9))
        error = route.rounding * (self.design.df[:, None] * route.typical + np.abs(found))
        between, within = found[:terms], self.total - found[-1:]
        rise, fall = np.abs(observed.slopes)
        doubt = rise * error[:terms] + fall * error[-1:] + 2 * observed.noise
        clear = (np.abs(observed.margin(between, within)) > doubt) & (within > 100 * error[-1:])
        doubtful = np.flatnonzero(~clear.all(axis=0))
        for few in self._to_settle(doubtful):
            share = meter.part(0.1 * len(few) / max(len(few), len(doubtful)))
            settled = self._dispersions(replicates[few], route.session.backend.real, share)
            if not np.all(np.abs(settled - found[:, few]) <= error[:, few] / 2):
                return None
            found[:, few] = settled
        return found

    def _to_settle(self, doubtful: Integers) -> list[Integers]:
        if not self.route.session.backend.compiles_shapes:
            return [doubtful] if doubtful.size else []
        padded = np.pad(doubtful, (0, FIXED_BATCH - len(doubtful) % FIXED_BATCH))
        return list(padded.reshape(-1, FIXED_BATCH))

    def _dispersions(self, replicates: Integers, dtype: DType, meter: Meter) -> Floats:
        route, session = self.route, self.route.session
        draw = self.arrangements.prepare(session.backend, replicates)
        batches, side_by_side = route.batches(self.design, len(replicates), dtype)

        def of(batch: slice) -> Array:
            share = meter.part(length(batch) / len(replicates))
            return route.dispersions(self.design, draw, batch, dtype, share)

        parts = session.map(of, batches) if side_by_side else [of(batch) for batch in batches]
        return session.backend.to_host(session.join(parts, axis=1)).astype(np.float64)
