"""`Stacked` with its product in float32. Near-ties are settled in float64, one by one."""

from __future__ import annotations

from dataclasses import dataclass, replace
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

ROUNDING = 2.0**-24
MANY_DOUBTS = 24
"""A data set is done again in float64 as a whole if one replicate in so many is a near-tie."""


@dataclass(frozen=True)
class _Screen:
    stack: Stack
    exact: Array | None
    """The distances in float64, if they have been made."""
    centred: Array
    """In float32, less their mean. That moves W alike in all replicates."""
    within: Array
    """The observed W, so moved."""
    error: Array


class Screened(Stacked):
    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        super().__init__(session, groups, shape)
        self.bytes_a_replicate = 5 * self.pairs.count + 4 * shape.n
        self.length = (len(groups.sizes) / 2) ** 0.5
        """No replicate's vector of weights is longer."""

    def design(self, labels: Array) -> Any:
        return labels, self.weights(labels, self.session.xp.float32)

    def observe(self, stack: Stack) -> Sets:
        sets = super().observe(stack)
        return replace(sets, kept=self._screen(stack, sets.kept, sets.kept, sets.total, 0.0))

    def hits(self, sets: Sets, design: Any) -> Array:
        backend, xp, screen = self.session.backend, self.session.xp, sets.kept
        labels, weights = design
        margins = screen.centred @ weights.T - screen.within[:, None]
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

    def _screen(self, stack: Stack, exact: Array, d: Array, total: Array, slack: Any) -> _Screen:
        """`slack` is the error that the distances bring with them."""
        backend, xp, n = self.session.backend, self.session.xp, self.shape.n
        mean = xp.astype(total * (n / self.pairs.count), d.dtype)
        centred = xp.astype(d - mean[:, None], xp.float32, copy=False)
        size = xp.sqrt(backend.floats(backend.dot(centred, centred)))
        # By Cauchy and Schwarz no partial sum exceeds size · length, and most are far below it.
        error = ROUNDING * self.length * (size * max(8, n / 4) + slack)
        error += 4 * self.session.tolerance * total
        within = backend.dot(centred, xp.astype(self.observed, xp.float32))
        return _Screen(stack, exact, centred, within, xp.astype(error, xp.float32))

    def _settled(
        self, screen: _Screen, labels: Array, margins: Array, places: Integers
    ) -> tuple[Any, Floats]:
        """Whether these entries reach the observed ratio, and their error as a share of its bound."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        padded = np.resize(places, self._room(len(places)))

        def of(few: slice) -> Array:
            which, replicates = np.divmod(padded[few], labels.shape[0])
            sets = self._exact(screen, which)
            own = self.weights(xp.take(labels, backend.upload(replicates), axis=0), backend.real)
            margin = backend.dot(sets.kept, own) - sets.within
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
            self.counted(sets, sets.kept @ self.weights(labels[few, :], backend.real).T)
            for few in pieces(labels.shape[0], step)
        )
        session.meter.advance(0)
        return backend.to_host(hits)[: len(which)].astype(np.int64)

    def _exact(self, screen: _Screen, which: Integers) -> Sets:
        if screen.exact is None:
            return Stacked.observe(self, screen.stack.part(which))
        d = self.session.xp.take(screen.exact, self.session.backend.upload(which), axis=0)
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
        total = backend.floats(xp.sum(d, axis=1)) / self.shape.n
        slack = backend.floats(worst) * (8 + self.shape.p**0.5) * max(1.0, self.shape.index)
        screen = self._screen(stack, None, d, total, slack)
        ones = xp.ones_like(total)
        return Sets(ones, ones, ones, screen)  # the table is not wanted, and is not known
