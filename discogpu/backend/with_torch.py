"""PyTorch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from array_api_compat import torch as xp
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, UnusableBackendError
from discogpu.messages import option


class _OnDevice:
    """The array API for PyTorch, with new arrays on one device and not on the CPU."""

    CREATING = ("arange", "asarray", "empty", "eye", "full", "linspace", "ones", "zeros")

    def __init__(self, device: Any) -> None:
        self._device = device

    def __getattr__(self, name: str) -> Any:
        found = getattr(xp, name)
        return partial(found, device=self._device) if name in self.CREATING else found


class TorchBackend(Backend):
    """One device of PyTorch."""

    picks_by_mask = True

    def __init__(self, device: Any = None) -> None:
        if device is None:
            device = "cuda" if torch.cuda.is_available() else "cpu"
        try:
            device = torch.empty(0, device=device).device
        except Exception as error:
            raise UnusableBackendError(
                f"backend 'torch' cannot use device={device!r} ({error}). Install a PyTorch "
                f"build and a driver for that device, or use {option('device', 'cpu')}."
            ) from error
        super().__init__("torch", xp, device)
        self.on_gpu = device.type != "cpu"
        self.has_float64 = device.type != "mps"

    @contextmanager
    def active(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            if torch.amp.is_autocast_available(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

    def finish_queue(self) -> None:
        if self.device.type == "cuda":
            stream = torch.cuda.current_stream(self.device)
            if stream != torch.cuda.default_stream(self.device):
                stream.synchronize()

    @property
    def namespace_for_users(self) -> Any:
        return _OnDevice(self.device) if self.on_gpu else xp

    def adopt(self, x: Array) -> Array:
        x = x.detach()
        if x.dtype in (torch.uint16, torch.uint32, torch.uint64):  # few kernels exist for these
            x = x.to(self.real)
        return x if x.layout == torch.strided else x.to_dense()

    def to_host(self, x: Array) -> NDArray[Any]:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def devices(self) -> list[tuple[Any, str]]:
        gpus = range(torch.cuda.device_count())
        return [
            ("cpu", "cpu"),
            *((f"cuda:{i}", f"cuda:{i} ({torch.cuda.get_device_name(i)})") for i in gpus),
            *([("mps", "mps")] if torch.backends.mps.is_available() else []),
        ]

    def free_memory(self) -> int:
        if self.device.type != "cuda":
            return super().free_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    def is_out_of_memory(self, error: Exception) -> bool:
        # The CPU and MPS allocators raise a bare RuntimeError.
        return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
            isinstance(error, RuntimeError)
            and any(text in str(error) for text in ("out of memory", "can't allocate memory"))
        )

    def release_memory(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.empty_cache()

    def float32_is_honest(self) -> bool:
        # The setting belongs to the whole process, so it is read and never changed.
        library = torch.backends.cuda if self.device.type == "cuda" else torch.backends.mkldnn
        setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
        setting = setting or torch.get_float32_matmul_precision()
        reduced = setting not in ("none", "ieee", "highest")
        return not (reduced and self.has_float64) and super().float32_is_honest()
