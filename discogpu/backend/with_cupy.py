"""CuPy."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import cupy
from array_api_compat import cupy as xp
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, UnusableBackendError

_HONEST: dict[int, bool] = {}


@cache
def _try_a_kernel(device: int) -> None:
    """The import succeeds with no driver or compiler. A kernel does not."""
    with cupy.cuda.Device(device):
        cupy.arange(2)


class _Fusable:
    """The array API, as far as ``cupy.fuse`` can follow it."""

    @staticmethod
    def astype(x: Array, dtype: Any) -> Array:
        return x.astype(dtype)

    def __getattr__(self, name: str) -> Any:
        if name == "frexp":  # only wanted for a logarithm, which a GPU has in hardware
            raise AttributeError(name)
        return getattr(cupy, name)


@cache
def _fused(step: Callable[..., Any]) -> Callable[..., Any]:
    kernel = cupy.fuse(kernel_name=step.__name__)(lambda *given: step(_Fusable(), *given))
    narrow: dict[type, Any] = {int: cupy.int32, float: cupy.float32}
    return lambda *given: kernel(*(narrow[type(x)](x) if type(x) in narrow else x for x in given))


def _dot(xp: Any, a: Array, b: Array) -> Array:
    return xp.sum(a * b, axis=max(a.ndim, b.ndim) - 1)


def _square_sums(xp: Any, weights: Array, values: Array) -> Array:
    return xp.sum(weights * values * values, axis=1)


class CuPyBackend(Backend):
    on_gpu = True
    has_float64 = True
    travelling = (*Backend.travelling, "uint16", "uint32", "float16")

    def __init__(self, device: Any = None) -> None:
        if isinstance(device, str):
            kind, _, number = device.partition(":")
            if kind not in ("cuda", "gpu") or not (number or "0").isdigit():
                raise UnusableBackendError(
                    f"device={device!r} is not a CuPy device. Give its number, or 'cuda:0'."
                )
            device = int(number) if number else None
        try:
            device = device if isinstance(device, cupy.cuda.Device) else cupy.cuda.Device(device)
            with suppress(MemoryError):  # a full device works, and the job will say that it is full
                _try_a_kernel(device.id)
        except Exception as error:
            raise UnusableBackendError(
                f"backend 'cupy': CuPy {cupy.__version__} is installed but cannot use a GPU "
                f"({error}). Check that `nvidia-smi` lists the GPU, install an NVIDIA driver "
                "that suits the extra (cuda12 or cuda13), or use backend='numpy'."
            ) from error
        super().__init__("cupy", xp, device)

    def active(self) -> AbstractContextManager[object]:
        # Array creation ignores `device=`; only the current device counts.
        return cupy.cuda.Device(self.device.id)

    def to_host(self, x: Array) -> NDArray[Any]:
        return cupy.asnumpy(x)

    def fused(self, step: Callable[..., Any]) -> Callable[..., Any]:
        return _fused(step)

    def dot(self, a: Array, b: Array) -> Array:
        return _fused(_dot)(a, b)

    def square_sums(self, weights: Array, values: Array) -> Array:
        return _fused(_square_sums)(weights[:, :, None], values)

    def devices(self) -> list[tuple[Any, str]]:
        runtime = cupy.cuda.runtime
        cuda = f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        return [
            (i, f"cuda:{i} ({runtime.getDeviceProperties(i)['name'].decode()}, {cuda})")
            for i in range(runtime.getDeviceCount())
        ]

    def free_memory(self) -> int:
        with self.active():
            pool = cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    def release_memory(self) -> None:
        with self.active():
            cupy.get_default_memory_pool().free_all_blocks()

    def float32_is_honest(self) -> bool:
        if self.device.id not in _HONEST:  # the probe takes several launches and a wait
            _HONEST[self.device.id] = super().float32_is_honest()
        return os.environ.get("CUPY_TF32", "0") == "0" and _HONEST[self.device.id]
