"""The kinds of pass over the distances by which a model's terms are tested.

Each gives its replicates on the scale of the table's S/W, so that the p-value is always the share
of them that reach the table's own ratio.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.algorithms.base import ModelAlgorithm
from discogpu.engine.linalg.hollow import Blocks, effective_units, hollow, hollow_of_large_units
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.ties import Observed, without_noise
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.arrangements import Rotations
from discogpu.engine.resampling.permutations import Arrangements, Signs
from discogpu.engine.resampling.tensors import (
    Contrasts,
    Design,
    Drawn,
    Flips,
    MeanDifferences,
    OneHot,
    Refitted,
)
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s

LARGE_BLOCKS = 2**18, 8
"""Units are large if their pairs exceed this number, and this many times the model's entries."""


@dataclass(frozen=True)
class Forms:
    """Columns z, and a row of weights for each term and a last one for the whole model."""

    basis: Floats
    weights: Floats
    nuisance: Floats | None = None
    """The basis of a reduced model, off which the permuted columns are projected."""
    refit: bool = False
    """Whether they are then made orthonormal again."""
    absorbed: tuple[Integers, Floats] | None = None
    """For the table alone: the levels of a factor, and how much of its one-way S each row gets."""

    @classmethod
    def alone(cls, basis: Floats) -> Forms:
        """One term in a model that explains nothing, so that its ratio is its share of T."""
        return cls(basis, np.outer([1.0, 0.0], np.ones(basis.shape[1])))

    @property
    def columns(self) -> int:
        return self.basis.shape[1]

    def on_device(self, session: Session) -> Design:
        kind = Refitted if self.refit else Contrasts
        return kind(session, self.basis, self.weights, self.nuisance)


@dataclass(frozen=True)
class GroupForms:
    """The forms of `MeanDifferences`, for groups whose sizes change with the replicate."""

    codes: Integers
    sides: Floats
    weights: Floats
    nuisance = None

    @property
    def columns(self) -> int:
        return len(self.sides)

    def on_device(self, session: Session) -> Design:
        return MeanDifferences(session, self.codes, self.sides, self.weights)


def observed_forms(
    algorithm: ModelAlgorithm,
    design: Design,
    total: float,
    meter: Meter,
    more: Floats | float = 0.0,
) -> Observed:
    """Each term's S, and the W that the whole model leaves of `total`."""
    session, backend = algorithm.session, algorithm.session.backend
    as_given = backend.arange(0, design.n)[None, :]
    dispersions = algorithm.dispersions(
        design, lambda _: as_given, slice(0, 1), backend.real, meter
    )
    dispersions = backend.to_host(dispersions).astype(np.float64) + more
    noise = session.tolerance * algorithm.total
    return Observed(
        without_noise(dispersions[:-1], noise),
        without_noise(total - dispersions[-1:], noise),
        noise,
    )


class Pass(Protocol):
    """One set of replicates, by which one term or several are tested."""

    @property
    def terms(self) -> list[int]: ...

    @property
    def arrangements(self) -> Arrangements: ...

    @property
    def columns(self) -> int:
        """What a replicate costs."""

    def ratios(
        self, algorithm: ModelAlgorithm, table: Observed, replicates: range, meter: Meter
    ) -> Floats:
        """A row of replicates for each of the terms, whose lines of the table are given."""


@dataclass(frozen=True)
class TablePass:
    """The table's own ratios, for terms that share their permutations."""

    terms: list[int]
    forms: Forms | GroupForms
    arrangements: Arrangements

    @property
    def columns(self) -> int:
        return self.forms.columns

    def ratios(
        self, algorithm: ModelAlgorithm, table: Observed, replicates: range, meter: Meter
    ) -> Floats:
        reduced = self.forms.nuisance is not None
        total = (table.between + table.within).item() if reduced else algorithm.total
        null = Null(
            algorithm, self.forms.on_device(algorithm.session), self.arrangements, table, total
        )
        return null.ratios(replicates, meter)


