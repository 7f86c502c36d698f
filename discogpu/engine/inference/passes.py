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
from discogpu.engine.inference.null import Null
from discogpu.engine.inference.ties import Observed, without_noise
from discogpu.engine.linear.hollow import Blocks, effective_units, hollow, hollow_of_large_units
from discogpu.engine.resampling.permutations import Arrangements, Signs
from discogpu.engine.resampling.rotations import Rotations
from discogpu.engine.resampling.tensors import (
    Contrasts,
    Design,
    Drawn,
    Flips,
    MeanDifferences,
    OneHot,
    Refitted,
)
from discogpu.engine.routes.route import ModelRoute
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import pieces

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

    @property
    def columns(self) -> int:
        return self.basis.shape[1]

    def on_device(self, session: Session) -> Design:
        kind = Refitted if self.refit else Contrasts
        return kind(session, self.basis, self.weights, self.nuisance)


@dataclass(frozen=True)
class GroupForms:
    """As `Forms`, for the `MeanDifferences` of groups whose sizes change with the replicate."""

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
    route: ModelRoute, design: Design, total: float, meter: Meter, more: Floats | float = 0.0
) -> Observed:
    """Each term's S, and the W that the whole model leaves of `total`."""
    session, backend = route.session, route.session.backend
    as_given = backend.arange(0, design.n)[None, :]
    found = route.dispersions(design, lambda _: as_given, slice(0, 1), backend.real, meter)
    found, noise = backend.to_host(found).astype(np.float64) + more, session.tolerance * route.total
    return Observed(
        without_noise(found[:-1], noise), without_noise(total - found[-1:], noise), noise
    )


class Pass(Protocol):
    @property
    def terms(self) -> list[int]: ...

    @property
    def arrangements(self) -> Arrangements: ...

    @property
    def columns(self) -> int:
        """What a replicate costs."""

    def ratios(self, route: ModelRoute, table: Observed, replicates: range, meter: Meter) -> Floats:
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

    def ratios(self, route: ModelRoute, table: Observed, replicates: range, meter: Meter) -> Floats:
        reduced = self.forms.nuisance is not None
        total = (table.between + table.within).item() if reduced else route.total
        null = Null(route, self.forms.on_device(route.session), self.arrangements, table, total)
        return null.ratios(replicates, meter)


@dataclass(frozen=True)
class RestrictedPass:
    """One term's ratio within the blocks that its permutations keep."""

    terms: list[int]
    forms: Forms
    arrangements: Arrangements
    blocks: Integers
    units: Integers | None = None
    """If given, the dispersion within these is left out of W."""

    @property
    def columns(self) -> int:
        return self.forms.columns

    def ratios(self, route: ModelRoute, table: Observed, replicates: range, meter: Meter) -> Floats:
        session, silent = route.session, meter.part(0)
        total = route.observe(OneHot(session, self.blocks), silent)
        if self.units is not None:
            total -= route.observe(OneHot(session, self.units), silent)
        design = self.forms.on_device(session)
        own = observed_forms(route, design, total, silent)
        null = Null(route, design, self.arrangements, own, total).ratios(replicates, meter)
        return on_the_scale_of(table, null, own.ratio, own.within)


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

    def ratios(self, route: ModelRoute, table: Observed, replicates: range, meter: Meter) -> Floats:
        session, backend = route.session, route.session.backend
        (n, df), units = self.basis.shape, self.units
        both, sizes = np.hstack([self.basis, self.nuisance]), np.bincount(units)
        large = sizes @ sizes > max(LARGE_BLOCKS[0], LARGE_BLOCKS[1] * both.size)
        entries = both.size * 2 if large else int(sizes @ sizes)
        with session.claiming(
            96 * entries + 8 * both.size * (8 + 2 * session.workers), "the wild bootstrap"
        ):
            products = backend.to_host(route.times(backend.upload(both), meter.part(0.1))).astype(
                float
            )
            if large:
                found = hollow_of_large_units(
                    self.basis,
                    self.nuisance,
                    products[:, df:],
                    units,
                    partial(_within, route, units),
                )
            else:
                blocks = Blocks(units)
                i, j = map(backend.upload, blocks.pairs())
                parts = [
                    route.entries(i[few], j[few]) for few in pieces(entries, session.block // 2)
                ]
                own = backend.to_host(session.join(parts)).astype(float)
                found = hollow(self.basis, self.nuisance, products[:, df:], own, blocks)
            # The replicates' spread is an estimate from ν units. It is widened as Student's t is.
            widening = 1 + 2 / effective_units(self.basis, units)
            excess = np.sum(self.basis * products[:, :df]) - found.bias
            unit = np.array([[route.total / n]])
            seen = Observed(np.array([[excess / widening + found.constant]]), unit, table.noise)
            design = Flips(session, n, float(np.sum(found.term**2)))
            null = Null(route.hollowed(found), design, self.arrangements, seen, unit.item())
            ratios = null.ratios(replicates, meter.part(0.9))
        return on_the_scale_of(table, ratios, seen.ratio, widening * unit)


def _within(route: ModelRoute, units: Integers, columns: Floats) -> Floats:
    backend = route.session.backend
    found = route.times(backend.upload(columns), route.session.meter.part(0), units)
    return backend.to_host(found).astype(np.float64)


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

    def ratios(self, route: ModelRoute, table: Observed, replicates: range, meter: Meter) -> Floats:
        session, weights = route.session, np.outer([1.0, 0.0], np.ones(self.columns))
        own = observed_forms(
            route, Contrasts(session, self.basis, weights), route.total, meter.part(0)
        )
        null = Null(route, Drawn(session, self.basis, weights), self.arrangements, own, route.total)
        return on_the_scale_of(table, null.ratios(replicates, meter), own.ratio, own.within)


def on_the_scale_of(table: Observed, null: Floats, observed: Floats, within: Floats) -> Floats:
    """Replicates of another ratio, moved so that its `observed` value lands on the table's."""
    with np.errstate(all="ignore"):
        moved = table.ratio + (null - observed) * np.abs(within / table.within)
        moved = np.where(np.isfinite(moved), moved, null)
        below = np.nextafter(table.ratio * (1 - 1e-15 * np.sign(table.ratio)), -np.inf)
    return np.where(null < observed, np.fmin(moved, below), np.fmax(moved, table.ratio))
