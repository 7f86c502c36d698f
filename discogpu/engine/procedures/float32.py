"""Trying an analysis with its distances in float32, and checking the observed table that results.

`distances.rounding` bounds errors that have nothing to do with the design. But a column that takes
few values, or is dwarfed by others, is rounded alike in many pairs. If it follows the groups, those
errors add up over all N² pairs, though no single one stands out. So the observed table gets a
checksum: at index 2 its dispersions follow from the points alone, in float64, as zᵀΓz = ‖zᵀx‖². The
same dispersions of the squared tiles differ from those by exactly what the rounding has done. The
squares are in float64, since a rounding of their own could cancel the error that is to be measured.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.algorithms.base import Algorithm, Later, on_the_host
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.data.means import FEW_GROUPS, segment_sums
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.distances.rounding import DEVIATIONS_OF_A_DIGIT, DIGIT, NeedsFloat64, chords_of
from discogpu.engine.procedures.outcome import WHOLE, Share
from discogpu.engine.procedures.passes import Forms
from discogpu.engine.procedures.ties import Observed
from discogpu.engine.progress import SILENT
from discogpu.engine.resampling.permutations import Arrangements, Shuffles, Signs
from discogpu.engine.resampling.tensors import Design
from discogpu.engine.session import Session

Value = TypeVar("Value")

CHECKSUM_MARGIN = 3
"""An error in d² moves d^α by a slope that differs from pair to pair. This allows for that."""


def allows_float32(tests: list[Arrangements], share: Share) -> bool:
    """Whether the distances may be in float32.

    A table alone serves other arithmetic, which may need all its digits. Workers that share the
    replicates must all have the same table.
    """
    wanted = [test for test in tests if test.count]
    return share == WHOLE and bool(wanted) and all(map(_draws_single_rows, wanted))


def _draws_single_rows(test: Arrangements) -> bool:
    """An enumeration is sure to have a tie, and the rows of a cluster might be rounded alike."""
    if isinstance(test, Signs):
        return bool(test.units.max() + 1 == len(test.units))
    return isinstance(test, Shuffles)


def float32_first(session: Session, job: Callable[[bool], Value], allowed: bool) -> Value:
    """``job(allowed)``, which may use distances in float32, and if those fail ``job(False)``."""
    if not allowed:
        return job(False)
    free, meter = session.free, session.meter
    session.meter, undo = meter.undoable()
    try:
        return job(True)
    except NeedsFloat64:
        pass  # the error would keep the first attempt's arrays alive
    finally:
        session.meter = meter
    session.free = free
    undo()
    return job(False)


class Checksum:
    """The check of a table of groups with these (N,) `codes`, or else of a model's `forms`.

    It asks its questions at once, so that they share the table's pass over D. Where the distances
    are in float64 it does nothing.
    """

    def __init__(
        self, algorithm: Algorithm[Any], codes: Integers | None, forms: Forms | None = None
    ) -> None:
        self.algorithm, self.forms = algorithm, forms
        if not (isinstance(algorithm, TileAlgorithm) and algorithm.shape.float32):
            return
        self.chords = chords_of(algorithm.tiles)
        self.codes = np.zeros(algorithm.shape.n, np.int64) if codes is None else codes
        squaring = 2 / self.chords.index
        self.group_sums = algorithm.ask_group_sums(self.codes, SILENT, squaring)
        self.products: Later[Floats] | None = None
        if forms is not None:
            self.products = algorithm.ask_d_times(forms.basis, SILENT, None, False, squaring)

    def require_six_digits(self, design: Design, table: Observed, total: float) -> None:
        """Refuse the distances if they could have moved an S or W by a millionth."""
        if (deviations := self.algorithm.distance_errors(design)) is None:
            return
        drift = CHECKSUM_MARGIN * self._drift(total)[:, None]
        errors = np.maximum(DEVIATIONS_OF_A_DIGIT * deviations, drift)
        errors = np.vstack([errors[: len(table.between)], errors[-1:]])
        if not np.all(errors <= DIGIT * np.abs(np.vstack([table.between, table.within]))):
            raise NeedsFloat64
        self.algorithm.drift = float(drift.max())

    def _drift(self, total: float) -> Floats:
        """About how far the rounding has moved each line of a table whose T is `total`."""
        (row_sums, in_group), sizes = self.group_sums(), np.bincount(self.codes)
        total_of_squares = row_sums.sum() / (2 * len(row_sums))
        between = total_of_squares - np.sum(in_group / sizes[self.codes]) / 2
        errors = np.array([between - sum_of_squares_between(self.chords.scaling, self.codes)])
        if self.forms is not None and self.products is not None:
            basis, (_, shares) = self.forms.basis, self.forms.absorbed or (None, 0.0)
            exact = np.sum(_projections(self.chords.scaling, basis) ** 2, axis=1)
            of_columns = np.sum(basis * self.products(), axis=0) / -2 - exact
            errors = self.forms.weights @ of_columns + shares * errors
        mean_slope = self.chords.index / 2 * total / total_of_squares
        return np.abs(errors) * mean_slope


def sum_of_squares_between(scaling: Scaling, codes: Integers) -> float:
    """ANOVA's Σₖ nₖ·‖x̄ₖ − x̄‖², for the scaled points and their (N,) codes."""
    sizes, reader, session = np.bincount(codes), scaling.reader, scaling.reader.session
    if len(sizes) == 1:
        return 0.0
    if len(sizes) <= FEW_GROUPS:
        centred = (codes[:, None] == np.arange(len(sizes))) - sizes / len(codes)
        return float(np.sum(_projections(scaling, centred / np.sqrt(sizes)) ** 2))
    backend, xp = session.backend, session.xp
    order, ends = map(backend.upload, (np.argsort(codes, kind="stable"), np.cumsum(sizes)))
    weights = backend.upload(1 / sizes)

    def of_band(band: slice) -> Array:
        x = xp.take(scaling.centred(slice(0, reader.n), band), order, axis=0)
        sums = segment_sums(backend, (x - xp.mean(x, axis=0)).T, ends)
        return xp.sum(sums * sums * weights)

    return float(session.sum(of_band, session.batches(reader.p, reader.n, blocks=4)))


def _projections(scaling: Scaling, columns: Floats) -> Floats:
    """zᵀx for the scaled points x and each of the (N, c) columns z: (c, p)."""
    reader, session = scaling.reader, scaling.reader.session
    z = session.backend.upload(columns * scaling.scale)

    def of_strip(band: slice, rows: slice) -> Array:
        return z[rows, :].T @ scaling.shifted(rows, band)

    def of_band(band: slice) -> Array:
        strips = session.batches(reader.n, band.stop - band.start, blocks=2)
        return session.sum(partial(of_strip, band), strips)

    bands = session.batches(reader.p, columns.shape[1])
    return np.hstack([on_the_host(session.backend, of_band(band)) for band in bands])
