"""The stream's continuous distributions."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats
from discogpu.messages import InputWarning, warn
from discogpu.studies.generator.source import (
    Parameter,
    Shape,
    Source,
    host_array,
    returned,
    shape_of,
)

SUMS = {1.0: "exponential", 2.0: "gamma of two"}
"""The shapes of gamma that need no rejection."""
_METHODS = ("svd", "eigh", "cholesky")
LARGEST_SHAPE = 1e38
"""A gamma's shape must fit float32, or else no attempt would ever be accepted."""


class Continuous(Source):
    """Draws are float32, unless their parameters need more digits or more range than that has."""

    def random(self, size: Any = None, dtype: Any = None, out: Array = None) -> Array:
        return self._plain("uniform", size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Array = None) -> Array:
        return self._plain("normal", size, dtype, out)

    def standard_cauchy(self, size: Any = None) -> Array:
        return self._plain("cauchy", size, None, None)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Array:
        start, end = self._read(low, "low"), self._read(high, "high")
        width = self._read(end.value - start.value, "high - low", least=0)
        u = self._draw("uniform", shape_of(size, start, end))
        return returned(self._affine(u, start, width), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:
        centre, spread = self._read(loc, "loc"), self._read(scale, "scale", least=0)
        z = self._draw("normal", shape_of(size, centre, spread))
        return returned(self._affine(z, centre, spread), size)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:
        centre, spread = self._read(loc, "loc"), self._read(scale, "scale", least=0)
        up, down = (
            self._draw("exponential", shape_of(size, centre, spread), 1.0) for _ in range(2)
        )
        return returned(self._affine(up - down, centre, spread), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Array:
        centre, spread = self._read(mean, "mean"), self._read(sigma, "sigma", least=0)
        z = self._draw("normal", shape_of(size, centre, spread))
        if max(-centre.low, centre.high) + 7 * spread.high > 40 or 0 < spread.low < 1e-3:
            z = self._backend.floats(z)
        return returned(self._xp.exp(self._affine(z, centre, spread)), size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Array:
        return self.gamma(1.0, scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Array:
        form = self._read(shape, "shape", least=0, most=LARGEST_SHAPE)
        spread = self._read(scale, "scale", least=0)
        whole = shape_of(size, form, spread)
        if form.number in SUMS and 1e-12 < spread.number < 1e12:  # scaled as they are drawn
            return returned(self._draw(SUMS[form.number], whole, spread.number), size)
        g = self._standard_gamma(form, whole)
        return returned(self._affine(g, Parameter(0.0, 0, 0), spread), size)

    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = None, out: Array = None
    ) -> Array:
        form = self._read(shape, "shape", least=0, most=LARGEST_SHAPE)
        whole = shape_of(_size_of(size, out), form)
        return self._delivered(self._standard_gamma(form, whole), size, dtype, out)

    def beta(self, a: Any, b: Any, size: Any = None) -> Array:
        first = self._read(a, "a", above=0, most=LARGEST_SHAPE)
        second = self._read(b, "b", above=0, most=LARGEST_SHAPE)
        xp, shape = self._xp, shape_of(size, first, second)
        log_odds = self._log_gamma(first, shape) - self._log_gamma(second, shape)
        odds = xp.exp(-xp.abs(log_odds))  # of the smaller share, so that nothing overflows
        drawn = xp.where(log_odds > 0, 1.0, odds) / (1 + odds)
        return returned(self._narrowed(drawn, first, second), size)

    def dirichlet(self, alpha: Any, size: Any = None) -> Array:
        xp, form = self._xp, self._read(alpha, "alpha", least=0, most=LARGEST_SHAPE)
        if len(form.shape) != 1 or not form.high:
            raise ValueError("alpha must have shape (K,), with at least one positive entry.")
        logs = self._log_gamma(form, (*shape_of(size), *form.shape))
        parts = xp.exp(logs - xp.max(logs, axis=-1, keepdims=True))
        return self._narrowed(parts / xp.sum(parts, axis=-1, keepdims=True), form)

    def chisquare(self, df: Any, size: Any = None) -> Array:
        return self.gamma(self._read(df, "df", above=0, most=LARGEST_SHAPE).value / 2, 2.0, size)

    def standard_t(self, df: Any, size: Any = None) -> Array:
        half = self._read(self._read(df, "df", above=0, most=LARGEST_SHAPE).value / 2, "df")
        shape = shape_of(size, half)
        z, g = self._draw("normal", shape), self._standard_gamma(half, shape)
        return returned(z / self._xp.sqrt(g / self._as(half.value, g.dtype)), size)

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Array:
        """Every `method` takes the symmetric root, which unlike a factor is one on all machines."""
        centre, matrix = self._read(mean, "mean"), np.asarray(host_array(cov))
        matrix = matrix if matrix.dtype == np.float32 else matrix.astype(np.float64, copy=False)
        if len(centre.shape) != 1 or matrix.shape != 2 * centre.shape:
            raise ValueError(
                f"mean must have shape (p,) and cov (p, p), not {centre.shape} and {matrix.shape}."
            )
        if check_valid not in ("warn", "raise", "ignore") or method not in _METHODS:
            raise ValueError("check_valid or method is not one that NumPy's Generator takes.")
        root, unit = self._constants.once(
            matrix,
            ("root", check_valid, tol, str(self._backend)),
            partial(self._root_on_the_device, matrix, check_valid, tol),
        )
        z = self._draw("normal", (*shape_of(size), len(matrix)))
        z = self._xp.reshape(self._as(z, root.dtype), (-1, len(matrix))) @ root
        return self._xp.reshape(self._affine(z, centre, unit), (*shape_of(size), len(matrix)))

    def _root_on_the_device(
        self, cov: Floats, check_valid: str, tol: float
    ) -> tuple[Array, Parameter]:
        """The root of `cov` with columns of unit length, and those columns' own lengths."""
        backend, purpose = self._backend, ("root", check_valid, tol)
        root = self._constants.once(cov, purpose, partial(_root, cov, check_valid, tol))
        spreads = np.sqrt(np.sum(root**2, axis=0))
        unit = np.where(spreads > 0, spreads, 1.0)
        if backend.screens:  # or else TF32 would round the product
            return backend.receive((root / unit).astype(np.float32)), self._read(unit, "cov")
        return backend.upload(root / unit), self._read(unit, "cov")

    def _plain(self, name: str, size: Any, dtype: Any, out: Array) -> Array:
        return self._delivered(self._draw(name, shape_of(_size_of(size, out))), size, dtype, out)

    def _delivered(self, drawn: Array, size: Any, dtype: Any, out: Array) -> Array:
        """The draws in `out`, or else in at least that `dtype`."""
        if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
            raise TypeError(f"dtype must be float32 or float64, not {dtype!r}.")
        if out is not None:
            out[...] = drawn
            return out
        wide = dtype is not None and np.dtype(dtype) == np.float64
        return returned(self._backend.floats(drawn) if wide else drawn, size)

    def _standard_gamma(self, form: Parameter, shape: Shape) -> Array:
        g, log_factor = self._gamma_and_factor(form, shape)
        return g if log_factor is None else self._backend.floats(g) * self._xp.exp(log_factor)

    def _log_gamma(self, form: Parameter, shape: Shape) -> Array:
        """The log of `_standard_gamma` as `real`, which no small shape takes out of range."""
        g, log_factor = self._gamma_and_factor(form, shape)
        logs = self._xp.log(self._backend.floats(g))
        return logs if log_factor is None else logs + log_factor

    def _gamma_and_factor(self, form: Parameter, shape: Shape) -> tuple[Array, Array | None]:
        """A gamma variate, and where its shape is small, the log of a factor that it still needs.

        A variate of shape a < 1 is one of a + 1 times U^(1/a), which soon leaves float32's range.
        """
        xp = self._xp
        if form.number in SUMS:
            return self._draw(SUMS[form.number], shape, 1.0), None
        a = self._array(form.value)
        d = xp.where(a < 1, a + 1, a) - 1 / 3
        g = self._draw("gamma", shape, d, 1 / xp.sqrt(9 * d))
        if form.low >= 1:
            return g, None
        e = self._backend.floats(self._draw("exponential", shape, 1.0))
        return g, -e / xp.where(a < 1, a + 1e-30, xp.inf)

    def _narrowed(self, shares: Array, *forms: Parameter) -> Array:
        """Shares in float32, unless their shapes can put them very close to 0 or 1."""
        if all(form.low >= 1 and form.high <= 1000 for form in forms):
            return self._xp.astype(shares, self._xp.float32)
        return shares

    def _affine(self, x: Array, shift: Parameter, factor: Parameter) -> Array:
        """``shift + factor * x``, in place where the library can."""
        reach = max(-shift.low, shift.high)
        if reach > 1000 * factor.low or factor.high > 1e12 or 0 < factor.low < 1e-12:
            x = self._backend.floats(x)
        if factor.number != 1:
            x *= self._as(factor.value, x.dtype)
        if reach:
            x += self._as(shift.value, x.dtype)
        return x


def _size_of(size: Any, out: Array) -> Any:
    return size if out is None or size is not None else tuple(out.shape)


def _root(cov: Any, check_valid: str, tol: float) -> Any:
    """The symmetric root of the correlations, with its columns in the units of `cov`."""
    allowed = tol + (1e-6 * np.abs(cov).max() if cov.dtype == np.float32 else 0.0)
    cov = cov.astype(np.float64)
    unit = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T * unit
    if check_valid != "ignore" and not np.allclose(root.T @ root, cov, rtol=tol, atol=allowed):
        fault = "cov is not symmetric and positive semidefinite."
        if check_valid == "raise":
            raise ValueError(fault)
        warn(InputWarning(fault))
    return root
