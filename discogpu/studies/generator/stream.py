"""The `rng` itself: sampling from arrays, and what lets one generator run on any backend."""

from __future__ import annotations

import math
import operator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from discogpu.backend.base import Array
from discogpu.backend.choose import is_device_array
from discogpu.studies.generator.constants import like_the_draws
from discogpu.studies.generator.counts import Counts
from discogpu.studies.generator.source import Shape, host_array, returned, shape_of


class NotOfferedError(AttributeError):
    """NumPy's Generator may have this name, but the stream does not."""


class HostGenerator(np.random.Generator):
    """NumPy's own Generator, with the two names that `Stream` adds."""

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        self._start = self._progress()

    @property
    def xp(self) -> Any:
        from array_api_compat import numpy

        return numpy

    def asarray(self, constant: Any, dtype: Any = None) -> Array:
        return np.array(host_array(constant), dtype)

    @property
    def _is_unused(self) -> bool:
        return self._progress() == self._start

    def _progress(self) -> tuple[Any, int]:
        spawned = getattr(self.bit_generator.seed_seq, "n_children_spawned", 0)
        return self.bit_generator.state, spawned


class Stream(Counts):
    """A counter-based stream, with the names and arguments of NumPy's Generator."""

    def __repr__(self) -> str:
        return "<discogpu's rng for device draws>"

    def __getattr__(self, name: str) -> NoReturn:
        offered = ", ".join(method for method in dir(Stream) if not method.startswith("_"))
        raise NotOfferedError(
            f'rng.{name} is not offered with draws="device", which has {offered}. '
            'For all of NumPy\'s Generator, use draws="host".'
        )

    @property
    def xp(self) -> Any:
        """The array API namespace of the draws. Its new arrays are on their device."""
        return self._backend.namespace_for_users

    def asarray(self, constant: Any, dtype: Any = None) -> Array:
        """A copy of `constant` on the draws' device, to which it is sent once in a study.

        Floats from the host arrive in float32 as the draws do, unless they need more or `dtype`
        asks for it.
        """
        if dtype is None and not is_device_array(constant):
            values = np.asarray(constant)
            make = partial(self._upload, values, narrow=True)
            kept = self._constants.once(values, ("narrow", str(self._backend)), make)
            return self._xp.asarray(kept, copy=True)
        kept = self._on_the_device(constant)
        wanted = kept.dtype if dtype is None else getattr(self._xp, _name_of(dtype))
        return self._xp.astype(kept, wanted, copy=True)

    def permutation(self, x: Any, axis: int = 0) -> Array:
        if not np.ndim(x):
            return self._order((operator.index(x),))
        return self._picked(x, self._order((np.shape(x)[axis],)), axis)

    def permuted(self, x: Any, *, axis: int | None = None, out: Array = None) -> Array:
        shape = tuple(np.shape(x))
        order = self._order((math.prod(shape),)) if axis is None else self._order(shape, axis)
        xp, x, order = self._side_by_side(x, order)
        if axis is None:
            shuffled = xp.reshape(xp.take(xp.reshape(x, (-1,)), order), shape)
        else:
            shuffled = xp.take_along_axis(x, order, axis=axis)
        if out is None:
            return shuffled
        out[...] = shuffled
        return out

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Array:
        """A sample without replacement is always shuffled."""
        xp, shape = self._xp, shape_of(size)
        population = np.shape(a)[axis] if np.ndim(a) else operator.index(a)
        if population < 1:
            raise ValueError("a must be a positive number, or an array that is not empty.")
        chances, count = None if p is None else self._chances(p, population), math.prod(shape)
        if not replace:
            picks = self._without_replacement(population, count, chances)
        elif chances is None:
            picks = self.integers(population, size=count)
        else:
            ends = xp.cumulative_sum(chances)
            picks = xp.searchsorted(ends / ends[-1], self._fine_uniforms(count), side="right")
        picks = xp.reshape(picks, shape)
        return returned(self._picked(a, picks, axis) if np.ndim(a) else picks, size)

    def _chances(self, p: Any, population: int) -> Array:
        chances = self._read(p, "p", least=0)
        if chances.shape != (population,) or abs(float(self._xp.sum(chances.value)) - 1) > 1e-5:
            raise ValueError(f"p must have shape ({population},), and add up to 1.")
        return chances.value

    def _without_replacement(self, population: int, count: int, chances: Array | None) -> Array:
        """With chances, the first to end of exponential waits at those rates."""
        xp = self._xp
        possible = population if chances is None else int(xp.count_nonzero(chances))
        if count > possible:
            raise ValueError(f"{count} cannot be drawn from {possible} with replace=False.")
        if chances is None:
            return self._order((population,))[:count]
        waits = -xp.log1p(-self._fine_uniforms(population))
        waits = xp.where(chances > 0, waits / xp.where(chances > 0, chances, 1.0), xp.inf)
        return xp.argsort(waits)[:count]

    def _order(self, shape: Shape, axis: int = 0) -> Array:
        """Random permutations along an axis, by sorting keys that are too long to tie."""
        return self._xp.argsort(self._words(shape), axis=axis, stable=False)

    def _fine_uniforms(self, count: int) -> Array:
        """In [0, 1), with all digits of `real`."""
        digits = 53 if self._backend.has_float64 else 24
        return self._backend.floats(self._words((count,)) >> (63 - digits)) * 2.0**-digits

    def _picked(self, x: Any, picks: Array, axis: int) -> Array:
        """``np.take(x, picks, axis)``, for picks of any shape."""
        xp, x, picks = self._side_by_side(x, picks)
        axis = range(x.ndim)[axis]
        taken = xp.take(x, xp.reshape(picks, (-1,)), axis=axis)
        return xp.reshape(taken, (*x.shape[:axis], *picks.shape, *x.shape[axis + 1 :]))

    def _side_by_side(self, x: Any, indices: Array) -> tuple[Any, Array, Array]:
        """A namespace, with `x` and the indices in it. Text stays on the host."""
        if not is_device_array(x) and np.asarray(x).dtype.kind not in "biuf":
            return np, np.asarray(x), host_array(indices)
        return self._xp, self._on_the_device(x), indices

    def _on_the_device(self, x: Any) -> Array:
        """`x` in its own dtype. It must not be written to."""
        if self._backend.holds(x):
            return x
        values = np.asarray(host_array(x))
        return self._constants.once(values, str(self._backend), partial(self._upload, values))

    def _upload(self, values: Any, narrow: bool = False) -> Array:
        if values.dtype.kind not in "biuf":
            raise TypeError(f"rng.asarray takes real numbers, and not {values.dtype}.")
        values = np.array(like_the_draws(values) if narrow else values)
        backend = self._backend
        return backend.receive(values) if values.dtype == np.float32 else backend.upload(values)


def _name_of(dtype: Any) -> str:
    """The name of a dtype of NumPy, or of another library such as ``torch.float64``."""
    try:
        return np.dtype(dtype).name
    except TypeError:
        return str(dtype).rpartition(".")[2]
