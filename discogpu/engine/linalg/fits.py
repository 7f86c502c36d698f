"""A fit of the points that resists wild rows, and how much it shrinks their residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.codes import rows_of_each
from discogpu.engine.data.means import GroupMeans, centred
from discogpu.engine.data.response import Fit, Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, row_vectors


@dataclass(frozen=True)
class Weighting:
    """A residual beyond `limit` times the usual one counts as if it were only so long."""

    limit: float
    power: int
    """Its row's weight is the share that counts, to this power."""

    def has_met_gross_rows(self, trust: Floats) -> bool:
        return bool(trust.min() < self.limit / GROSS)


HUBER = Weighting(limit=3.0, power=1)
OWN_SPREADS = Weighting(limit=1.0, power=2)
"""The longer half of the rows have the inverse of their variance as their weight."""
GROSS = 9.0
"""So many times the usual residual blinds ANOVA. In one normal column it is six deviations."""
ROUNDS = 5
"""The most rounds of reweighting."""


class Fitter:
    """Weighted least squares of the points, with the weights on the host."""

    def __init__(self, session: Session, response: Response, basis: Floats) -> None:
        self.session, self.n = session, response.n
        session.claim(row_vectors(self.n) + float64s(4, *basis.shape), "the nuisance terms' fit")
        self.scaling = Scaling(read(session, response))
        self.bands = session.batches(response.p, self.n, blocks=16)

    def squares(
        self, basis: Floats, weights: Floats, units: tuple[Integers, Floats] | None = None
    ) -> Floats:
        """Of each row's residual. Given `units` and scales, of what that leaves of their means."""
        session, backend = self.session, self.session.backend
        on_device, projector = backend.upload(basis), backend.upload(weights)

        def of_band(band: slice) -> Array:
            x = self.scaling.centred(slice(0, self.n), band)
            x -= on_device @ (projector.T @ x)
            if units is not None:
                codes, scales = units
                x = GroupMeans(backend, codes).subtract_from(x * backend.upload(scales[:, None]))
            session.meter.advance(0)
            return backend.dot(x, x)

        return backend.to_host(session.sum(of_band, self.bands)).astype(np.float64)

    def reweighted(
        self, basis: Floats, cells: Integers, rule: Weighting, tame: float = 0.0
    ) -> tuple[Floats, ...]:
        """The weights, the residuals' lengths, and the share of each length that counts.

        The rounds end once all count in full, or none is over `tame` times the usual one.
        """
        trust, members = np.ones(self.n), rows_of_each(cells)
        for _ in range(ROUNDS):
            weights = _weights(basis, trust**rule.power)
            lengths = np.sqrt(self.squares(basis, weights))
            usual = np.array([np.median(lengths[rows]) for rows in members])[cells]
            usual = np.maximum(usual, max(np.median(lengths), 1e-6 * lengths.max(), 1e-100))
            trust = rule.limit * usual / np.maximum(lengths, rule.limit * usual)
            if np.all(lengths <= max(tame, rule.limit) * usual):
                break
        return weights, lengths, trust


def _weights(basis: Floats, trust: Floats) -> Floats:
    weighted = basis * trust[:, None]
    return np.linalg.solve(basis.T @ weighted, weighted.T).T.astype(np.float64)


def robust_share(session: Session, response: Response, basis: Floats) -> float | None:
    """R² with each wild row weighted down by its size, or None if no row is `GROSS`.

    The weights do not look at the `basis`, which must span the constant.
    """
    fitter, constant = Fitter(session, response, basis), np.ones((response.n, 1))
    one_cell = np.zeros(response.n, np.int64)
    _, _, trust = fitter.reweighted(constant, one_cell, HUBER, tame=GROSS)
    if not HUBER.has_met_gross_rows(trust):
        return None
    total, left = (trust**2 @ fitter.squares(b, _weights(b, trust**2)) for b in (constant, basis))
    return float(1 - left / total)


def robust_fit(
    session: Session,
    response: Response,
    basis: Floats,
    cells: Integers,
    units: Integers,
    own_spreads: bool = False,
) -> Fit:
    """The fit on `basis`. Rows of one cell have one spread, and those of one unit are related.

    With `own_spreads`, a `GROSS` residual shows heavy tails, and each long one is then taken to be
    as wide as it looks. Or else the fit's error would be large, and scaling those rows' distances
    back like their cell's would make an effect of the cells.
    """
    fitter, n = Fitter(session, response, basis), response.n
    (weights, lengths, trust), widths = fitter.reweighted(basis, cells, HUBER), np.ones(n)
    if own_spreads and HUBER.has_met_gross_rows(trust):
        weights, lengths, trust = fitter.reweighted(basis, cells, OWN_SPREADS)
        widths = trust**-2
    seen = _cell_means((trust * lengths) ** 2, cells)
    seen, shared = np.maximum(seen, max(1e-6 * seen.max(), 1e-30)), 0.0
    if spare := n - units.max() - 1:
        apart = fitter.squares(basis, weights, (units, trust / np.sqrt(seen))).sum() / spare
        shared = float(np.clip(1 - apart, 0, 0.95))
    return _shrinking(basis, weights, seen / seen.max(), widths, cells, units, shared)


def _shrinking(
    basis: Floats,
    weights: Floats,
    seen: Floats,
    widths: Floats,
    cells: Integers,
    units: Integers,
    shared: float,
) -> Fit:
    """Find each cell's variance, given the `seen` one of its residuals. A row has `widths` of it.

    With Σ the rows' covariance, that of the residuals is Σ − UBᵀ − BUᵀ for the basis U.
    """
    variance, sizes = seen, np.bincount(units)[units][:, None]
    for _ in range(8):
        usual, before = variance, widths * variance
        root = np.sqrt(before)[:, None]
        scaled = root * weights
        related = sizes * (scaled - centred(scaled, units)) if shared else 0.0
        sigma_k = root * ((1 - shared) * scaled + shared * related)
        b = sigma_k - basis @ (weights.T @ sigma_k) / 2
        left = before - 2 * np.sum(basis * b, axis=1)
        expected = np.maximum(_cell_means(left / widths, cells), 1e-12)
        variance = np.clip(usual * seen / expected, seen / 4, 16 * seen)
        if np.allclose(variance, usual, rtol=1e-9, atol=0):
            break
    ones = np.ones(len(left))
    factors = (
        np.column_stack([2 * basis, 2 * b, left, ones]),
        np.column_stack([b, basis, ones, left]),
    )
    return Fit(basis, weights, usual, before, *factors)


def _cell_means(values: Floats, cells: Integers) -> Floats:
    return (np.bincount(cells, values) / np.bincount(cells))[cells]
