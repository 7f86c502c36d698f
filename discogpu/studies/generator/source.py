"""What all distributions of the stream share: its keys, and their parameters and shapes."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend
from discogpu.backend.choose import home_of, is_device_array, move
from discogpu.engine.resampling.draws import MOST_DRAWS, key_of, variates
from discogpu.studies.generator.constants import Constants

Shape = tuple[int, ...]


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


class Source:
    """Standard variates on a backend's device. Each draw takes the next key."""

    def __init__(
        self,
        backend: Backend,
        seed: int,
        before: Callable[[int], None] = lambda count: None,
        constants: Constants | None = None,
    ) -> None:
        """`before` hears the size of each draw, and may hand the backend its kernels."""
        self._backend, self._xp, self._seed, self._calls = backend, backend.xp, seed, 0
        self._before, self._constants = before, constants or Constants()

    @property
    def _is_unused(self) -> bool:
        return not self._calls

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

    def _words(self, shape: Shape) -> Array:
        """Integers of 63 random bits each."""
        xp = self._xp
        high, low = (xp.astype(self._draw("bits", shape), xp.int64) for _ in range(2))
        return ((high & 0x7FFFFFFF) << 32) | (low & 0xFFFFFFFF)

    def _read(
        self,
        given: Any,
        name: str,
        least: float = -math.inf,
        above: float = -math.inf,
        most: float = math.inf,
    ) -> Parameter:
        backend, xp = self._backend, self._xp
        if 0 in (shape := tuple(np.shape(given))):  # for a draw with no values
            return Parameter(backend.zeros(*shape), 1.0, 1.0, shape)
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
        if parameter.high > most:
            limit = f"{most:g}".replace("e+", "e")
            remedy = ' For more, use draws="host".' if most > 1 else ""
            raise ValueError(
                f"{name} must be at most {limit}, and reaches {parameter.high:g}.{remedy}"
            )
        return parameter

    def _array(self, value: Any) -> Array:
        if isinstance(value, float):
            return self._backend.zeros(1)[0] + value
        return self._backend.upload(value) if isinstance(value, np.ndarray) else value

    def _as(self, value: Any, dtype: Any) -> Any:
        return value if isinstance(value, float) else self._xp.astype(value, dtype, copy=False)


def shape_of(size: Any, *parameters: Parameter) -> Shape:
    """The shape of a draw: its `size`, or else that of its parameters."""
    broadcast = np.broadcast_shapes(*(parameter.shape for parameter in parameters))
    if size is None:
        return broadcast
    shape = tuple(map(operator.index, size if np.ndim(size) else [size]))
    if np.broadcast_shapes(broadcast, shape) != shape:
        raise ValueError(f"Parameters of shape {broadcast} do not fit size={shape}.")
    return shape


def returned(values: Array, size: Any) -> Any:
    """The values, or as in NumPy a Python number for a single draw with no size."""
    return host_array(values).item() if size is None and not values.ndim else values


def host_array(values: Any) -> Any:
    return home_of(values).to_host(values) if is_device_array(values) else values
