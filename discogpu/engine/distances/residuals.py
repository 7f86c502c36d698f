"""Distances between the residuals from a linear fit, each scaled back to the spread that it had.

A fit shrinks some residuals more than others. With many columns all distances are nearly alike, so
that alone would look like an effect.
"""

from __future__ import annotations

from typing import Any

from discogpu.backend.base import Array
from discogpu.engine.data.response import Fit, Reader
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.distances.metrics import power
from discogpu.engine.session import add
from discogpu.engine.sizes import float64s

MOST_STRETCH = 16.0
"""The largest factor for a squared distance. Rows that the fit ties have none to scale back."""


class Residuals(Reader):
    """The points less their fit."""

    def __init__(self, plain: Reader, fit: Fit) -> None:
        self.session, self.n, self.p = plain.session, plain.n, plain.p
        self.response, self.scaling = plain.response.unscaled(), Scaling(plain)
        self.session.claim(
            float64s(fit.basis.shape[1], self.p + 6 * self.n), "the nuisance terms' fit"
        )
        self.basis, weights = map(self.session.backend.upload, (fit.basis, fit.weights))
        bands: dict[int, Array] = {}
        for rows, columns in plain.blocks():
            part = weights[rows, :].T @ self.scaling.centred(rows, columns)
            bands[columns.start] = add(bands.get(columns.start), part)
        self.coefficients = self.session.join(list(bands.values()), axis=1)

    def points(self, rows: slice, columns: slice) -> Array:
        fitted = self.basis[rows, :] @ self.coefficients[:, columns]
        return self.scaling.centred(rows, columns) - fitted

    def points_at(self, rows: Array, columns: slice) -> Array:
        scaling, basis = self.scaling, self.session.xp.take(self.basis, rows, axis=0)
        x = (scaling.reader.points_at(rows, columns) - scaling.origin[columns]) * scaling.scale
        return x - basis @ self.coefficients[:, columns]


def stretch(xp: Any, d: Array, noise: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """The distance without its rounding, and the factor that restores its expected square."""
    return d * xp.astype(d > noise, d.dtype), before / xp.maximum(after, before / MOST_STRETCH)


class Restored:
    """Tiles of the distances in `source`, which are those of `Residuals`."""

    def __init__(self, source: Any, fit: Fit) -> None:
        backend = source.reader.session.backend
        self.source, self.reader, self.scale = source, source.reader, source.scale
        given = fit.before, fit.left, fit.right
        self.before, self.left, self.right = map(backend.upload, given)
        rounding = 16 * backend.xp.finfo(backend.real).eps * source.scale
        self.noise = backend.zeros(1) + float(rounding) ** source.index

    def tile(self, rows: slice, columns: slice, capacity: int | None) -> tuple[Array, Array | None]:
        d, close = self.source.tile(rows, columns, capacity)
        before = self.before[rows][:, None] + self.before[columns]
        return self._restored(d, before, self.left[rows, :] @ self.right[columns, :].T), close

    def entries(self, i: Array, j: Array) -> Array:
        backend = self.reader.session.backend
        before = backend.lookup(self.before, i) + backend.lookup(self.before, j)
        after = sum(
            backend.lookup(self.left[:, k], i) * backend.lookup(self.right[:, k], j)
            for k in range(self.left.shape[1])
        )
        return self._restored(self.source.entries(i, j), before, after)

    def _restored(self, d: Array, before: Array, after: Array) -> Array:
        backend = self.reader.session.backend
        d, factor = backend.fused(stretch)(d, self.noise, before, after)
        d *= power(backend.xp, factor, self.source.index / 2)
        return d
