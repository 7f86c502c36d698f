"""`Stacked` with its product in float32, and near-ties made again in float64, one by one."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers, PerLine
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.stacked import PairWeights, Stacked, pair_weights
from discogpu.engine.distances.close_pairs import marked, room_for
from discogpu.engine.distances.pairs import DITHER, Pairs
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.refinement import refine
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.session import Session
from discogpu.engine.sizes import length, pieces

ROUNDING = 2.0**-24
"""The relative error of one operation in float32."""
MANY_UNDECIDED = 24
"""A data set is done again in float64 as a whole if one replicate in so many is a near-tie."""


@accelerated
def float32_weights(session: Session, pairs: Pairs, labels: Array, most: int) -> Any:
    """What `float32_within` needs of (R, N) labels, which put at `most` so many pairs together."""
    return pair_weights(session, pairs, labels, session.xp.float32)


@accelerated
def float32_within(session: Session, pairs: Pairs, d: Array, means: Array, weights: Any) -> Array:
    """``(d - means) @ weights.T`` in float32, for (B, pairs) distances: (B, R).

    A long sum of equal distances would round the same way each time. So a dither is added to
    them, and its exact effect is taken out again.
    """
    xp = session.xp
    centred, size = xp.astype(d - means[:, None], xp.float32), xp.astype(means[:, None], xp.float32)
    centred += size * pairs.dither
    return centred @ weights.T - size * (weights @ pairs.dither)


class Float32Weights(PairWeights):
    """A prepared replicate is its labels, and their weights in float32."""

    def __init__(self, session: Session, codes: Integers, shape: Shape) -> None:
        super().__init__(session, codes, shape)
        self.bytes_a_replicate = 6 * self.pairs.count + 4 * shape.n

    def prepared(self, labels: Array) -> Any:
        in_groups = int(self.sizes @ (self.sizes - 1)) // 2
        most = self.pairs.count if self.shape.largest is None else in_groups
        return labels, float32_weights(self.session, self.pairs, labels, most)


class Screened(Stacked):
    """Counts the replicates that reach each observed F, and does not keep their values."""

    design = Float32Weights
    screens = True

    def observe(self, groups: PairWeights, meter: Meter) -> Array:
        within = super().observe(groups, meter)
        self._bound(groups, 0.0)
        return within

    def hits(self, design: Float32Weights, draw: Draw, batch: slice) -> Array:
        backend, xp, (labels, weights) = self.session.backend, self.session.xp, draw(batch)
        margins = self._margins(design, weights)
        below = margins < -self.error[:, None]
        undecided = ~(below | (margins > self.error[:, None]))
        counts = xp.stack([xp.count_nonzero(marks, axis=1) for marks in (below, undecided)])
        hits, near_ties = backend.to_host(counts).astype(np.int64)
        again = near_ties * MANY_UNDECIDED > length(batch) + MANY_UNDECIDED
        if count := int(near_ties[~again].sum()):
            undecided &= ~backend.upload(again)[:, None]
            reaching = self._refined(design, labels, margins, undecided, count)
            if reaching is None:
                again[:] = True
            else:
                hits += np.bincount(reaching, minlength=len(hits))
        if again.any():
            hits[again] = self._in_float64(design, labels, np.flatnonzero(again))
        return backend.upload(hits.astype(np.float64))

    def _bound(self, groups: PairWeights, slack: PerLine) -> None:
        """Bound float32's error in any replicate's W. The distances bring the error `slack`.

        The mean distance is taken out, which moves all W alike and keeps the sums small. A
        replicate's weights have Σw² = Σₖ (nₖ − 1) / 2nₖ < K/2. By Cauchy and Schwarz, no partial
        sum then exceeds √(K/2) times the length of the centred distances. The N²/2 roundings of
        such sums have random signs and most are far smaller, so they add up to less than N/4 of
        the largest. `refine` tests that on each near-tie.
        """
        xp, n, k = self.session.xp, self.shape.n, len(groups.sizes)
        self.mean = mean = self.total * (n / groups.pairs.count)
        norm = xp.sqrt(xp.abs(self.squares - mean * self.total * n)) + DITHER * mean * n
        error = ROUNDING * (k / 2) ** 0.5 * (norm * max(8, n / 4) + slack)
        self.error = xp.astype(error + 4 * self.session.tolerance * self.total, xp.float32)
        self.moved_within = xp.astype(self.within - mean * ((n - k) / 2), xp.float32)

    def _margins(self, design: PairWeights, weights: Any) -> Array:
        """Each replicate's W less the observed one, in float32: (B, R)."""
        within = float32_within(self.session, design.pairs, self.d, self.mean, weights)
        return within - self.moved_within[:, None]

    def _refined(
        self, design: PairWeights, labels: Array, margins: Array, undecided: Array, count: int
    ) -> Integers | None:
        """The data set of each of the `count` near-ties that is a hit, or None as from `refine`."""
        backend, xp, replicates = self.session.backend, self.session.xp, labels.shape[0]
        at = xp.astype(marked(backend, undecided, room_for(backend, count))[0], xp.int64)
        at = xp.where(at < margins.shape[0] * replicates, at, 0)
        near = backend.lookup(xp.reshape(margins, (-1,)), at)
        columns = map(backend.floats, (at, near, backend.lookup(self.error, at // replicates)))
        places, approximate, bound = backend.to_host(xp.stack(list(columns)))[:, :count]
        places = places.astype(np.int64)

        def in_float64(batch: Integers) -> Floats:
            return self._exact_margins(design, labels, places[batch])

        exact = refine(approximate.copy(), bound, [np.arange(count)], in_float64)
        return None if exact is None else places[exact <= 0] // replicates

    def _exact_margins(self, design: PairWeights, labels: Array, places: Integers) -> Floats:
        """`_margins` at those flat places in float64, lowered so that a tie is not above 0."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        padded = np.resize(places, room_for(backend, len(places)))

        def of_batch(batch: slice) -> Array:
            which, replicates = np.divmod(padded[batch], labels.shape[0])
            exact = self._exact(design, which)
            weights = design.in_float64(xp.take(labels, backend.upload(replicates), axis=0))
            margins = backend.dot(exact.d, weights) - exact.within - session.tolerance * exact.total
            return margins * exact.scale**-self.shape.index

        batches = session.batches(len(padded), design.pairs.count, blocks=4)
        return backend.to_host(session.join(list(map(of_batch, batches))))[: len(places)]

    def _in_float64(self, design: PairWeights, labels: Array, which: Integers) -> Integers:
        """The hits of those data sets, with all their replicates made in float64."""
        session, count = self.session, labels.shape[0]
        padded = np.resize(which, min(room_for(session.backend, len(which)), len(self.stack.sets)))
        exact = self._exact(design, padded)
        batches = pieces(count, max(session.scratch(4) // design.pairs.count, count // 4))
        hits = sum(
            exact.hits(design, lambda b: design.in_float64(labels[b, :]), b) for b in batches
        )
        session.meter.advance(0)
        return session.backend.to_host(hits)[: len(which)].astype(np.int64)

    def _exact(self, design: PairWeights, which: Integers) -> Stacked:
        """Those data sets with all of float64's digits, and their scale as a multiple of this."""
        exact, session = Stacked(self.session, self.stack.some(which), self.shape), self.session
        exact.keep(design, session.xp.take(self.d, session.backend.upload(which), axis=0), 1.0)
        return exact


class SinglePrecision(Screened):
    """The screen for p-values alone, where wide points' inner products are in float32 too."""

    def observe(self, groups: PairWeights, meter: Meter) -> Array:
        backend, (p, index) = self.session.backend, (self.shape.p, self.shape.index)
        d, worst = self._in_steps(groups.pairs, groups.pairs.float32_distances)
        self.keep(groups, backend.floats(d), 1.0)
        # An inner product of p terms errs by about √p roundings, and the steps after it by 8.
        self._bound(groups, backend.floats(worst) * (8 + p**0.5) * max(1.0, index))
        # The table is not wanted, and is not known.
        self.scale = self.total = self.within = self.session.xp.ones_like(self.total)
        return self.within

    def _exact(self, design: PairWeights, which: Integers) -> Stacked:
        exact = Stacked(self.session, self.stack.some(which), self.shape)
        exact.observe(design, SILENT)
        return exact
