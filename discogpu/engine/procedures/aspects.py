"""The statistics of `omnibus` under one set of permutations: forms of tiles, and sums of scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, DType, Floats, Integers
from discogpu.engine.algorithms.compiled import Compiled
from discogpu.engine.algorithms.products import Products
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.inspection import among_a_few
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.planner import plan
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.tensors import MeanDifferences, OneHot, flat
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, length, pieces, row_vectors

QUANTILES = {"local": 0.1, "very local": 0.03}
"""The quantiles of the distances that serve as the widths of Gaussian kernels."""
LOOKED_AT = 160
"""The rows from which those quantiles are taken."""


class Aspects:
    """Computes the statistic of each aspect, for the data as it is or under permutations."""

    def __init__(self, session: Session, response: Response, test: OneWayTest) -> None:
        backend, n = session.backend, response.n
        self.session, self.test, self.n = session, test, n
        few, few_scale = among_a_few(session, response, LOOKED_AT)
        shape = test.shape(response.p, 4 * test.arrangements.count + 1)
        session.use_cores(n * (n + response.p) * shape.replicates * 1e-11, float64s(n, 512))
        self.scores = Scores(session, response) if response.p else None
        self.columns = self.scores.varying if self.scores else 0
        algorithm: Any = plan(session, response, shape, (Products, Compiled))[0]
        resizes = test.arrangements.resizes
        self.design = (MeanDifferences.one_way if resizes else OneHot)(session, test.codes)
        algorithm.observe(None, SILENT)
        self.total, self.forms = algorithm.total, {"overall": algorithm}
        apart = few[few > 1e-12 * few.max()] * (algorithm.scale / few_scale)
        widths = np.quantile(apart, list(QUANTILES.values())) if apart.size else np.ones(2)
        mappings = {name: self._gaussian(w) for name, w in zip(QUANTILES, widths, strict=True)}
        if self.columns > 1:
            mappings["correlation"] = self._squared_products
        for name, mapping in mappings.items():
            self.forms[name] = on_other_tiles(algorithm, mapping)
            self.forms[name].observe(None, SILENT)
        # Unequal groups let a matrix's row effects into its form, where they are only noise.
        sums = backend.to_host(session.xp.stack([form.row_sums for form in self.forms.values()]))
        effects = (sums[1:] - sums[1:].mean(axis=1, keepdims=True)) / max(1, n - 2)
        self.vectors = backend.upload(np.vstack([_scores_of(sums[0]), effects]).T)

    @property
    def names(self) -> list[str]:
        return [
            *self.forms,
            "spread",
            *(("location", "shape", "few columns") if self.scores else ()),
        ]

    def statistics(self, replicates: Integers | None, dtype: DType, meter: Meter) -> Floats:
        """A row for each of `names`, and a column for each replicate, or for the data as it is."""
        session, backend, n = self.session, self.session.backend, self.n
        if replicates is None:
            return self._statistics(backend.arange(0, n, session.xp.int32)[None, :], dtype, meter)
        parts, each = [], float64s(2, n) + self.test.arrangements.bytes_each
        for part in pieces(len(replicates), min(2048, session.free // (4 * each))):
            with session.claiming(each * length(part), "the permutations"):
                draw = self.test.arrangements.prepare(backend, replicates[part])
                held = session.join(session.map(draw, session.batches(length(part), n, blocks=4)))
                parts.append(
                    self._statistics(held, dtype, meter.part(length(part) / len(replicates)))
                )
        return np.hstack(parts)

    def _statistics(self, permutations: Array, dtype: DType, meter: Meter) -> Floats:
        """The statistics under (R, N) permutations: (aspects, R)."""
        session, count = self.session, permutations.shape[0]
        share = meter.part(1 / len(self.forms))

        def draw(batch: slice) -> Array:
            return permutations[batch, :]

        rows = [a.replicates(self.design, draw, count, dtype, share) for a in self.forms.values()]
        room = session.scratch(8)
        most = min(room // (self.n * self.design.columns), -(-count // session.workers))
        if self.scores is not None:  # each of a band's four scores has a sum in each group
            sums = 4 * self.scores.ranks[0].shape[1] * (self.design.columns + 1)
            most = min(most, session.largest_block // sums)
        parts = session.map(lambda few: self._of_scores(draw(few), dtype), pieces(count, most))
        table = session.backend.to_host(session.xp.concat([*rows, session.join(parts, axis=1)]))
        forms, effects, rest = np.split(table.astype(np.float64), [len(rows), 2 * len(rows) - 1])
        forms[1:] -= effects
        return np.vstack([forms, rest])

    def _of_scores(self, permutations: Array, dtype: DType) -> Array:
        """What the row effects add to each mapped form, and then the statistics of scores."""
        session, xp, design = self.session, self.session.xp, self.design
        (z,) = design.tensor(design.permuted(permutations), [slice(0, self.n)], dtype)
        weights, count = design.weights[0, :][:, None], permutations.shape[0]

        def sums(columns: Array, z: Array = z) -> Array:
            """(..., N, F) columns summed in each group: (..., F, K, R)."""
            rows = xp.astype(columns, dtype, copy=False).mT
            totals = session.backend.floats(xp.reshape(rows, (-1, self.n)) @ flat(xp, z))
            totals = xp.reshape(totals, (*rows.shape[:-1], design.columns, count))
            if design.implies_last:
                return xp.concat([totals, -xp.sum(totals, axis=-2, keepdims=True)], axis=-2)
            return totals

        def between(columns: Array) -> Array:
            return xp.sum(sums(columns) ** 2 * weights, axis=-2)

        effects = sums(self.vectors[:, 1:], z if design.implies_last else z * z)
        totals = [xp.sum(effects * weights, axis=-2), between(self.vectors[:, :1])]
        if self.scores is not None:
            location = shape = few = None
            for band in range(len(self.scores.ranks)):
                bounded, first, second, third = xp.unstack(between(self.scores.of_band(band)))
                location = add(location, xp.sum(bounded, axis=0))
                shape = add(shape, xp.sum(second + third, axis=0))
                largest = xp.max(first + second / 3 + third / 6, axis=0)
                few = largest if few is None else xp.maximum(few, largest)
                session.meter.advance(0)
            totals.append(xp.stack([location, shape, few]))
        return xp.concat(totals)

    def _gaussian(self, width: float) -> Mapping:
        backend = self.session.backend
        rate = backend.zeros(1) - 1 / float(width) ** 2
        return lambda d, *_: backend.fused(remoteness)(d, rate)

    def _squared_products(self, _: Array, rows: slice, columns: slice) -> Array:
        """Two rows' squared inner product is that of their products of pairs of columns."""
        assert self.scores is not None
        backend, tile = self.session.backend, self.scores.inner_products(rows, columns)
        tile *= -tile
        if rows == columns:
            numbers = backend.arange(rows.start, rows.stop)
            tile *= backend.floats(numbers[:, None] != numbers)
        return tile


