"""`Stacked` with its product in float32. Near-ties are settled in float64, one by one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.distances.close_pairs import capacity_for, marked
from discogpu.engine.distances.stack import Stack
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.route import Shape
from discogpu.engine.routes.stack_route import Sets
from discogpu.engine.routes.stacked import Stacked
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import pieces

ROUNDING, DITHER = 2.0**-24, 2.0**-10
MANY_DOUBTS = 24
"""A data set is done again in float64 as a whole if one replicate in so many is a near-tie."""


@dataclass(frozen=True)
class _Screen:
    stack: Stack
    d: Array
    exact: bool
    """Whether `d` has all of float64's digits."""
    mean: Array
    """Of the distances. Taking it out moves W alike in all replicates, and keeps the sums small."""
    within: Array
    """The observed W, so moved."""
    error: Array


class Screened(Stacked):
    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.bytes_a_replicate = 6 * self.pairs.count + 4 * shape.n
        self.length = (len(groups.sizes) / 2) ** 0.5
        """No replicate's vector of weights is longer."""

    @cached_property
    def dither(self) -> Array:
        values = np.sin(np.arange(self.pairs.count) ** 2.0) * DITHER
        return self.session.backend.receive(values.astype(np.float32))

    def design(self, labels: Array) -> Any:
        if self.session.kernels is None:
            return labels, self.weights(labels, self.session.xp.float32)
        sizes = self.groups.sizes
        most = self.pairs.count if self.shape.largest is None else int(sizes @ (sizes - 1)) // 2
        return labels, self.session.kernels.pair_lists(labels.astype(np.int32), most)

    def observe(self, stack: Stack) -> Sets:
        sets = super().observe(stack)
        return replace(sets, kept=self._screen(stack, sets, True, 0.0))

    def hits(self, sets: Sets, design: Any) -> Array:
        backend, xp, screen = self.session.backend, self.session.xp, sets.kept
        labels, weights = design
        margins = self._margins(screen, weights)
        below = margins < -screen.error[:, None]
        doubtful = ~(below | (margins > screen.error[:, None]))
        counts = xp.stack([xp.count_nonzero(marks, axis=1) for marks in (below, doubtful)])
        hits, doubts = backend.to_host(counts).astype(np.int64)
        whole = doubts * MANY_DOUBTS > labels.shape[0] + MANY_DOUBTS
        if count := int(doubts[~whole].sum()):
            doubtful &= ~backend.upload(whole)[:, None]
            places = backend.to_host(marked(backend, doubtful, self._room(count))[0])[:count]
            which = places // labels.shape[0]
            reached, slip = self._settled(screen, labels, margins, places)
            hits += np.bincount(which[reached], minlength=len(hits))
            whole |= not np.all(slip <= 0.5)  # float32 misbehaves
        if whole.any():
            hits[whole] = self._again(screen, labels, np.flatnonzero(whole))
        return backend.upload(hits.astype(np.float64))

    def _margins(self, screen: _Screen, weights: Any) -> Array:
        """Each replicate's W less the observed one, in float32."""
        xp, mean = self.session.xp, screen.mean[:, None]
        if self.session.kernels is None:
            # A long sum of equal distances would round the same way each time, hence the dither.
            centred, wobble = xp.astype(screen.d - mean, xp.float32), xp.astype(mean, xp.float32)
            centred += wobble * self.dither
            margins = centred @ weights.T - wobble * (weights @ self.dither)
        else:
            margins = self.session.kernels.within_pairs(screen.d, screen.mean, weights)
        return margins - screen.within[:, None]

    def _screen(self, stack: Stack, sets: Sets, exact: bool, slack: Any) -> _Screen:
        """`slack` is the error that the distances bring with them."""
        xp, n, (d, squares) = self.session.xp, self.shape.n, sets.kept
        mean = sets.total * (n / self.pairs.count)
        size = xp.sqrt(xp.abs(squares - mean * sets.total * n)) + DITHER * mean * n
        # By Cauchy and Schwarz no partial sum exceeds size · length, and most are far below it.
        error = ROUNDING * self.length * (size * max(8, n / 4) + slack)
        error += 4 * self.session.tolerance * sets.total
        within = sets.within - mean * ((n - len(self.groups.sizes)) / 2)
        return _Screen(stack, d, exact, mean, *(xp.astype(v, xp.float32) for v in (within, error)))

    def _settled(
        self, screen: _Screen, labels: Array, margins: Array, places: Integers
    ) -> tuple[Any, Floats]:
        """Whether these entries reach S/W, and the share of its bound that each erred."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        padded = np.resize(places, self._room(len(places)))

        def of(few: slice) -> Array:
            which, replicates = np.divmod(padded[few], labels.shape[0])
            sets = self._exact(screen, which)
            own = self.weights(xp.take(labels, backend.upload(replicates), axis=0), backend.real)
            margin = backend.dot(sets.kept[0], own) - sets.within
            screened = backend.lookup(xp.reshape(margins, (-1,)), backend.upload(padded[few]))
            slip = xp.abs(margin * self._unit(sets) - backend.floats(screened))
            slip /= backend.floats(backend.lookup(screen.error, backend.upload(which)))
            return xp.stack([backend.floats(margin <= session.tolerance * sets.total), slip])

        parts = [of(few) for few in pieces(len(padded), self._at_a_time)]
        reached, slip = backend.to_host(session.join(parts, axis=1))[:, : len(places)]
        return reached > 0, slip

    def _again(self, screen: _Screen, labels: Array, which: Integers) -> Integers:
        session, backend = self.session, self.session.backend
        sets = self._exact(
            screen, np.resize(which, min(self._room(len(which)), len(screen.stack.sets)))
        )
        step = max(self._at_a_time, labels.shape[0] // 4)
        hits = sum(
            self.counted(sets, sets.kept[0] @ self.weights(labels[few, :], backend.real).T)
            for few in pieces(labels.shape[0], step)
        )
        session.meter.advance(0)
        return backend.to_host(hits)[: len(which)].astype(np.int64)

    def _exact(self, screen: _Screen, which: Integers) -> Sets:
        if not screen.exact:
            return Stacked.observe(self, screen.stack.some(which))
        d = self.session.xp.take(screen.d, self.session.backend.upload(which), axis=0)
        return self.summed(d, None)

    def _unit(self, sets: Sets) -> Any:
        """From the unit of `_exact` to that of the screen."""
        return 1.0 if sets.scale is None else sets.scale**-self.shape.index

    @property
    def _at_a_time(self) -> int:
        return min(self.session.largest_block, 4 * self.session.block) // self.pairs.count

    def _room(self, count: int) -> int:
        return capacity_for(count) if self.session.backend.compiles_shapes else count


class Rough(Screened):
    """For p-values alone: wide points' inner products are in float32 too, and so are T and W."""

    def observe(self, stack: Stack) -> Sets:
        backend, xp = self.session.backend, self.session.xp
        d, worst = self.in_steps(self.pairs.rough_distances, stack)
        slack = backend.floats(worst) * (8 + self.shape.p**0.5) * max(1.0, self.shape.index)
        screen = self._screen(stack, self.summed(backend.floats(d), None), False, slack)
        ones = xp.ones_like(slack)
        return Sets(ones, ones, ones, screen)  # the table is not wanted, and is not known
