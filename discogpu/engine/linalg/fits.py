"""A fit of the points that resists wild rows, and how much it shrinks their residuals."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.codes import rows_of_each
from discogpu.engine.data.means import GroupMeans, centred
from discogpu.engine.data.response import Fit, Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, row_vectors

WILD = 3.0
"""A residual beyond this many times the usual one counts as if it were only so long (Huber)."""
ROUNDS = 5
"""The most rounds of reweighting. Without a wild row, one is enough."""


def robust_fit(
    session: Session,
    response: Response,
    basis: Floats,
    cells: Integers,
    units: Integers,
    own_spreads: bool = False,
) -> Fit:
    """The fit on `basis`. Rows of one cell have one spread, and those of one unit are related.

    With `own_spreads`, a wild row is taken to be as wide as it looks. The fit has barely shrunk it,
    and to scale its long distances back like its cell's would make an effect of the cells.
    """
    backend, n = session.backend, response.n
    session.claim(row_vectors(n) + float64s(4, *basis.shape), "the nuisance terms' fit")
    scaling, on_device = Scaling(read(session, response)), backend.upload(basis)
    bands = session.batches(response.p, n, blocks=16)

    def squares(weights: Floats, scales: Floats | None = None) -> Floats:
        """Of each row's residual, or with `scales` of what that leaves of its unit's mean."""
        projector = backend.upload(weights)

        def of_band(band: slice) -> Array:
            x = scaling.centred(slice(0, n), band)
            x -= on_device @ (projector.T @ x)
            if scales is not None:
                x = GroupMeans(backend, units).subtract_from(x * backend.upload(scales[:, None]))
            session.meter.advance(0)
            return backend.dot(x, x)

        return backend.to_host(session.sum(of_band, bands)).astype(np.float64)

    trust, members = np.ones(n), rows_of_each(cells)
    for _ in range(ROUNDS):
        weighted = basis * trust[:, None]
        weights = np.linalg.solve(basis.T @ weighted, weighted.T).T.astype(np.float64)
        lengths = np.sqrt(squares(weights))
        usual = np.array([np.median(lengths[rows]) for rows in members])[cells]
        limit = WILD * np.maximum(usual, max(np.median(lengths), 1e-6 * lengths.max(), 1e-100))
        if np.all((trust := limit / np.maximum(lengths, limit)) == 1):
            break
    seen = _cell_means((trust * lengths) ** 2, cells)
    seen, shared = np.maximum(seen, max(1e-6 * seen.max(), 1e-30)), 0.0
    if spare := n - units.max() - 1:
        apart = squares(weights, trust / np.sqrt(seen)).sum() / spare
        shared = float(np.clip(1 - apart, 0, 0.95))
    widths = trust**-2 if own_spreads else np.ones(n)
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
