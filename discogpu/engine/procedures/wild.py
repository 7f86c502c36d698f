"""The wild bootstrap of one term of a model. `linalg.hollow` has its algebra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.algorithms.base import Later, ModelAlgorithm, on_the_host
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.linalg.hollow import (
    Blocks,
    Hollow,
    effective_units,
    hollow,
    hollow_of_large_units,
    rescaled,
)
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.passes import Finish, on_the_scale_of
from discogpu.engine.procedures.ties import Observed
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Signs
from discogpu.engine.resampling.tensors import Flips
from discogpu.engine.sizes import float64s

LARGE_BLOCKS = 2**18, 8
"""Units are large if their pairs exceed this number, and this many times the model's entries."""


@dataclass(frozen=True)
class WildPass:
    """The wild bootstrap of the term that `basis` spans."""

    terms: list[int]
    basis: Floats
    nuisance: Floats
    arrangements: Signs
    columns = 1

    @property
    def units(self) -> Integers:
        return self.arrangements.units

    @property
    def fitted(self) -> int:
        """The degrees of freedom that the term and the rest of the model take."""
        return self.basis.shape[1] + self.nuisance.shape[1]

    def start(self, algorithm: ModelAlgorithm, replicates: range, meter: Meter) -> Finish:
        """A replicate is a form in H∘(Γ − fit), and the fit is known only after a pass over D.

        Where that would make D twice, the first pass takes the forms in H∘Γ, and those in the fit
        are subtracted afterwards.
        """
        session, both = algorithm.session, np.hstack([self.basis, self.nuisance])
        sizes = np.bincount(self.units)
        entries = both.size * 2 if self._has_large_units else int(sizes @ sizes)
        need = float64s(12, entries) + float64s(8 + 2 * session.workers, *both.shape)
        if not (self._saves_a_pass(algorithm, len(replicates)) and session.try_claim(need)):
            return partial(self._in_two_passes, algorithm, both, need, replicates, meter)

        assert isinstance(algorithm, TileAlgorithm)
        products = algorithm.ask_times(both, meter.part(0.1))
        effects, ones = algorithm.glance.effects, np.ones(len(both))
        left, right = np.column_stack([effects, ones]) / -2, np.column_stack([ones, effects])
        term = rescaled(self.basis, self.nuisance, Blocks(self.units))
        design = Flips(session, term, left, right)  # the row effects keep float32's sums small
        null = Null(algorithm, design, self.arrangements, replicates, meter.part(0.9))

        def finish(table: Observed) -> Floats:
            fit, excess = self._fit(algorithm, products)
            rest = Flips(session, term, np.hstack([left, -fit.left]), np.hstack([right, fit.right]))
            return self._ratios(null, table, fit, excess, partial(self._fitted_forms, rest))

        return finish

    @property
    def _has_large_units(self) -> bool:
        sizes, entries = np.bincount(self.units), len(self.basis) * self.fitted
        return bool(sizes @ sizes > max(LARGE_BLOCKS[0], LARGE_BLOCKS[1] * entries))

    def _saves_a_pass(self, algorithm: ModelAlgorithm, count: int) -> bool:
        """Whether the forms in the fit take fewer multiplications than making D again does."""
        (n, df), columns = self.basis.shape, 2 * self.nuisance.shape[1] + 2
        cheap = 4 * count * df * columns < n * (algorithm.shape.p + 50)
        return algorithm.remakes_distances and cheap

    def _in_two_passes(
        self,
        algorithm: ModelAlgorithm,
        both: Floats,
        need: int,
        replicates: range,
        meter: Meter,
        table: Observed,
    ) -> Floats:
        with algorithm.session.claiming(need, "the wild bootstrap"):
            fit, excess = self._fit(algorithm, algorithm.ask_times(both, meter.part(0.1)))
            design = Flips(algorithm.session, fit.term, fit.left, fit.right)
            null = Null(algorithm, design, self.arrangements, replicates, meter.part(0.9))
            return self._ratios(null, table, fit, excess, None)

    def _fit(self, algorithm: ModelAlgorithm, asked: Later[Floats]) -> tuple[Hollow, float]:
        """The hollowing fit, and by how much the term's S exceeds what the null expects.

        `asked` is Γ times the columns of the term, and then those of the nuisance terms.
        """
        session, products, df = algorithm.session, asked(), self.basis.shape[1]
        given = self.basis, self.nuisance, products[:, df:]
        if self._has_large_units:
            fit = hollow_of_large_units(
                *given, self.units, lambda axes: algorithm.ask_times(axes, SILENT, self.units)()
            )
        else:
            blocks = Blocks(self.units)
            i, j = map(session.backend.upload, blocks.pairs())
            parts = [algorithm.entries(i[few], j[few]) for few in session.batches(i.shape[0], 2)]
            fit = hollow(*given, on_the_host(session.backend, session.join(parts)), blocks)
        return fit, float(np.sum(self.basis * products[:, :df])) - fit.bias

    def _fitted_forms(self, design: Flips, numbers: Integers) -> Floats:
        """`Flips.fitted_forms` under those replicates' signs: (R,)."""
        session, backend = design.session, design.session.backend
        draw = self.arrangements.prepare(backend, numbers)

        def of_batch(few: slice) -> Array:
            session.meter.advance(0)
            return design.fitted_forms(1 - 2 * backend.floats(draw(few)))

        batches = session.batches(len(numbers), design.n, blocks=4)
        return on_the_host(backend, session.join(session.map(of_batch, batches)))

    def _ratios(
        self,
        null: Null,
        table: Observed,
        fit: Hollow,
        excess: float,
        shift: Callable[[Integers], Floats] | None,
    ) -> Floats:
        # The replicates' spread is an estimate from ν units. It is widened as Student's t is.
        widening = 1 + 2 / effective_units(self.basis, self.units)
        unit = np.array([[null.algorithm.total / len(self.basis)]])
        seen = Observed(np.array([[excess / widening + fit.constant]]), unit, table.noise)
        ratios = null.ratios(seen, unit.item(), shift)
        return on_the_scale_of(table, ratios, seen.ratio, widening * unit)
