"""The statistics of `omnibus` for many small data sets at once.

As in `algorithms.stacked`, a form is a row of pairs times the replicates' weights for those pairs.
The observed labels are the first replicate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.algorithms.base import on_the_host
from discogpu.engine.algorithms.stacked import pair_weights
from discogpu.engine.codes import are_pairs
from discogpu.engine.data.scaling import overflow, unit_scales
from discogpu.engine.data.scores import centres_and_factors, score_tables, twice_the_ranks
from discogpu.engine.data.stack import Stack
from discogpu.engine.data.whitening import are_correlated, may_whiten, whitening
from discogpu.engine.distances.inspection import rows_from_all_over
from discogpu.engine.distances.pairs import CompiledPairs, Pairs
from discogpu.engine.procedures.aspects import (
    LOOKED_AT,
    OF_COLUMNS,
    OF_SHIFTS,
    QUANTILES,
    less_row_effects,
    remoteness,
    row_vectors_of,
    statistics_of_scores,
)
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.resampling.tensors import MeanDifferences, permuted_in_pieces
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s

WEIGHTS_A_SET = 2**20
"""Making this many weights of pairs takes about as long as a data set's test by itself does."""
MATRICES = "overall", *QUANTILES, "correlation"


def _shared_bytes(n: int, test: OneWayTest) -> int:
    """The weights and the tensor of all replicates, and a second copy while they are made."""
    each = float64s(2, math.comb(n, 2) + 2 * n * (int(test.codes.max()) + 1))
    return (test.count + 1) * (each + test.arrangements.bytes_each) + float64s(4, n, n)


def _bytes_a_set(stack: Stack, test: OneWayTest) -> int:
    """Its four matrices, its columns' scores, and the sums and fits of its replicates."""
    n, groups = stack.n, int(test.codes.max()) + 1
    return (
        float64s(10, n, n) + float64s(24, n, stack.p) + float64s(16 * groups + 96, test.count + 1)
    )


