"""Scores of the columns' ranks, which know no units and no outliers."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, Backend, Floats
from discogpu.engine.data.response import Response, read
from discogpu.engine.memory import float64s, row_vectors
from discogpu.engine.session import Session, add
from discogpu.engine.slices import pieces


def twice_the_ranks(backend: Backend, x: Array) -> Array:
    """Down each column, counting from 0. Tied values share the mean of theirs."""
    xp, n = backend.xp, x.shape[0]
    order = xp.argsort(x, axis=0, stable=False)
    x, places = xp.take_along_axis(x, order, axis=0), backend.arange(0, n, xp.int32)[:, None]

    def firsts(values: Array) -> Array:
        starts = xp.where(values[1:, :] != values[:-1, :], places[1:, :], 0)
        return backend.running_max(xp.concat([xp.zeros_like(starts[:1, :]), starts]))

    twice = firsts(x) + (n - 1 - xp.flip(firsts(xp.flip(x, axis=0)), axis=0))
    return xp.take_along_axis(twice, xp.argsort(order, axis=0, stable=False), axis=0)


def normal_scores(n: int) -> Floats:
    """The normal score for each value of `twice_the_ranks`: (2N − 1,)."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * n - 1) + 1) / (2 * n))


class Scores:
    """A band of columns at a time, each standardised. A constant column gives zeros."""

    def __init__(self, session: Session, response: Response) -> None:
        from scipy.special import ndtr

        backend, xp, n = session.backend, session.xp, response.n
        self.session, self.n, short = session, n, n < 2**14
        session.claim(
            (2 if short else 4) * n * response.p + row_vectors(n), "the ranks of all columns"
        )
        reader, z = read(session, response), normal_scores(n)
        self.tables = backend.upload(np.array([np.cos(np.pi * ndtr(z)), z, z**2, z**3 - 3 * z]))

        def ranks(band: slice) -> Array:
            twice = twice_the_ranks(backend, reader.points(slice(0, n), band))
            return xp.astype(twice, xp.int16 if short else xp.int32)

        most = min(session.largest_block // 4, 4 * session.block) // n
        self.ranks = session.map(
            ranks, pieces(response.p, min(most, -(-response.p // session.workers)))
        )
        self.moments = session.map(self._moments, self.ranks)
        self.varying = int(sum(xp.count_nonzero(factor[0, ...]) for _, factor in self.moments))
        """The number of columns that are not constant."""
        self.kept: list[Array] = []
        if session.try_claim(float64s(4, n, response.p)):
            self.kept = session.map(self.of_band, range(len(self.ranks)))

    def of_band(self, band: int) -> Array:
        """A bounded score, and three Hermite polynomials of the normal one: (4, N, columns)."""
        if self.kept:
            return self.kept[band]
        centre, factor = self.moments[band]
        return (
            self.session.backend.lookup(self.tables, self._at(self.ranks[band])) - centre
        ) * factor

    def inner_products(self, rows: slice, columns: slice) -> Array:
        """The inner products of those rows' and columns' normal scores."""
        total = None
        for band in range(len(self.ranks)):
            total = add(total, self._normal(band, rows) @ self._normal(band, columns).T)
        return total

    def _normal(self, band: int, rows: slice) -> Array:
        if self.kept:
            return self.kept[band][1, rows, :]
        (centre, factor), at = self.moments[band], self._at(self.ranks[band][rows, :])
        return (self.session.backend.lookup(self.tables[1, :], at) - centre[1, ...]) * factor[
            1, ...
        ]

    def _moments(self, ranks: Array) -> tuple[Array, Array]:
        xp, scores = self.session.xp, self.session.backend.lookup(self.tables, self._at(ranks))
        centre = xp.mean(scores, axis=1, keepdims=True)
        spread = xp.sqrt(xp.mean((scores - centre) ** 2, axis=1, keepdims=True))
        return centre, 1 / xp.where(spread > 1e-4, spread, xp.inf)

    def _at(self, ranks: Array) -> Array:
        return self.session.xp.astype(ranks, self.session.xp.int64)
