"""Calling a study's generator: with which `rng`, and on which device."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from array_api_compat import is_writeable_array

from discogpu.backend.base import Backend, Floats
from discogpu.backend.choose import choose, home_of, is_device_array
from discogpu.backend.settings import Settings
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.data.stack import Stack
from discogpu.engine.session import Session, run
from discogpu.inputs.stacks import read_stack
from discogpu.studies.generator import HostGenerator, NotOfferedError, Stream
from discogpu.studies.generator.constants import Constants

Generator = Callable[[Any, int], Any]

RESULT = "The result of generate"
A_DRAW = 5e-8
"""The seconds that NumPy takes for one variate of the stream."""
A_FEW = 4
"""The data sets on which a generator is checked. It is even, for one that draws them in pairs."""
STRAY = 1e-4
"""Rounding moves a draw by less than this share, and turns fewer than this share into others."""


@dataclass(frozen=True)
class Drawn:
    """The data sets of one chunk."""

    stack: Stack
    ignores_rng: bool
    seconds: float = 0.0
    """The time that drawing took on the host, or 0 if it was done on the device."""
    detour: str | None = None
    """Why the generator could not take a GPU's arrays."""


@dataclass(frozen=True)
class Drawing:
    """A generator, and how it is given its `rng`."""

    generate: Generator
    draws: str
    keeps_to_the_host: bool = False
    """Whether the stream must make NumPy's arrays, whichever backend tests them."""
    constants: Constants = field(default_factory=Constants)

    def __call__(self, seed: int, size: int, settings: Settings) -> Drawn:
        if self.draws == "device":
            drawn = self._from_the_stream(seed, size, settings)
        else:
            start = time.perf_counter()
            drawn = self._with(HostGenerator(np.random.PCG64(seed)), size)
            if not is_device_array(drawn.stack.array):
                drawn = replace(drawn, seconds=time.perf_counter() - start)
        home_of(drawn.stack.array).finish_queue()  # another thread may test them
        return drawn

    def library_with_other_data(self, seed: int, size: int, settings: Settings) -> str | None:
        """The library on which the generator makes other data than on NumPy, if there is one.

        One that runs only on either of the two cannot be compared. `size` is that of a chunk.
        """
        if (backend := self._device(settings)) is None:
            return None
        for count in dict.fromkeys([min(A_FEW, size), size]):
            try:
                expected = self._on_the_host(seed, count, replace(settings, kernels=False))
            except Exception as error:
                if type(error) is IndexError and count == size:  # which CuPy would let wrap around
                    raise
                continue
            try:
                found = self._on_the_device(seed, count, backend)
            except Exception:  # which the first chunk will meet too
                return None
            return None if _agree(*(as_numpy(d.stack) for d in (found, expected))) else backend.name
        return None

    def _device(self, settings: Settings) -> Backend | None:
        """The backend that makes the draws, unless that is NumPy.

        JAX does not, since its arrays are immutable: ``part = x[:, :5]; part *= 2`` would be lost.
        """
        backend = choose(None, settings)
        if backend.name == "numpy" or self.keeps_to_the_host:
            return None
        with backend.active():
            return backend if is_writeable_array(backend.zeros(1)) else None

    def _from_the_stream(self, seed: int, size: int, settings: Settings) -> Drawn:
        """A generator that fails on the backend's arrays gets the same draws as NumPy's."""
        if (backend := self._device(settings)) is None:
            return self._on_the_host(seed, size, settings)
        try:
            return self._on_the_device(seed, size, backend)
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            if isinstance(error, NotOfferedError) or backend.is_out_of_memory(error):
                raise
            first = error
        try:
            drawn = self._on_the_host(seed, size, settings)
        except Exception as second:
            if str(second) != str(first):
                first.add_note(
                    f"generate failed with that on {backend}, and on NumPy's arrays with "
                    f"{_described(second)}. If it holds an array of one device, give it the "
                    "array on the host, and use rng.asarray(array)."
                )
            raise first from first.__cause__
        return replace(drawn, detour=_described(first) if backend.on_gpu else None)

    def _on_the_device(self, seed: int, size: int, backend: Backend) -> Drawn:
        with backend.active():
            return self._with(Stream(backend, seed, constants=self.constants), size)

    def _on_the_host(self, seed: int, size: int, settings: Settings) -> Drawn:
        def job(session: Session) -> Drawn:
            def before(count: int) -> None:
                session.consider_kernels(count * A_DRAW, 0.9 * count * A_DRAW, "draws")

            return self._with(Stream(session.backend, seed, before, self.constants), size)

        return run(job, None, replace(settings, backend="numpy", device=None, memory=None))

    def _with(self, rng: Stream | HostGenerator, size: int) -> Drawn:
        try:
            x = self.generate(rng, size)
        except (TypeError, ValueError) as error:
            if isinstance(rng, Stream) and repr(rng) in str(error):
                raise ValueError(
                    "generate hands rng to code that needs NumPy's own Generator, as SciPy's "
                    'distributions do. Use draws="host", or draw with the methods of rng.'
                ) from error
            raise
        return Drawn(read_stack(x, RESULT), rng._is_unused)


def as_numpy(stack: Stack) -> Floats:
    """A few data sets as (B, N, p) in float64."""
    with np.errstate(all="ignore"):
        return stack.part().points(NumPyBackend())


def _agree(found: Floats, expected: Floats) -> bool:
    """Whether two stacks differ by no more than float32's rounding explains."""
    if found.shape != expected.shape:
        return False
    with np.errstate(all="ignore"):
        centre = np.median(expected, axis=1, keepdims=True)
        spread = np.abs(expected - centre)
        typical = np.median(spread, axis=1, keepdims=True) + np.median(spread)
        allowed = STRAY * (spread + typical) + 1e-6 * np.abs(expected)
        allowed += (np.abs(expected) > 100) & (expected % 1 == 0)  # a large count may move by 1
        differs = ~(np.abs(found - expected) <= allowed) & (found != expected)
    differs &= ~(np.isnan(found) & np.isnan(expected))
    return bool(np.count_nonzero(differs) <= 2 + STRAY * differs.size)


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"[:200]