class StackedAspects:
    """Gives for a few data sets at a time what `Aspects` gives for one."""

    @staticmethod
    def suit(session: Session, stack: Stack, test: OneWayTest) -> bool:
        """Whether the data sets are many and small enough to be taken together."""
        pays = math.comb(stack.n, 2) * test.count <= WEIGHTS_A_SET * (len(stack.sets) - 1)
        need = _shared_bytes(stack.n, test) + 2 * _bytes_a_set(stack, test)
        return pays and stack.p > 0 and need <= session.free

    def __init__(self, session: Session, stack: Stack, test: OneWayTest) -> None:
        backend, xp, n = session.backend, session.xp, stack.n
        each = _bytes_a_set(stack, test)
        session.claim(_shared_bytes(n, test))
        session.use_cores(len(stack.sets) * n * (n + stack.p) * test.count * 1e-10, each)
        in_the_cache = session.scratch(8) // (n * max(n, 4 * stack.p))
        self.sets_at_a_time = session.how_many(2 * session.workers * each, in_the_cache)
        self.session, self.tables = session, score_tables(backend, n)
        self.pairs = pairs = session.version(Pairs, CompiledPairs)(session, n)

        self.design = MeanDifferences.one_way(session, test.codes)
        draw = test.arrangements.prepare(backend, np.arange(test.count))
        as_observed = self.design.permuted(backend.arange(0, n)[None, :])
        labels = xp.concat(
            [as_observed, permuted_in_pieces(self.design, draw, slice(0, test.count))]
        )
        (self.tensor,) = self.design.tensor(labels, [slice(0, n)], backend.real)
        self.weights = pair_weights(session, pairs, labels, backend.real)
        self.weights -= 1 / n  # so that they give W − T, which is −S

        is_looked_at = np.isin(np.arange(n), rows_from_all_over(n, LOOKED_AT))
        i, j = np.triu_indices(n, 1)
        self.looked_at = backend.upload(np.flatnonzero(is_looked_at[i] & is_looked_at[j]))

    def statistics(self, stack: Stack, whitens: bool) -> tuple[dict[str, Floats], Integers]:
        """Each aspect's (B, 1 + R) statistics, and how many columns vary in each data set: (B,).

        If it `whitens`, that aspect is NaN in the data sets that would not get it by themselves.
        """
        statistics, columns = self._of_each(stack, whitens)
        if stack.blocks is not None and are_pairs(stack.blocks):  # as in `PairedAspects`
            as_given, _ = self._of_each(replace(stack, blocks=None, aligns=None), False)
            statistics |= {name: s for name, s in as_given.items() if name not in OF_SHIFTS}
        return statistics, columns

    def _of_each(self, stack: Stack, whitens: bool) -> tuple[dict[str, Floats], Integers]:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        x = stack.columns.part().points(backend)
        (scores, varying), is_correlated = self._scores(x), np.zeros(len(stack.sets), bool)
        if whitens and may_whiten(stack.n, stack.p):
            correlations = on_the_host(backend, scores[1, ...].mT @ scores[1, ...]) / stack.n
            spent = 0 if stack.blocks is None else stack.blocks.max() * stack.is_aligned
            is_correlated = are_correlated(correlations, stack.n - spent)
        whitened = [self._whitened(x)] if is_correlated.any() else []
        d = self._distances(stack)
        kernels = [backend.fused(remoteness)(d, -1 / width**2) for width in self._widths(d)]
        products = scores[1, ...] @ scores[1, ...].mT
        products = backend.lookup(xp.reshape(products, (d.shape[0], -1)), self.pairs.flat)
        matrices = xp.stack([d, *kernels, -products * products])
        forms = xp.reshape(matrices, (-1, self.pairs.count)) @ self.weights.T
        forms = -on_the_host(backend, forms).reshape(len(MATRICES), d.shape[0], -1)
        if not np.all(np.isfinite(forms)):
            raise overflow(backend.has_float64)

        row_sums = xp.sum(self.pairs.as_matrices(matrices), axis=-1)
        vectors = row_vectors_of(session, on_the_host(backend, row_sums).swapaxes(0, 1))
        sums_a_column = 4, d.shape[0], self.design.columns + 1, self.tensor.shape[2]
        bands = (scores[..., band] for band in session.batches(stack.p, *sums_a_column, blocks=4))
        of_scores = statistics_of_scores(self.design, self.tensor, vectors, bands, whitened)
        statistics = less_row_effects(forms, on_the_host(backend, of_scores).swapaxes(0, 1))
        names = [*MATRICES, "spread", *OF_COLUMNS]
        if whitened:
            names.append("whitened")
            statistics[-1, ~is_correlated] = np.nan
        return dict(zip(names, statistics, strict=True)), backend.to_host(varying)

    def _whitened(self, x: Array) -> Array:
        backend, xp = self.session.backend, self.session.xp
        x = x - x[:, :1, :]
        x = (x - xp.mean(x, axis=1, keepdims=True)) * unit_scales(xp, x)[:, None, None]
        covariances = on_the_host(backend, x.mT @ x) / x.shape[1]
        return x @ backend.upload(whitening(covariances, float(xp.finfo(x.dtype).eps)))

    def _distances(self, stack: Stack) -> Array:
        """(B, pairs), in a unit in which each data set's largest is near 1."""
        d, _ = self.pairs.in_steps(stack, lambda part: self.pairs.distances(part, 1.0))
        return d * unit_scales(self.session.xp, d)[:, None]

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """The standardised scores of (B, N, p) points, (4, B, N, p), and the columns that vary."""
        backend, xp, (count, n, p) = self.session.backend, self.session.xp, x.shape
        columns = xp.reshape(xp.reshape(x.mT, (-1,)), (-1, n))  # each in one run, for the sorts
        ranks = xp.reshape(twice_the_ranks(backend, columns.T).T, (count, p, n)).mT
        scores = backend.lookup(self.tables, xp.astype(ranks, xp.int64))
        centre, factor = centres_and_factors(xp, scores)
        return (scores - centre) * factor, xp.count_nonzero(factor[0, :, 0, :], axis=1)

    def _widths(self, d: Array) -> list[Array]:
        """The `QUANTILES` of each data set's distances that are not 0, each as (B, 1).

        They are those of a square matrix, which holds each pair twice.
        """
        backend, xp = self.session.backend, self.session.xp
        ranked = xp.sort(backend.lookup(d, self.looked_at), axis=1, stable=False)
        apart = xp.count_nonzero(ranked > 1e-12 * ranked[:, -1:], axis=1)[:, None]
        last, widths = ranked.shape[1] - 1, []
        for quantile in QUANTILES.values():
            place = backend.floats(2 * apart - 1) * quantile
            below = xp.astype(xp.floor(place), xp.int64)
            ranks = (last + 1 - apart + k // 2 for k in (below, below + 1))
            low, high = (
                xp.take_along_axis(ranked, xp.where(k < last, k, last), axis=1) for k in ranks
            )
            widths.append(xp.where(apart > 0, low + (high - low) * (place - xp.floor(place)), 1.0))
        return widths
