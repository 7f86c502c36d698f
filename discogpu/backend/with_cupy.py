"""CuPy."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from types import EllipsisType
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as xp
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, UnusableBackendError, apart
from discogpu.backend.sparse_rows import SparseRows
from discogpu.backend.with_numpy import is_sparse
from discogpu.messages import option

_HONEST: dict[int, bool] = {}
_agreement: dict[str, bool] | None = None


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

    def call(*given: Any) -> Any:
        outputs = kernel(*(narrow[type(x)](x) if type(x) in narrow else x for x in given))
        if _agreement is not None:
            plain = step(xp, *given)
            pairs = zip(
                *(v if isinstance(v, tuple) else [v] for v in (outputs, plain)), strict=True
            )
            agrees = all(_close(*map(cupy.asnumpy, pair)) for pair in pairs)
            _agreement[step.__name__] = agrees and _agreement.get(step.__name__, True)
        return outputs

    return call


def _close(fused: Any, plain: Any) -> bool:
    if fused.dtype.kind != "f":
        return np.array_equal(fused, plain)
    digits = np.finfo(fused.dtype).eps ** 0.6
    reach = np.abs(plain[np.isfinite(plain)]).max(initial=0)
    return bool(np.isclose(fused, plain, digits, digits * min(reach, 1e3), equal_nan=True).all())


def _dot(xp: Any, a: Array, b: Array) -> Array:
    return xp.sum(a * b, axis=max(a.ndim, b.ndim) - 1)


def _square_sums(xp: Any, weights: Array, values: Array, offsets: Array) -> Array:
    sums = values + offsets
    return xp.sum(weights * sums * sums, axis=1)


class CuPyBackend(Backend):
    """One CUDA device, through CuPy."""

    on_gpu = True
    has_float64 = has_sparse = True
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
                f"that suits the extra (cuda12 or cuda13), or use {option('backend', 'numpy')}."
            ) from error
        super().__init__("cupy", xp, device)

    def active(self) -> AbstractContextManager[object]:
        # Array creation ignores `device=`; only the current device counts.
        return cupy.cuda.Device(self.device.id)

    selected = active

    def finish_queue(self) -> None:
        with self.active():
            if (stream := cupy.cuda.get_current_stream()).ptr:
                stream.synchronize()

    def holds(self, x: Array) -> bool:
        return super().holds(x.data if isinstance(x, SparseRows) else x)

    def adopt(self, x: Array) -> Array:
        if not is_sparse(x, "cupyx"):
            return x
        with self.active():
            rows = SparseRows(
                self, x if x.format in ("csr", "csc", "coo") else x.tocsr(), xp.asarray
            )
            return SparseRows(self, x.tocoo().tocsr(), xp.asarray) if rows.repeats else rows

    def receive(self, x: Any) -> Array:
        if not is_sparse(x):
            return super().receive(x)
        return SparseRows(self, x if x.has_canonical_format else x.tocoo().tocsr(), super().receive)

    def dense(self, x: Array) -> Array:
        return x[:, :] if isinstance(x, SparseRows) else x

    def take_rows(self, x: Array, rows: Array, columns: slice | EllipsisType = ...) -> Array:
        return (
            x[rows, columns] if isinstance(x, SparseRows) else super().take_rows(x, rows, columns)
        )

    def to_host(self, x: Array) -> NDArray[Any]:
        return cupy.asnumpy(x)

    def fused(self, step: Callable[..., Any]) -> Callable[..., Any]:
        return _fused(step)

    @contextmanager
    def checking_fused(self) -> Iterator[dict[str, bool]]:
        global _agreement
        _agreement = {}
        try:
            yield _agreement
        finally:
            _agreement = None

    def dot(self, a: Array, b: Array) -> Array:
        return _fused(_dot)(a, b)

    def city_blocks(self, a: Array, b: Array, room: int) -> Array:
        return _fused(apart)(a[..., None, :], b[..., None, :, :])

    def square_sums(self, weights: Array, values: Array, offsets: Array) -> Array:
        return _fused(_square_sums)(weights[:, :, None], values, offsets)

    def devices(self) -> list[tuple[Any, str]]:
        runtime = cupy.cuda.runtime
        cuda = f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        return [
            (i, f"cuda:{i} ({runtime.getDeviceProperties(i)['name'].decode()}, {cuda})")
            for i in range(runtime.getDeviceCount())
        ]

    def free_memory(self) -> int:
        with self.active():
            free, total = self.device.mem_info
            pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
            if not isinstance(pool, cupy.cuda.MemoryPool):
                # Another allocator, such as RMM's, may hold the card and does not say what it has
                # free. If this guess is too high, the work is retried in smaller pieces.
                return max(free, total // 2)
            free += pool.free_bytes()
            limit = pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    def release_memory(self) -> None:
        with self.active():
            cupy.get_default_memory_pool().free_all_blocks()

    def float32_is_honest(self) -> bool:
        if self.device.id not in _HONEST:  # the probe takes several launches and a wait
            _HONEST[self.device.id] = super().float32_is_honest()
        return os.environ.get("CUPY_TF32", "0") == "0" and _HONEST[self.device.id]