@dataclass(frozen=True)
class RestrictedPass:
    """One term's ratio within the blocks that its permutations keep."""

    terms: list[int]
    forms: Forms
    arrangements: Arrangements
    blocks: Integers
    units: Integers | None = None
    """The units, if any, whose inner dispersion is left out of W."""

    @property
    def columns(self) -> int:
        return self.forms.columns

    def ratios(
        self, algorithm: ModelAlgorithm, table: Observed, replicates: range, meter: Meter
    ) -> Floats:
        session, silent = algorithm.session, meter.part(0)
        total = algorithm.observe(OneHot(session, self.blocks), silent)
        if self.units is not None:
            total -= algorithm.observe(OneHot(session, self.units), silent)
        design = self.forms.on_device(session)
        observed = observed_forms(algorithm, design, total, silent)
        null = Null(algorithm, design, self.arrangements, observed, total).ratios(replicates, meter)
        return on_the_scale_of(table, null, observed.ratio, observed.within)


@dataclass(frozen=True)
class WildPass:
    """The wild bootstrap of the term that `basis` spans. See `hollow`."""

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

    def ratios(
        self, algorithm: ModelAlgorithm, table: Observed, replicates: range, meter: Meter
    ) -> Floats:
        session, backend = algorithm.session, algorithm.session.backend
        (n, df), units = self.basis.shape, self.units
        both, sizes = np.hstack([self.basis, self.nuisance]), np.bincount(units)
        large = sizes @ sizes > max(LARGE_BLOCKS[0], LARGE_BLOCKS[1] * both.size)
        entries = both.size * 2 if large else int(sizes @ sizes)
        need = float64s(12, entries) + float64s(8 + 2 * session.workers, *both.shape)
        with session.claiming(need, "the wild bootstrap"):
            products = _times(algorithm, both, meter.part(0.1))
            given = self.basis, self.nuisance, products[:, df:]
            if large:
                within = partial(_times, algorithm, meter=meter.part(0), units=units)
                hollowed = hollow_of_large_units(*given, units, within)
            else:
                blocks = Blocks(units)
                i, j = map(backend.upload, blocks.pairs())
                parts = [algorithm.entries(i[few], j[few]) for few in session.batches(entries, 2)]
                diagonal_blocks = backend.to_host(session.join(parts)).astype(float)
                hollowed = hollow(*given, diagonal_blocks, blocks)
            # The replicates' spread is an estimate from ν units. It is widened as Student's t is.
            widening = 1 + 2 / effective_units(self.basis, units)
            excess = np.sum(self.basis * products[:, :df]) - hollowed.bias
            unit = np.array([[algorithm.total / n]])
            seen = Observed(np.array([[excess / widening + hollowed.constant]]), unit, table.noise)
            design = Flips(session, n, float(np.sum(hollowed.term**2)))
            null = Null(algorithm.hollowed(hollowed), design, self.arrangements, seen, unit.item())
            ratios = null.ratios(replicates, meter.part(0.9))
        return on_the_scale_of(table, ratios, seen.ratio, widening * unit)


def _times(
    algorithm: ModelAlgorithm, columns: Floats, meter: Meter, units: Integers | None = None
) -> Floats:
    """`ModelAlgorithm.times`, for (N, c) columns on the host."""
    backend = algorithm.session.backend
    return backend.to_host(algorithm.times(backend.upload(columns), meter, units)).astype(float)


@dataclass(frozen=True)
class RotatedPass:
    """The dispersion of the term that `basis` spans, against that of its `Rotations`."""

    terms: list[int]
    basis: Floats
    arrangements: Rotations

    @property
    def columns(self) -> int:
        return self.basis.shape[1]

    @property
    def units(self) -> Integers:
        rows = self.arrangements.rows
        return np.argsort(rows.ravel()) // rows.shape[1]

    def ratios(
        self, algorithm: ModelAlgorithm, table: Observed, replicates: range, meter: Meter
    ) -> Floats:
        session, total, forms = algorithm.session, algorithm.total, Forms.alone(self.basis)
        observed = observed_forms(algorithm, forms.on_device(session), total, meter.part(0))
        design = Drawn(session, self.basis, forms.weights)
        null = Null(algorithm, design, self.arrangements, observed, total).ratios(replicates, meter)
        return on_the_scale_of(table, null, observed.ratio, observed.within)


def on_the_scale_of(table: Observed, null: Floats, observed: Floats, within: Floats) -> Floats:
    """Replicates of another ratio, moved so that its `observed` value lands on the table's."""
    with np.errstate(all="ignore"):
        moved = table.ratio + (null - observed) * np.abs(within / table.within)
        moved = np.where(np.isfinite(moved), moved, null)
        below = np.nextafter(table.ratio * (1 - 1e-15 * np.sign(table.ratio)), -np.inf)
    return np.where(null < observed, np.fmin(moved, below), np.fmax(moved, table.ratio))
