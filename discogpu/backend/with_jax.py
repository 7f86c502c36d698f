"""JAX."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, UnusableBackendError
from discogpu.messages import option


def device_of(x: Array) -> Any:
    if isinstance(x, jax.core.Tracer):
        raise TypeError(
            "discogpu needs an array's values, which jax.jit, jax.grad and jax.vmap hide. Call it "
            "outside them, on the arrays that they return. For many data sets, use disco_batch."
        )
    return min(x.devices(), key=lambda device: device.id)


class JaxBackend(Backend):
    """One device of JAX."""

    compiles_shapes = True

    def __init__(self, device: Any = None) -> None:
        try:
            if isinstance(device, str):
                platform, _, number = device.partition(":")
                device = jax.devices(platform)[int(number or 0)]
            elif device is None or isinstance(device, int):
                device = jax.devices()[device or 0]
        except (RuntimeError, IndexError, ValueError) as error:
            raise UnusableBackendError(
                f"backend 'jax' cannot use device={device!r} ({error}). Install the JAX plugin "
                f"and a driver for that device, or use {option('device', 'cpu')}."
            ) from error
        super().__init__("jax", jax.numpy, device)
        self.on_gpu = device.platform != "cpu"
        self.has_float64 = device.platform in ("cpu", "gpu")

    @contextmanager
    def active(self) -> Iterator[None]:
        with (
            jax.core.eval_context(),  # under jax.jit, even constants would be traced
            jax.enable_x64(True),
            jax.default_matmul_precision("highest"),
            jax.default_device(self.device),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),
        ):
            yield

    def holds(self, x: Array) -> bool:
        return isinstance(x, jax.Array) and x.devices() == {self.device}

    def adopt(self, x: Array) -> Array:
        return x if self.holds(x) else jax.device_put(x, self.device)

    def hand_over(self, x: Array) -> Array:
        return x if jax.config.jax_enable_x64 else x.astype(jax.numpy.float32)

    def to_host(self, x: Array) -> NDArray[Any]:
        return np.asarray(x, dtype=np.float32 if x.dtype == jax.numpy.bfloat16 else None)

    def from_bands(self, shape: tuple[int, int], bands: Iterable[tuple[slice, Array]]) -> Array:
        return self.xp.concat([band for _, band in bands], axis=1)

    def devices(self) -> list[tuple[Any, str]]:
        return [(d, f"{d.platform}:{d.id} ({d.device_kind})") for d in jax.devices()]

    def free_memory(self) -> int:
        stats = self.device.memory_stats() or {}
        if "bytes_limit" not in stats:
            return super().free_memory()
        return stats["bytes_limit"] - stats["bytes_in_use"]

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
