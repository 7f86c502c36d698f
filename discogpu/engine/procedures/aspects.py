"""The statistics of `omnibus` under one set of permutations: forms of tiles, and sums of scores."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.base import on_the_host
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.data.response import Response
from discogpu.engine.data.scores import Scores, normal_scores, twice_the_ranks
from discogpu.engine.data.whitening import Whitened, are_correlated, may_whiten
from discogpu.engine.distances.inspection import among_a_few
from discogpu.engine.distances.tiles import TileMap
from discogpu.engine.planner import plan
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.passes import ask_observed
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Arrangements, Given
from discogpu.engine.resampling.tensors import MeanDifferences, OneHot, flat
from discogpu.engine.session import Session, add
from discogpu.engine.sizes import float64s, length, pieces

QUANTILES = {"local": 0.1, "very local": 0.03}
"""The quantiles of the distances that serve as the widths of Gaussian kernels."""
OF_COLUMNS = "location", "shape", "few columns"
OF_SHIFTS = "overall", "location", "few columns", "whitened"
"""The aspects that aligned pairs can still show."""
LOOKED_AT = 160
"""The rows from which those quantiles are taken."""


class Aspects:
    """Computes the statistic of each aspect, for the data as it is or under permutations."""

    def __init__(
        self, session: Session, response: Response, test: OneWayTest, wanted: Collection[str] | None
    ) -> None:
        """Only matrices for the `wanted` aspects are made. None is all that suit the data."""
        backend, n = session.backend, response.n
        self.session, self.test, self.n = session, test, n
        few, few_scale = among_a_few(session, response, LOOKED_AT)
        shape = test.shape(response.p, 4 * test.arrangements.count + 1)
        session.use_cores(n * (n + response.p) * shape.replicates * 1e-11, float64s(n, 512))
        self.scores = Scores(session, response) if response.p else None
        self.columns = self.scores.varying if self.scores else 0
        self.whitened = Whitened(session, response) if self._whitens(response, wanted) else None
        algorithm, _, _ = plan(session, response, shape, (Products,))
        resizes = test.arrangements.resizes
        self.design = (MeanDifferences.one_way if resizes else OneHot)(session, test.codes)
        self.forms: dict[str, TileAlgorithm] = {"overall": algorithm}
        apart = few[few > 1e-12 * few.max()] * (algorithm.scale / few_scale)
        widths = np.quantile(apart, list(QUANTILES.values())) if apart.size else np.ones(2)
        for name, width in zip(QUANTILES, widths.tolist(), strict=True):
            if wanted is None or "local" in wanted:
                mapping = partial(gaussian, width=width)
                self.forms[name] = algorithm.mapped(mapping, mapping(session, response))
        if (
            self.scores is not None
            and self.columns > 1
            and (wanted is None or "correlation" in wanted)
        ):
            products = self.scores.squared_products
            self.forms["correlation"] = algorithm.mapped(squared_products, products)

        as_observed, asked = Given.as_observed(n), []
        for form in self.forms.values():
            row_sums = form.ask_within(None, SILENT)
            asked.append((row_sums, ask_observed(form, self.design, SILENT)))
        forms = []
        for row_sums, observed in asked:
            row_sums()
            forms.append(observed())
        sums = np.array([form.row_sums for form in self.forms.values()])
        self.vectors = row_vectors_of(session, sums)
        self.total = algorithm.total
        scores = self._in_batches(backend.upload(as_observed.permutations), backend.real)
        self.observed = less_row_effects(np.vstack(forms), scores)
        """The statistics of the data as it is: (aspects, 1)."""

    @property
    def names(self) -> list[str]:
        names = [*self.forms, "spread", *(OF_COLUMNS if self.scores else ())]
        return names if self.whitened is None else [*names, "whitened"]

    def _whitens(self, response: Response, wanted: Collection[str] | None) -> bool:
        if self.scores is None or not may_whiten(self.n, response.p):
            return False
        if wanted is not None:
            return "whitened" in wanted
        return bool(are_correlated(self.scores.correlations(), response.free_rows))

    def statistics(self, replicates: Integers, dtype: DType, meter: Meter) -> Floats:
        """A row for each of `names`, and a column for each of those replicates.

        Where D is kept, its forms take the same permutations as the scores, which are made once.
        """
        session, arrangements, n = self.session, self.test.arrangements, self.n
        in_one_pass, forms, scores = self.forms["overall"].remakes_distances, [], []
        if in_one_pass:
            forms.append(self._forms(arrangements, replicates, dtype, meter))
        each = float64s(2, n) + arrangements.bytes_each
        for part in pieces(len(replicates), min(2048, session.free // (4 * each))):
            with session.claiming(each * length(part), "the permutations"):
                draw = arrangements.prepare(session.backend, replicates[part])
                held = session.join(session.map(draw, session.batches(length(part), n, blocks=4)))
                if not in_one_pass:
                    share = meter.part(length(part) / len(replicates))
                    forms.append(self._forms(Given(held), replicates[part], dtype, share))
                scores.append(self._in_batches(held, dtype))
        return less_row_effects(np.hstack(forms), np.hstack(scores))

    def _forms(
        self, arrangements: Arrangements, replicates: Integers, dtype: DType, meter: Meter
    ) -> Floats:
        """The S of each matrix in those replicates: (matrices, R)."""
        given = self.design, arrangements, replicates, dtype, meter.part(1 / len(self.forms))
        asked = [form.ask_dispersions(*given) for form in self.forms.values()]
        return np.vstack([answer() for answer in asked])

    def _in_batches(self, permutations: Array, dtype: DType) -> Floats:
        """`statistics_of_scores` under (R, N) permutations, on the host."""
        session, count = self.session, permutations.shape[0]
        room = session.scratch(8)
        most = min(room // (self.n * self.design.columns), -(-count // session.workers))
        if self.scores is not None:  # each of a band's four scores has a sum in each group
            sums = 4 * self.scores.ranks[0].shape[1] * (self.design.columns + 1)
            most = min(most, session.largest_block // sums)
        batches = pieces(count, most)
        parts = session.map(lambda few: self._of_scores(permutations[few, :], dtype), batches)
        return on_the_host(session.backend, session.join(parts, axis=1))

    def _of_scores(self, permutations: Array, dtype: DType) -> Array:
        design, scores = self.design, self.scores
        (z,) = design.tensor(design.permuted(permutations), [slice(0, self.n)], dtype)
        bands = () if scores is None else map(scores.of_band, range(len(scores.ranks)))
        whitened = () if self.whitened is None else self.whitened.bands()
        return statistics_of_scores(design, z, self.vectors, bands, whitened)


class PairedAspects:
    """`Aspects` of aligned pairs. Their two rows mirror each other, so they show only a shift, and
    the other aspects come from the pairs as they are.
    """

    def __init__(self, aligned: Aspects, as_given: Aspects) -> None:
        self.aligned, self.as_given, self.names = aligned, as_given, aligned.names
        self.session, self.test, self.n = aligned.session, aligned.test, aligned.n
        self.columns, self.total = aligned.columns, aligned.total
        self.observed = self._joined(aligned.observed, as_given.observed)

    def statistics(self, replicates: Integers, dtype: DType, meter: Meter) -> Floats:
        both = self.aligned, self.as_given
        return self._joined(*(one.statistics(replicates, dtype, meter.part(0.5)) for one in both))

    def _joined(self, of_aligned: Floats, of_given: Floats) -> Floats:
        given = dict(zip(self.as_given.names, of_given, strict=True))
        rows = zip(self.names, of_aligned, strict=True)
        return np.array([row if name in OF_SHIFTS else given[name] for name, row in rows])


def row_vectors_of(session: Session, row_sums: Floats) -> Array:
    """From the (..., M, N) row sums of D and its maps, each row's scores: (..., N, M).

    They are the row's remoteness in D, and its effect in each map. Unequal groups let those effects
    into a form, where they are only noise.
    """
    mapped, n = row_sums[..., 1:, :], row_sums.shape[-1]
    effects = (mapped - mapped.mean(axis=-1, keepdims=True)) / max(1, n - 2)
    eps = float(session.xp.finfo(session.backend.real).eps)
    remote = _scores_of(row_sums[..., :1, :], eps)
    return session.backend.upload(np.concatenate([remote, effects], axis=-2).mT)


def statistics_of_scores(
    design: OneHot | MeanDifferences,
    z: Array,
    vectors: Array,
    bands: Iterable[Array],
    whitened: Iterable[Array],
) -> Array:
    """What the row effects add to each mapped form, then spread and `OF_COLUMNS`: (..., rows, R).

    `z` is the design's tensor, `vectors` is from `row_vectors_of`, and each band of the columns'
    scores is (4, ..., N, columns). Any bands of `whitened` points, (..., N, columns), add a last
    row.
    """
    session, xp, weights = design.session, design.session.xp, design.weights[0, :][:, None]

    def sums(columns: Array, z: Array = z) -> Array:
        """(..., N, F) columns summed in each group: (..., F, K, R)."""
        rows = xp.astype(columns, z.dtype, copy=False).mT
        totals = session.backend.floats(xp.reshape(rows, (-1, design.n)) @ flat(xp, z))
        totals = xp.reshape(totals, (*rows.shape[:-1], *z.shape[1:]))
        if design.implies_last:
            return xp.concat([totals, -xp.sum(totals, axis=-2, keepdims=True)], axis=-2)
        return totals

    def between(columns: Array) -> Array:
        squares = sums(columns)
        squares *= squares
        if design.implies_last:  # other columns have unit length
            squares *= weights
        return xp.sum(squares, axis=-2)

    totals = [between(vectors[..., :1])]
    if vectors.shape[-1] > 1:
        effects = sums(vectors[..., 1:], z if design.implies_last else z * z)
        totals.insert(0, xp.sum(effects * weights, axis=-2))
    location = shape = few = None
    for band in bands:
        bounded, first, second, third = xp.unstack(between(band))
        location = add(location, xp.sum(bounded, axis=-2))
        shape = add(shape, xp.sum(second + third, axis=-2))
        largest = xp.max(first + second / 3 + third / 6, axis=-2)
        few = largest if few is None else xp.maximum(few, largest)
        session.meter.advance(0)
    if few is not None:
        totals.append(xp.stack([location, shape, few], axis=-2))
    if pillai := [xp.sum(between(band), axis=-2, keepdims=True) for band in whitened]:
        totals.append(sum(pillai))
    return xp.concat(totals, axis=-2)


def less_row_effects(forms: Floats, scores: Floats) -> Floats:
    """The forms, those of the maps without their row effects, and then the statistics of scores."""
    mapped = len(forms) - 1
    return np.concatenate([forms[:1], forms[1:] - scores[:mapped], scores[mapped:]])


def _scores_of(values: Floats, eps: float) -> Floats:
    """Standardised normal scores along the last axis. Values that differ by rounding are tied."""
    n = values.shape[-1]
    columns = values.reshape(-1, n).T
    order, rounding = np.argsort(columns, axis=0), eps**0.7 * np.abs(columns).max(axis=0)
    steps = np.diff(np.take_along_axis(columns, order, axis=0), axis=0, prepend=-np.inf) > rounding
    ties = np.take_along_axis(np.cumsum(steps, axis=0), np.argsort(order, axis=0), axis=0)
    z = normal_scores(n)[twice_the_ranks(NumPyBackend(), ties)]
    z = (z - z.mean(axis=0)) / np.where(ties.max(axis=0) > 1, z.std(axis=0), np.inf)
    return z.T.reshape(values.shape)


def gaussian(session: Session, response: Response, width: float) -> TileMap:
    """The `Mapping` to the `remoteness` under a kernel of that width."""
    backend = session.backend
    rate = backend.zeros(1) - 1 / width**2
    return lambda d, *_: backend.fused(remoteness)(d, rate)


def squared_products(session: Session, response: Response) -> TileMap:
    """The `Mapping` to `Scores.squared_products`."""
    return Scores(session, response).squared_products


def remoteness(xp: Any, d: Array, rate: Array) -> Array:
    """1 less a Gaussian kernel. Like a distance, it is 0 between equal rows."""
    return 1 - xp.exp(d * d * rate)
