"""Index 2, where Γ is the Gram matrix of the centred points: zᵀΓz = ‖zᵀx‖², with no distances."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.algorithms.base import Later, ModelAlgorithm, Shape, on_the_host
from discogpu.engine.data.means import GroupMeans, segment_sums
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, Flips, OneHot, flat
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, length, pieces

MANY_GROUPS = 64
"""From this many groups on, sorting the rows by group costs less than a one-hot tensor."""


def _sorts(shape: Shape) -> bool:
    return shape.largest is not None and shape.columns >= min(MANY_GROUPS, 8 + 4 * shape.p)


class Sums(ModelAlgorithm):
    """Dispersions as squared sums of the centred points, which is ANOVA's own arithmetic."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        keeping = session.workers * self.least_memory(shape)
        self.scaling = Scaling(read(session, response, keeping))
        self.scale, self.rows = self.scaling.scale, slice(0, shape.n)
        self.bands = session.batches(shape.p, shape.n, blocks=16)
        self.kept: list[Array] = []
        if shape.replicates and session.try_claim(float64s(shape.n, shape.p), keeping):
            self.kept = session.map(self._centred, range(len(self.bands)))

    @classmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        if shape.index != 2 or not shape.p or shape.metric != "euclidean":
            return None
        if _sorts(shape):
            each_row = 2 * rates.sort + 5 * shape.p * rates.gather
        else:
            each_row = rates.sort + shape.columns * (2 * shape.p * rates.flop64 + rates.gather)
        return shape.n * shape.p * 20 * rates.gather, shape.n * each_row

    @staticmethod
    def least_memory(shape: Shape) -> int:
        return float64s(6, shape.n) + (0 if _sorts(shape) else float64s(3, shape.n, shape.columns))

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        session = self.session

        def squares(codes: np.ndarray) -> float:
            means = GroupMeans(session.backend, codes)

            def of_band(band: slice) -> Array:
                residuals = means.subtract_from(self.scaling.reader.points(self.rows, band))
                residuals *= self.scale
                meter.advance(0.5 / len(self.bands))
                return session.xp.sum(residuals * residuals)

            return float(session.sum(of_band, self.bands))

        self.total = squares(np.zeros(self.shape.n, np.int64))
        return 0.0 if groups is None else squares(groups.host_codes)

    def batches(self, design: Design, count: int, dtype: DType) -> tuple[list[slice], bool]:
        session, shape = self.session, self.shape
        each = shape.n * (length(self.bands[0]) if _sorts(shape) else design.columns)
        best = session.block // each
        if not _sorts(shape):
            best = max(best, min(256, 4 * shape.p) // design.columns)  # tall enough for GEMM
        need = design.copies * self.least_memory(shape)
        need += float64s(3, design.columns, length(self.bands[0]))
        return pieces(count, session.how_many(session.workers * need, best)), True

    def dispersions(
        self, design: Design, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        session, backend, xp = self.session, self.session.backend, self.session.xp
        permuted = design.permuted(draw(batch))
        if isinstance(design, Flips):
            signs = design.tensor(permuted, [self.rows], dtype)[0][:, 0, :].T
            return design.weights @ self._wild(design, signs, meter)[None, :]
        if isinstance(design, OneHot) and _sorts(self.shape):
            members, ends = design.members(permuted), design.ends

            def forms(band: int) -> Array:
                sums = segment_sums(backend, backend.lookup(self._centred(band).T, members), ends)
                return xp.sum(sums * sums, axis=0).T
        else:
            m = flat(xp, design.tensor(permuted, [self.rows], dtype)[0]).T

            def forms(band: int) -> Array:
                sums = xp.reshape(m @ self._centred(band), (design.columns, length(batch), -1))
                if design.implies_last:
                    sums = xp.concat([sums, xp.sum(sums, axis=0, keepdims=True)])
                return backend.dot(sums, sums)

        dispersions = design.weights @ session.sum(forms, range(len(self.bands)))
        meter.advance()
        return dispersions

    def ask_times(
        self, columns: Floats, meter: Meter, within: Integers | None = None
    ) -> Later[Floats]:
        backend = self.session.backend
        return lambda: on_the_host(backend, self._times(backend.upload(columns), meter, within))

    def _times(self, columns: Array, meter: Meter, within: Integers | None) -> Array:
        def of_band(band: int) -> Array:
            x = self._centred(band)
            meter.advance(1 / len(self.bands))
            if within is None:
                return x @ (x.T @ columns)
            backend, means = self.session.backend, GroupMeans(self.session.backend, within)
            parts = (x * columns[:, k : k + 1] for k in range(columns.shape[1]))
            products = [backend.dot(x, part - means.subtract_from(part)) for part in parts]
            return (
                backend.xp.stack(products, axis=1)
                * backend.lookup(means.sizes, means.codes)[:, None]
            )

        return self.session.sum(of_band, range(len(self.bands)))

    def entries(self, i: Array, j: Array) -> Array:
        session, xp = self.session, self.session.xp

        def of_band(band: int) -> Array:
            x = self._centred(band)
            chunks = session.batches(i.shape[0], x.shape[1])
            pairs = ((xp.take(x, i[few], axis=0), xp.take(x, j[few], axis=0)) for few in chunks)
            return session.join([session.backend.dot(a, b) for a, b in pairs])

        return session.sum(of_band, range(len(self.bands)))

    def _wild(self, design: Flips, signs: Array, meter: Meter) -> Array:
        """The forms of the (R, N) signs: (R,)."""
        forms = -design.fitted_forms(signs)
        for k in range(design.term.shape[1]):
            z = signs * design.term[:, k]
            for band in range(len(self.bands)):
                sums = z @ self._centred(band)
                forms += self.session.backend.dot(sums, sums)
        meter.advance()
        return forms

    def _centred(self, band: int) -> Array:
        if self.kept:
            return self.kept[band]
        x = self.scaling.centred(self.rows, self.bands[band])
        x -= self.session.xp.mean(x, axis=0)
        return x