def _scores_of(values: Floats) -> Floats:
    """Standardised normal scores, where values that differ only by rounding are tied."""
    order, rounding = np.argsort(values), np.finfo(values.dtype).eps ** 0.7 * np.abs(values).max()
    ties = np.cumsum(np.diff(values[order], prepend=-np.inf) > rounding) - 1
    sizes = np.bincount(ties)
    z = normal_scores(len(values))[(2 * np.cumsum(sizes) - sizes - 1)[ties]][np.argsort(order)]
    return (z - z.mean()) / (z.std() if len(sizes) > 1 else np.inf)


Mapping = Callable[[Array, slice, slice], Array]
"""Maps a tile of D, given its rows and columns, to a tile with a zero diagonal."""


class Mapped(Tiles):
    """Another matrix than D, cut into D's own tiles, so that an algorithm finds its forms too."""

    def __init__(self, tiles: Tiles, mapping: Mapping, keeping: int) -> None:
        vars(self).update(vars(tiles))
        self.tiles, self.mapping, self._kept, self._close = tiles, mapping, {}, {}
        self.keeps_own = tiles.keeps and tiles.session.try_claim(float64s(tiles.area), keeping)

    def _make(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        made = []
        for columns, d in self.tiles.strip(rows, SILENT):
            tile = self.mapping(d, rows, columns)
            if self.keeps_own:
                made.append((columns, tile))
            yield columns, tile
        if made:
            self._kept[rows.start] = made


def on_other_tiles(algorithm: Products, mapping: Mapping) -> Products:
    """An algorithm that has observed D, for the mapped matrix. It has yet to observe that."""
    other = copy(algorithm)
    other.tiles = Mapped(algorithm.tiles, mapping, algorithm.session.budget // 8)
    return other


def remoteness(xp: Any, d: Array, rate: Array) -> Array:
    """1 less a Gaussian kernel. Like a distance, it is 0 between equal rows."""
    return 1 - xp.exp(d * d * rate)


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
    """Scores of the columns' ranks, which know no units and no outliers.

    They come a band of columns at a time, each standardised. A constant column gives zeros.
    """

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
        return (self._looked_up(self.tables, self.ranks[band]) - centre) * factor

    def inner_products(self, rows: slice, columns: slice) -> Array:
        """The inner products of those rows' and columns' normal scores."""
        total = None
        for band in range(len(self.ranks)):
            total = add(total, self._normal(band, rows) @ self._normal(band, columns).T)
        return total

    def _normal(self, band: int, rows: slice) -> Array:
        if self.kept:
            return self.kept[band][1, rows, :]
        centre, factor = self.moments[band]
        scores = self._looked_up(self.tables[1, :], self.ranks[band][rows, :])
        return (scores - centre[1, ...]) * factor[1, ...]

    def _moments(self, ranks: Array) -> tuple[Array, Array]:
        xp, scores = self.session.xp, self._looked_up(self.tables, ranks)
        centre = xp.mean(scores, axis=1, keepdims=True)
        spread = xp.sqrt(xp.mean((scores - centre) ** 2, axis=1, keepdims=True))
        varies = spread > 1e-4  # above float32's rounding, and below one odd row in a million
        return centre, 1 / xp.where(varies, spread, xp.inf)

    def _looked_up(self, table: Array, ranks: Array) -> Array:
        xp = self.session.xp
        return self.session.backend.lookup(table, xp.astype(ranks, xp.int64))
