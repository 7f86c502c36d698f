"""Points whose pooled covariance is the identity, on which `omnibus` compares the groups' means.

Strongly correlated columns put most of each distance along a few axes, and hide a shift across
those. The sum of squares between the groups of the whitened points is Pillai's trace. Whitening
uses no labels, and neither does the decision to use it, so the permutation test stays exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s

MOST_COLUMNS = 256
ROWS_A_COLUMN = 3
"""With fewer, whitening makes all distances alike, and Pillai's trace has little power."""
CLEAR = 0.15
"""Columns are clearly correlated if −log det R exceeds chance by this for each, as it does for two
with a correlation of 0.51."""


def may_whiten(n: int, p: int) -> bool:
    return 1 < p <= min(MOST_COLUMNS, n // ROWS_A_COLUMN)


def are_correlated(correlations: Floats, n: int | Integers) -> NDArray[np.bool_]:
    """Whether (..., p, p) correlations of normal scores are clear, and sure by Bartlett's test.

    `n` counts the independent rows. A constant column has zeros, and does not count.
    """
    from scipy.special import chdtrc

    varies = np.linalg.diagonal(correlations) > 0.5
    filled = correlations + np.eye(varies.shape[-1]) * ~varies[..., None]
    p = np.maximum(2, np.count_nonzero(varies, axis=-1))
    rows, df = n - 1 - (2 * p + 5) / 6, p * (p - 1) / 2
    chi_squared = -rows * np.log(np.maximum(np.linalg.eigvalsh(filled), 1e-4)).sum(axis=-1)
    return (chdtrc(df, chi_squared) < 1e-4) & (chi_squared - df > CLEAR * rows * p)


def whitening(covariance: Floats, eps: float) -> Floats:
    """W for a (..., p, p) covariance: x·W is white, but for zeros where x has no rank."""
    spread = np.sqrt(np.linalg.diagonal(covariance))
    factors = 1 / np.where(spread > 0, spread, np.inf)[..., None]
    values, vectors = np.linalg.eigh(covariance * factors * factors.mT)
    has_rank = values > eps**0.6 * values[..., -1:]
    return factors * vectors / np.sqrt(np.where(has_rank, values, np.inf))[..., None, :]


class Whitened:
    """The whitened points of one response, a band of columns at a time."""

    def __init__(self, session: Session, response: Response) -> None:
        backend, xp, n, p = session.backend, session.xp, response.n, response.p
        session.claim(float64s(2, p, p), "whitening")
        self.session, self.scaling = session, Scaling(read(session, response.columns))
        self.strips, self.mean = session.batches(n, p), backend.zeros(p)
        self.mean = session.sum(lambda rows: xp.sum(self._centred(rows), axis=0), self.strips) / n
        products = session.sum(lambda rows: (x := self._centred(rows)).T @ x, self.strips)
        covariance = backend.to_host(products).astype(np.float64) / n
        self.matrix = backend.upload(whitening(covariance, float(xp.finfo(backend.real).eps)))
        self.kept: list[Array] = []
        if session.try_claim(float64s(n, p)):
            self.kept = list(self.bands())

    def bands(self) -> Iterator[Array]:
        """Each is (N, columns)."""
        if self.kept:
            yield from self.kept
            return
        reader = self.scaling.reader
        for band in self.session.batches(reader.p, max(reader.n, 4096), blocks=4):
            yield self.session.join([self._centred(r) @ self.matrix[:, band] for r in self.strips])

    def _centred(self, rows: slice) -> Array:
        return self.scaling.centred(rows, slice(0, self.scaling.reader.p)) - self.mean
