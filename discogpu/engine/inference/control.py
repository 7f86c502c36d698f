"""Many small groups, each tested against one large control.

The control's distances are made once. Pooled with the control, groups of one size get the same
labelings, so they share all the work on the control's rows too. With m marking the rows that a
replicate puts into the small group, only mᵀDm and mᵀD1 are needed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.engine.distances.response import Reader, Response
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.distances.tiles import tile_side
from discogpu.engine.inference.one_way import OneWayTest, observed_one_way
from discogpu.engine.inference.outcome import Outcome
from discogpu.engine.resampling.arrangements import rounds
from discogpu.engine.resampling.tensors import OneHot, permuted_in_pieces
from discogpu.engine.runtime.session import Session
from discogpu.engine.runtime.slices import length, pieces


def suits(session: Session, control: int, size: int) -> bool:
    """Whether a group is small enough for this to pay, and the control's distances fit."""
    return 4 * size <= control and 80 * control**2 <= session.free


class Control:
    """For a response whose first `n` rows are the control."""

    def __init__(self, session: Session, response: Response, n: int, index: float) -> None:
        backend, xp = session.backend, session.xp
        session.claim(32 * n * n + 96 * response.n)
        session.use_cores(response.n * n * 1e-8, 8 * n * n)
        self.session, self.n, self.side = session, n, tile_side(session, n)
        self.source = distances_of(Reader(session, response), index, self.side, True, 16 * n * n)
        d = rectangle(self.source, slice(0, n), slice(0, n), self.side)
        self.row_sums = xp.sum(d, axis=1)
        # One more row and column, of zeros, stand for all rows outside the control.
        d = xp.concat([xp.concat([d, backend.zeros(n, 1)], axis=1), backend.zeros(1, n + 1)])
        self.flat = xp.reshape(d, (-1,))

    def outcomes(self, test: OneWayTest, groups: Sequence[slice], share: float) -> list[Outcome]:
        """The test of each group's rows, all of one size, pooled after those of the control."""
        session, backend = self.session, self.session.backend
        design, count = OneHot(session, test.codes), test.arrangements.count
        found = [self._dispersions(design, design.codes[None, :], groups, 0.0)]
        for part in rounds(session, test.arrangements, count, len(groups)):
            draw = test.arrangements.prepare(backend, np.arange(part.start, part.stop))
            most = session.how_many(32 * design.n * session.workers, length(part))
            for batch in pieces(length(part), most):
                labels = permuted_in_pieces(design, draw, batch)
                sums = self._dispersions(design, labels, groups, share * length(batch) / count)
                found.append(sums[:, 2:])

        outcomes, replicated = [], np.hstack(found)[:, 3:]
        for (total, own, _), null in zip(found[0].tolist(), replicated, strict=True):
            seen = observed_one_way(session, own, total)
            ratios = seen.ratios(total - null[None, :], null[None, :])
            outcomes.append(Outcome(seen.between[0], own, total, self.source.scale, tuple(ratios)))
        return outcomes

    def _dispersions(
        self, design: OneHot, labels: Array, groups: Sequence[slice], share: float
    ) -> Floats:
        """For each group: T, the observed W, and W under each of the (R, N) labels."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        n, size = self.n, design.n - self.n
        of_control, of_group = (backend.floats(m == 0) for m in (labels[:, :n], labels[:, n:]))
        shared_own, shared_rows = self._own_sums(design, labels), of_control @ self.row_sums
        control_sum = xp.sum(self.row_sums)

        def of(rows: slice) -> Array:
            across = rectangle(self.source, rows, slice(0, n), self.side)
            inside = rectangle(self.source, rows, rows, self.side)
            reach = of_control @ across.T
            own = shared_own + backend.dot(2 * reach + of_group @ inside, of_group)
            row_sums = xp.sum(across, axis=1) + xp.sum(inside, axis=1)
            to_all = shared_rows + xp.sum(reach, axis=1) + of_group @ row_sums
            everything = control_sum + xp.sum(across) + xp.sum(row_sums)
            within = own / (2 * size) + (everything - 2 * to_all + own) / (2 * n)
            observed = xp.sum(inside) / (2 * size) + control_sum / (2 * n)
            session.meter.advance(share / len(groups))
            return xp.concat([xp.stack([everything / (2 * design.n), observed]), within])

        return backend.to_host(xp.stack(session.map(of, groups))).astype(np.float64)

    def _own_sums(self, design: OneHot, labels: Array) -> Array:
        """mᵀDm over the control's rows alone, by looking up each pair."""
        session, backend, xp = self.session, self.session.backend, self.session.xp
        size = design.n - self.n
        first, second = map(backend.upload, np.triu_indices(size, 1))

        def of(few: slice) -> Array:
            rows = xp.astype(design.members(labels[few, :])[:, :size], xp.int64)
            rows = xp.where(rows < self.n, rows, self.n)
            places = backend.lookup(rows * (self.n + 1), first)
            places += backend.lookup(rows, second)
            return 2 * xp.sum(backend.lookup(self.flat, places), axis=1)

        if size == 1:
            return backend.zeros(labels.shape[0])
        step = session.block // max(design.n, size * size // 2)
        return session.join(session.map(of, pieces(labels.shape[0], step)))
