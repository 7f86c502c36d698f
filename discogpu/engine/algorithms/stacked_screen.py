"""`Stacked` with its product in float32, and near-ties made again in float64, one by one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.accelerated import accelerated
from discogpu.engine.algorithms.base import Sets, Shape
from discogpu.engine.algorithms.stacked import Stacked, pair_weights
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.close_pairs import capacity_for, marked
from discogpu.engine.distances.pairs import DITHER, Pairs
from discogpu.engine.refinement import refine
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session
from discogpu.engine.slices import pieces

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


@dataclass(frozen=True)
class _Screen:
    """What the screen keeps of B data sets."""

    stack: Stack
    d: Array
    exact: bool
    """Whether the (B, pairs) distances `d` have all of float64's digits."""
    mean: Array
    """The mean distance. Taking it out moves all W alike, and keeps the sums small."""
    within: Array
    """The observed W, so moved."""
    error: Array
    """The bound on float32's error in any replicate's W."""


class Screened(Stacked):
    """Counts the replicates that reach each observed F, and does not keep their values."""

    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.bytes_a_replicate = 6 * self.pairs.count + 4 * shape.n

    def design(self, labels: Array) -> Any:
        sizes = self.groups.sizes
        most = self.pairs.count if self.shape.largest is None else int(sizes @ (sizes - 1)) // 2
        return labels, float32_weights(self.session, self.pairs, labels, most)

    def observe(self, stack: Stack) -> Sets:
        sets = super().observe(stack)
        return replace(sets, kept=self._screen(stack, sets, True, 0.0))

    def hits(self, sets: Sets, design: Any) -> Array:
        backend, xp, screen = self.session.backend, self.session.xp, sets.kept
        labels, weights = design
        margins = self._margins(screen, weights)
        below = margins < -screen.error[:, None]
        undecided = ~(below | (margins > screen.error[:, None]))
        counts = xp.stack([xp.count_nonzero(marks, axis=1) for marks in (below, undecided)])
        hits, near_ties = backend.to_host(counts).astype(np.int64)
        again = near_ties * MANY_UNDECIDED > labels.shape[0] + MANY_UNDECIDED
        if count := int(near_ties[~again].sum()):
            undecided &= ~backend.upload(again)[:, None]
            reaching = self._refined(screen, labels, margins, undecided, count)
            if reaching is None:
                again[:] = True
            else:
                hits += np.bincount(reaching, minlength=len(hits))
        if again.any():
            hits[again] = self._in_float64(screen, labels, np.flatnonzero(again))
        return backend.upload(hits.astype(np.float64))

    def _margins(self, screen: _Screen, weights: Any) -> Array:
        """Each replicate's W less the observed one, in float32: (B, R)."""
        within = float32_within(self.session, self.pairs, screen.d, screen.mean, weights)
        return within - screen.within[:, None]

    def _screen(self, stack: Stack, sets: Sets, exact: bool, slack: Any) -> _Screen:
        """Bound float32's error. `slack` is the error that the distances bring with them.

        A replicate's weights have Σw² = Σₖ (nₖ − 1) / 2nₖ < K/2. By Cauchy and Schwarz, no partial
        sum then exceeds √(K/2) times the length of the centred distances. The N²/2 roundings of
        such sums have random signs and most are far smaller, so they add up to less than N/4 of
        the largest. `refine` tests that on each near-tie.
        """
        xp, n, k, (d, squares) = self.session.xp, self.shape.n, len(self.groups.sizes), sets.kept
        mean = sets.total * (n / self.pairs.count)
        norm = xp.sqrt(xp.abs(squares - mean * sets.total * n)) + DITHER * mean * n
        error = ROUNDING * (k / 2) ** 0.5 * (norm * max(8, n / 4) + slack)
        error += 4 * self.session.tolerance * sets.total
        within = sets.within - mean * ((n - k) / 2)
        return _Screen(stack, d, exact, mean, *(xp.astype(v, xp.float32) for v in (within, error)))

    def _refined(
        self, screen: _Screen, labels: Array, margins: Array, undecided: Array, count: int
    ) -> Integers | None:
        """The data set of each of the `count` near-ties that is a hit, or None as from `refine`."""
        backend, xp, replicates = self.session.backend, self.session.xp, labels.shape[0]
        at = xp.astype(marked(backend, undecided, self._room(count))[0], xp.int64)
        at = xp.where(at < margins.shape[0] * replicates, at, 0)
        columns = (
            at,
            backend.lookup(xp.reshape(margins, (-1,)), at),
            backend.lookup(screen.error, at // replicates),
        )
        places, approximate, bound = backend.to_host(xp.stack(list(map(backend.floats, columns))))[
            :, :count
        ]
        places = places.astype(np.int64)
        exact = refine(
            approximate.copy(),
            bound,
            [np.arange(count)],
            lambda batch: self._exact_margins(screen, labels, places[batch]),
        )
        return None if exact is None else places[exact <= 0] // replicates

    def _exact_margins(self, screen: _Screen, labels: Array, places: Integers) -> Floats:
        """`_margins` at those flat places in float64, lowered so that a tie is not above 0."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        padded = np.resize(places, self._room(len(places)))

        def of_batch(batch: slice) -> Array:
            which, replicates = np.divmod(padded[batch], labels.shape[0])
            sets = self._exact(screen, which)
            weights = self.weights(xp.take(labels, backend.upload(replicates), axis=0))
            margins = backend.dot(sets.kept[0], weights) - sets.within
            margins -= session.tolerance * sets.total
            return margins if screen.exact else margins * sets.scale**-self.shape.index

        parts = [of_batch(batch) for batch in pieces(len(padded), self._at_a_time)]
        return backend.to_host(session.join(parts))[: len(places)]

    def _in_float64(self, screen: _Screen, labels: Array, which: Integers) -> Integers:
        """The hits of those data sets, with all their replicates made in float64."""
        padded = np.resize(which, min(self._room(len(which)), len(screen.stack.sets)))
        sets, step = self._exact(screen, padded), max(self._at_a_time, labels.shape[0] // 4)
        hits = sum(
            self.counted(sets, sets.kept[0] @ self.weights(labels[batch, :]).T)
            for batch in pieces(labels.shape[0], step)
        )
        self.session.meter.advance(0)
        return self.session.backend.to_host(hits)[: len(which)].astype(np.int64)

    def _exact(self, screen: _Screen, which: Integers) -> Sets:
        """Those data sets, with distances that have all of float64's digits."""
        if not screen.exact:
            return Stacked.observe(self, screen.stack.some(which))
        d = self.session.xp.take(screen.d, self.session.backend.upload(which), axis=0)
        return self.summed(d, None)

    @property
    def _at_a_time(self) -> int:
        return min(self.session.largest_block, 4 * self.session.block) // self.pairs.count

    def _room(self, count: int) -> int:
        return capacity_for(count) if self.session.backend.compiles_shapes else count


class SinglePrecision(Screened):
    """The screen for p-values alone, where wide points' inner products are in float32 too."""

    def observe(self, stack: Stack) -> Sets:
        backend, xp = self.session.backend, self.session.xp
        d, worst = self.in_steps(self.pairs.float32_distances, stack)
        slack = backend.floats(worst) * (8 + self.shape.p**0.5) * max(1.0, self.shape.index)
        screen = self._screen(stack, self.summed(backend.floats(d), None), False, slack)
        ones = xp.ones_like(slack)
        return Sets(ones, ones, ones, screen)  # the table is not wanted, and is not known
