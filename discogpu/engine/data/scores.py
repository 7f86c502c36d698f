"""Scores of the columns' ranks, on which `omnibus` compares location, shape and correlation."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Floats
from discogpu.engine.data.response import Response, read
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, pieces, row_vectors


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


def score_tables(backend: Backend, n: int) -> Array:
    """A bounded score, and three Hermite polynomials of the normal one: (4, 2N − 1)."""
    from scipy.special import ndtr

    z = normal_scores(n)
    return backend.upload(np.array([np.cos(np.pi * ndtr(z)), z, z**2, z**3 - 3 * z]))


def centres_and_factors(xp: Any, scores: Array) -> tuple[Array, Array]:
    """What standardises (..., N, columns) scores. The factor of a constant column is 0."""
    centre = xp.mean(scores, axis=-2, keepdims=True)
    spread = xp.sqrt(xp.mean((scores - centre) ** 2, axis=-2, keepdims=True))
    varies = spread > 1e-4  # above float32's rounding, and below one odd row in a million
    return centre, 1 / xp.where(varies, spread, xp.inf)


class Scores:
    """Scores of the columns' ranks, which know no units and no outliers.

    They come a band of columns at a time, each standardised. A constant column gives zeros.
    """

    def __init__(self, session: Session, response: Response) -> None:
        backend, xp, n = session.backend, session.xp, response.n
        self.session, self.n, short = session, n, n < 2**14
        session.claim(
            (2 if short else 4) * n * response.p + row_vectors(n), "the ranks of all columns"
        )
        reader, self.tables = read(session, response.columns), score_tables(backend, n)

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
        """The standardised `score_tables` of a band: (4, N, columns)."""
        if self.kept:
            return self.kept[band]
        centre, factor = self.moments[band]
        return (self._looked_up(self.tables, self.ranks[band]) - centre) * factor

    def squared_products(self, _: Array, rows: slice, columns: slice) -> Array:
        """In place of a tile of D, minus the squared inner products of the rows' normal scores.

        Two rows' squared inner product is that of their products of pairs of columns.
        """
        backend, tile = self.session.backend, None
        for band in range(len(self.ranks)):
            tile = add(tile, self._normal(band, rows) @ self._normal(band, columns).T)
        tile *= -tile  # type: ignore[operator]
        if rows.start < columns.stop and columns.start < rows.stop:
            i, j = (backend.arange(part.start, part.stop) for part in (rows, columns))
            tile *= backend.floats(i[:, None] != j)
        return tile

    def correlations(self) -> Floats:
        """Those of the columns' normal scores, on the host: (p, p)."""
        session, bands = self.session, range(len(self.ranks))

        def of_strip(rows: slice) -> Array:
            scores = session.join([self._normal(band, rows) for band in bands], axis=1)
            return scores.T @ scores

        strips = session.batches(self.n, sum(ranks.shape[1] for ranks in self.ranks))
        return session.backend.to_host(session.sum(of_strip, strips)).astype(np.float64) / self.n

    def _normal(self, band: int, rows: slice) -> Array:
        if self.kept:
            return self.kept[band][1, rows, :]
        centre, factor = self.moments[band]
        scores = self._looked_up(self.tables[1, :], self.ranks[band][rows, :])
        return (scores - centre[1, ...]) * factor[1, ...]

    def _moments(self, ranks: Array) -> tuple[Array, Array]:
        return centres_and_factors(self.session.xp, self._looked_up(self.tables, ranks))

    def _looked_up(self, table: Array, ranks: Array) -> Array:
        xp = self.session.xp
        return self.session.backend.lookup(table, xp.astype(ranks, xp.int64))
