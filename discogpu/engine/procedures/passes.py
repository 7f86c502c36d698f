"""The kinds of pass over the distances by which a model's terms are tested.

Each gives its replicates on the scale of the table's S/W, so that the p-value is always the share
of them that reach the table's own ratio.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.algorithms.base import Later, ModelAlgorithm
from discogpu.engine.procedures.null import Null
from discogpu.engine.procedures.spreads import FEWEST_COLUMNS, Spreads
from discogpu.engine.procedures.ties import Observed, without_noise
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.arrangements import Rotations
from discogpu.engine.resampling.permutations import Arrangements, Given
from discogpu.engine.resampling.tensors import (
    Contrasts,
    Design,
    Drawn,
    MeanDifferences,
    OneHot,
    Refitted,
)
from discogpu.engine.session import Session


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


Finish: TypeAlias = Callable[[Observed], Floats]
"""Takes some terms' lines of the table, and gives a row of replicates for each."""


def ask_observed(algorithm: ModelAlgorithm, design: Design, meter: Meter) -> Later[Floats]:
    """Ask for the design's dispersions with the rows as they are: (lines, 1)."""
    as_observed, real = Given.as_observed(design.n), algorithm.session.backend.real
    return algorithm.ask_dispersions(design, as_observed, np.arange(1), real, meter)


def table_of(algorithm: ModelAlgorithm, dispersions: Floats, total: float) -> Observed:
    """Each term's S, and the W that the whole model leaves of `total`."""
    noise = algorithm.session.tolerance * algorithm.total
    between, within = dispersions[:-1], total - dispersions[-1:]
    return Observed(without_noise(between, noise), without_noise(within, noise), noise)


class Pass(Protocol):
    """One set of replicates, by which one term or several are tested."""

    @property
    def terms(self) -> list[int]: ...

    @property
    def arrangements(self) -> Arrangements: ...

    @property
    def columns(self) -> int:
        """What a replicate costs."""

    def start(self, algorithm: ModelAlgorithm, replicates: range, meter: Meter) -> Finish:
        """Ask all that does not depend on the table."""


@dataclass(frozen=True)
class TablePass:
    """The table's own ratios, for terms that share their permutations."""

    terms: list[int]
    forms: Forms | GroupForms
    arrangements: Arrangements

    @property
    def columns(self) -> int:
        return self.forms.columns

    def start(self, algorithm: ModelAlgorithm, replicates: range, meter: Meter) -> Finish:
        design = self.forms.on_device(algorithm.session)
        null = Null(algorithm, design, self.arrangements, replicates, meter)

        def finish(table: Observed) -> Floats:
            reduced = self.forms.nuisance is not None
            total = (table.between + table.within).item() if reduced else algorithm.total
            return null.ratios(table, total)

        return finish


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

    def start(self, algorithm: ModelAlgorithm, replicates: range, meter: Meter) -> Finish:
        session = algorithm.session
        within_blocks, within_units = (
            algorithm.ask_within(OneHot(session, self.blocks), SILENT),
            None,
        )
        if self.units is not None:
            within_units = algorithm.ask_within(OneHot(session, self.units), SILENT)
        design = self.forms.on_device(session)
        forms = ask_observed(algorithm, design, SILENT)
        null = Null(algorithm, design, self.arrangements, replicates, meter)

        def finish(table: Observed) -> Floats:
            total = within_blocks() - (within_units() if within_units else 0.0)
            observed = table_of(algorithm, forms(), total)
            ratios = null.ratios(observed, total)
            return on_the_scale_of(table, ratios, observed.ratio, observed.within)

        return finish


@dataclass(frozen=True)
class RotatedPass:
    """The dispersion of the term that `basis` spans, against that of its `Rotations`."""

    terms: list[int]
    basis: Floats
    arrangements: Rotations
    spreads: Spreads | None = None
    """What allows for spreads that differ among the factors' levels, if that is wanted."""

    @property
    def columns(self) -> int:
        return self.basis.shape[1]

    @property
    def units(self) -> Integers:
        rows = self.arrangements.rows
        return np.argsort(rows.ravel()) // rows.shape[1]

    def start(self, algorithm: ModelAlgorithm, replicates: range, meter: Meter) -> Finish:
        session, alone = algorithm.session, Forms.alone(self.basis)
        forms = ask_observed(algorithm, alone.on_device(session), SILENT)
        design = Drawn(session, self.basis, alone.weights)
        null = Null(algorithm, design, self.arrangements, replicates, meter)
        with_own_spreads = self._ask_spreads(algorithm, replicates)

        def finish(table: Observed) -> Floats:
            observed = table_of(algorithm, forms(), algorithm.total)
            ratios = null.ratios(observed, algorithm.total)
            if (excess := with_own_spreads()) is not None:
                ratios = observed.ratio + excess / observed.within
            return on_the_scale_of(table, ratios, observed.ratio, observed.within)

        return finish

    def _ask_spreads(self, algorithm: ModelAlgorithm, replicates: range) -> Later[Floats | None]:
        session, spreads, rotations = algorithm.session, self.spreads, self.arrangements
        if spreads is None or 0 < algorithm.shape.p < FEWEST_COLUMNS:
            return lambda: None
        forms = ask_observed(algorithm, Contrasts(session, *spreads.columns(rotations)), SILENT)
        return lambda: spreads.excess(
            spreads.gram(forms()[:, 0]), session.tolerance * algorithm.total, rotations, replicates
        )


def on_the_scale_of(table: Observed, null: Floats, observed: Floats, within: Floats) -> Floats:
    """Replicates of another ratio, moved so that its `observed` value lands on the table's."""
    with np.errstate(all="ignore"):
        moved = table.ratio + (null - observed) * np.abs(within / table.within)
        moved = np.where(np.isfinite(moved), moved, null)
        below = np.nextafter(table.ratio * (1 - 1e-15 * np.sign(table.ratio)), -np.inf)
    return np.where(null < observed, np.fmin(moved, below), np.fmax(moved, table.ratio))
