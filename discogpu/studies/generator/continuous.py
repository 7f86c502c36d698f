"""What a study's generator gets as `rng` with ``draws="device"``."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from discogpu.backend.base import Array, Backend
from discogpu.backend.choose import home_of, is_device_array, move
from discogpu.engine.resampling.draws import MOST_DRAWS, key_of, variates
from discogpu.engine.variates import SMALL_MEAN
from discogpu.messages import InputWarning, warn

Shape = tuple[int, ...]

SUMS = {1.0: "exponential", 2.0: "gamma of two"}
"""The shapes of gamma that need no rejection."""
_METHODS = ("svd", "eigh", "cholesky")


class NotOfferedError(AttributeError):
    """NumPy's Generator may have this name, but the stream does not."""


@dataclass(frozen=True)
class Parameter:
    """A distribution's parameter: a number, or an array of `real` on the device, and its range."""

    value: Any
    low: float
    high: float
    shape: Shape = ()

    @property
    def number(self) -> float:
        """The parameter's one value, or NaN if it has several."""
        return self.low if self.low == self.high else math.nan


class Stream:
    """A counter-based stream, with the names and arguments of NumPy's Generator.

    Each call takes the next key. Draws are float32, unless their parameters need more digits or
    more range than that has, and counts are int64.
    """

    def __init__(
        self, backend: Backend, seed: int, before: Callable[[int], None] = lambda count: None
    ) -> None:
        """`before` hears the size of each draw, and may hand the backend its kernels."""
        self._backend, self._xp, self._seed, self._calls = backend, backend.xp, seed, 0
        self._before = before

    def __getattr__(self, name: str) -> NoReturn:
        offered = ", ".join(method for method in vars(Stream) if not method.startswith("_"))
        raise NotOfferedError(
            f'rng.{name} is not offered with draws="device", which has {offered}. '
            'For all of NumPy\'s Generator, use draws="host".'
        )

    def random(self, size: Any = None, dtype: Any = None, out: Array = None) -> Array:
        return self._plain("uniform", size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Array = None) -> Array:
        return self._plain("normal", size, dtype, out)

    def standard_cauchy(self, size: Any = None) -> Array:
        return self._plain("cauchy", size, None, None)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Array:
        start, end = self._read(low, "low"), self._read(high, "high")
        width = self._read(end.value - start.value, "high - low", least=0)
        u = self._draw("uniform", _shape(size, start, end))
        return _returned(self._affine(u, start, width), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:
        centre, spread = self._read(loc, "loc"), self._read(scale, "scale", least=0)
        z = self._draw("normal", _shape(size, centre, spread))
        return _returned(self._affine(z, centre, spread), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Array:
        centre, spread = self._read(mean, "mean"), self._read(sigma, "sigma", least=0)
        z = self._draw("normal", _shape(size, centre, spread))
        if max(-centre.low, centre.high) + 7 * spread.high > 40 or 0 < spread.low < 1e-3:
            z = self._backend.floats(z)
        return _returned(self._xp.exp(self._affine(z, centre, spread)), size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Array:
        return self.gamma(1.0, scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Array:
        form, spread = self._read(shape, "shape", least=0), self._read(scale, "scale", least=0)
        whole = _shape(size, form, spread)
        if form.number in SUMS and 1e-12 < spread.number < 1e12:  # scaled as they are drawn
            return _returned(self._draw(SUMS[form.number], whole, spread.number), size)
        g = self._standard_gamma(form, whole)
        return _returned(self._affine(g, Parameter(0.0, 0, 0), spread), size)

    def chisquare(self, df: Any, size: Any = None) -> Array:
        return self.gamma(self._read(df, "df", above=0).value / 2, 2.0, size)

    def standard_t(self, df: Any, size: Any = None) -> Array:
        half = self._read(self._read(df, "df", above=0).value / 2, "df")
        shape = _shape(size, half)
        z, g = self._draw("normal", shape), self._standard_gamma(half, shape)
        return _returned(z / self._xp.sqrt(g / self._as(half.value, g.dtype)), size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Array:
        xp, mean = self._xp, self._read(lam, "lam", least=0)
        if mean.high > 1e13:
            raise ValueError(f'lam must be at most 1e13, not {mean.high:g}. Use draws="host".')
        shape, lam = _shape(size, mean), self._array(mean.value)
        small, counts = lam < SMALL_MEAN, None
        if mean.low < SMALL_MEAN:
            means = xp.where(small, lam, 0.0)
            counts = xp.astype(self._draw("small poisson", shape, means, xp.exp(-means)), xp.int64)
        if mean.high >= SMALL_MEAN:
            means = xp.where(small, SMALL_MEAN, lam)
            excess = self._draw("large poisson", shape, means, means - xp.floor(means))
            large = xp.astype(excess, xp.int64) + xp.astype(xp.floor(means), xp.int64)
            counts = large if counts is None else xp.where(small, counts, large)
        return _returned(counts, size)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Array:
        xp, kind = self._xp, np.dtype(dtype)
        first, last = (0, low) if high is None else (low, high)
        whole_numbers = np.frompyfunc(int, 1, 1)  # Python's, which cannot overflow
        first, last = (np.asarray(whole_numbers(_on_host(end)), object) for end in (first, last))
        span = np.asarray(last - first + (1 if endpoint else 0), object)
        least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
        if np.any(span <= 0):
            raise ValueError("integers needs low < high, or with endpoint=True low <= high.")
        if first.min() < least or np.max(first + span - 1) > most:
            raise ValueError(f"The range of integers does not fit in {kind}.")
        if span.max() > 2**63 or np.max(first + span - 1) >= 2**63:
            raise ValueError('The range of integers is beyond 63 bits. Use draws="host".')
        shape = _shape(size, Parameter(span, 0, 0, span.shape))
        # Words above the last whole multiple of the span are drawn again, so none is favoured.
        start, top, fair = (
            self._backend.upload(np.array(values, np.int64))
            for values in (first, span - 1, 2**63 - 2**63 % span - 1)
        )
        words = self._words(shape)
        while bool(xp.any(words > fair)):
            words = xp.where(words > fair, self._words(shape), words)
        whole = top == 2**63 - 1
        drawn = xp.where(whole, words, words % (xp.where(whole, 0, top) + 1)) + start
        return _returned(xp.astype(drawn, getattr(xp, kind.name)), size)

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
        centre, matrix = self._read(mean, "mean"), np.asarray(_on_host(cov), float)
        if len(centre.shape) != 1 or matrix.shape != 2 * centre.shape:
            raise ValueError(
                f"mean must have shape (p,) and cov (p, p), not {centre.shape} and {matrix.shape}."
            )
        if check_valid not in ("warn", "raise", "ignore") or method not in _METHODS:
            raise ValueError("check_valid or method is not one that NumPy's Generator takes.")
        root = _root(matrix, check_valid, tol)
        spreads = np.sqrt(np.sum(root**2, axis=0))
        unit = np.where(spreads > 0, spreads, 1.0)
        z = self._draw("normal", (*_shape(size), len(root)))
        if not self._backend.screens:  # TF32 would round the product
            z = self._backend.floats(z)
        z = self._xp.reshape(z, (-1, len(root))) @ self._as(self._array(root / unit), z.dtype)
        z = self._affine(z, centre, self._read(unit, "cov"))
        return self._xp.reshape(z, (*_shape(size), len(root)))

    def _draw(self, name: str, shape: Shape, *parameters: Array) -> Array:
        xp, count = self._xp, math.prod(shape)
        if count > MOST_DRAWS:
            raise ValueError(f"One call draws at most {MOST_DRAWS:,} values. Lower chunk_size.")

        def flat(values: Array) -> Array:
            if isinstance(values, float) or not values.ndim:
                return float(np.float32(float(values)))
            return xp.reshape(xp.broadcast_to(xp.astype(values, xp.float32), shape), (-1,))

        key, self._calls = key_of(self._seed, self._calls), self._calls + 1
        self._before(count)
        if not count:
            return self._backend.zeros(*shape, dtype=xp.int32 if name == "bits" else xp.float32)
        return xp.reshape(variates(self._backend, name, key, count, *map(flat, parameters)), shape)

    def _plain(self, name: str, size: Any, dtype: Any, out: Array) -> Array:
        if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
            raise TypeError(f"dtype must be float32 or float64, not {dtype!r}.")
        drawn = self._draw(name, _shape(size if out is None or size is not None else out.shape))
        if out is not None:
            out[...] = drawn
            return out
        wide = dtype is not None and np.dtype(dtype) == np.float64
        return _returned(self._backend.floats(drawn) if wide else drawn, size)

    def _words(self, shape: Shape) -> Array:
        """Integers of 63 random bits each."""
        xp = self._xp
        high, low = (xp.astype(self._draw("bits", shape), xp.int64) for _ in range(2))
        return ((high & 0x7FFFFFFF) << 32) | (low & 0xFFFFFFFF)

    def _standard_gamma(self, form: Parameter, shape: Shape) -> Array:
        xp = self._xp
        if form.number in SUMS:
            return self._draw(SUMS[form.number], shape, 1.0)
        a = self._array(form.value)
        d = xp.where(a < 1, a + 1, a) - 1 / 3
        g = self._draw("gamma", shape, d, 1 / xp.sqrt(9 * d))
        if form.low >= 1:
            return g
        # A small shape a is one of a + 1 times U^(1/a), which soon leaves float32's range.
        g, e = (self._backend.floats(v) for v in (g, self._draw("exponential", shape, 1.0)))
        return g * xp.exp(-e / xp.where(a < 1, a + 1e-30, xp.inf))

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

    def _read(
        self, given: Any, name: str, least: float = -math.inf, above: float = -math.inf
    ) -> Parameter:
        backend, xp = self._backend, self._xp
        if is_device_array(given):
            value = move(given, home_of(given), backend)
            ends = backend.to_host(xp.stack([xp.min(value), xp.max(value)])).tolist()
            parameter = Parameter(value, ends[0], ends[1], tuple(value.shape))
        else:
            value = np.asarray(given, np.float64)
            on_device = backend.upload(value) if value.ndim else float(value)
            parameter = Parameter(on_device, float(value.min()), float(value.max()), value.shape)
        if not (math.isfinite(parameter.low) and math.isfinite(parameter.high)):
            raise ValueError(f"{name} must be finite.")
        if parameter.low < least or parameter.low <= above:
            bound = "not be negative" if parameter.low < least else "be positive"
            raise ValueError(f"{name} must {bound}, and reaches {parameter.low:g}.")
        return parameter

    def _array(self, value: Any) -> Array:
        if isinstance(value, float):
            return self._backend.zeros(1)[0] + value
        return self._backend.upload(value) if isinstance(value, np.ndarray) else value

    def _as(self, value: Any, dtype: Any) -> Any:
        return value if isinstance(value, float) else self._xp.astype(value, dtype)


def _shape(size: Any, *parameters: Parameter) -> Shape:
    broadcast = np.broadcast_shapes(*(parameter.shape for parameter in parameters))
    if size is None:
        return broadcast
    shape = tuple(map(operator.index, size if np.ndim(size) else [size]))
    if np.broadcast_shapes(broadcast, shape) != shape:
        raise ValueError(f"Parameters of shape {broadcast} do not fit size={shape}.")
    return shape


def _returned(values: Array, size: Any) -> Any:
    """The values, or as in NumPy a Python number for a single draw with no size."""
    return _on_host(values).item() if size is None and not values.ndim else values


def _on_host(values: Any) -> Any:
    return home_of(values).to_host(values) if is_device_array(values) else values


def _root(cov: Any, check_valid: str, tol: float) -> Any:
    """The symmetric root of the correlations, with its columns in the units of `cov`."""
    unit = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T * unit
    if check_valid != "ignore" and not np.allclose(root.T @ root, cov, rtol=tol, atol=tol):
        fault = "cov is not symmetric and positive semidefinite."
        if check_valid == "raise":
            raise ValueError(fault)
        warn(InputWarning(fault))
    return root
