"""Which backend holds an array, and which one does the work."""

from __future__ import annotations

from contextlib import suppress
from contextvars import ContextVar
from copy import copy
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat as compat
import numpy as np

from discogpu.backend.base import Array, Backend, UnusableBackendError
from discogpu.backend.on_disk import is_on_disk
from discogpu.backend.settings import WORKERS_OWN, Settings
from discogpu.backend.sparse_rows import SparseRows
from discogpu.backend.with_numpy import NumPyBackend, is_sparse
from discogpu.messages import option

# name: (the class in with_<name>.py, what to install)
LIBRARIES = {
    "numpy": ("NumPyBackend", "numpy"),
    "cupy": ("CuPyBackend", "one of discogpu's extras cuda12 and cuda13"),
    "torch": ("TorchBackend", "the package torch"),
    "jax": ("JaxBackend", "the package jax"),
}


workers_backend = ContextVar[Backend]("discogpu.device")
"""The backend of the device that this thread of a `DevicePool` works on."""


def named(name: str, device: Any = None) -> Backend:
    """The backend of that name, or an error that says why it cannot be used."""
    class_name, package = LIBRARIES[name]
    try:
        module = import_module(f"discogpu.backend.with_{name}")
    except (ImportError, OSError) as error:
        raise UnusableBackendError(
            f"backend {name!r} cannot be imported ({error}). Install {package}, "
            f"or use {option('backend', 'numpy')}."
        ) from error
    return getattr(module, class_name)(device)


def is_device_array(x: object) -> bool:
    """Whether `x` is an array of a supported library other than NumPy."""
    if isinstance(x, np.ndarray | np.generic) or is_on_disk(x):
        return False
    if type(x).__module__.partition(".")[0] == "mlx":
        return False  # it lacks much of the standard, and NumPy reads its memory
    return compat.is_array_api_obj(x) or isinstance(x, SparseRows) or is_sparse(x, "cupyx")


def home_of(x: Array) -> Backend:
    """The library and device on which `x` lives. Anything but a device array is NumPy's."""
    if not is_device_array(x):
        return NumPyBackend()
    if compat.is_cupy_array(x):
        return named("cupy", x.device)
    if isinstance(x, SparseRows) or is_sparse(x, "cupyx"):
        return named("cupy", x.data.device)
    if compat.is_torch_array(x):
        return named("torch", x.device)
    if compat.is_jax_array(x):
        from discogpu.backend.with_jax import device_of

        return named("jax", device_of(x))
    xp = compat.array_namespace(x)
    return Backend(xp.__name__, xp, compat.device(x))


def choose(x: Array, settings: Settings) -> Backend:
    """The backend that `settings` name, and otherwise that of `x`."""
    if settings.names_several_devices:
        backends = backends_for(x, settings)
        return next((backend for backend in backends if backend.holds(x)), backends[0])
    if settings.device is WORKERS_OWN:
        return copy(workers_backend.get())
    home, name = home_of(x), settings.backend
    if name == "auto":
        name = home.name if home.on_gpu else _first_with_gpu()
    if name is not None and name != home.name:
        return named(name, settings.device)
    if settings.device is None:
        return home
    if home.name in LIBRARIES:
        return named(home.name, settings.device)
    return Backend(home.name, home.xp, settings.device)


def backends_for(x: Array, settings: Settings) -> list[Backend]:
    """One for each of several devices. With no backend named, they are a GPU library's."""
    name = choose(x, replace(settings, backend=settings.backend or "auto", device=None)).name
    if not isinstance(settings.device, str):
        return [named(name, device) for device in settings.device]
    every = (named(name, device) for device, _ in named(name).devices())
    return [backend for backend in every if backend.on_gpu] or [
        choose(x, replace(settings, device=None))
    ]


def send(x: Array, home: Backend, target: Backend) -> Array:
    """`x`, which `home` holds, as a dense array on the target's device.

    It travels in its own dtype, which is often far narrower than float64.
    """
    if target.holds(x):
        return target.dense(x)
    with home.active():
        x = home.to_host(home.dense(x))
    with target.active():
        return target.receive(x)


def settle(x: Array, home: Backend, target: Backend) -> Array:
    """`send`, for an array that is to stay. A sparse one stays sparse where the target can."""
    if is_sparse(x) and target.has_sparse:
        with target.active():
            return target.receive(x)
    return send(x, home, target)


def move(x: Array, home: Backend, target: Backend) -> Array:
    """`send`, and then as floats."""
    x = send(x, home, target)
    with target.active():
        return target.floats(x)


@cache
def _first_with_gpu() -> str:
    for name in ("cupy", "torch", "jax"):
        with suppress(UnusableBackendError):
            if named(name).on_gpu:
                return name
    return "numpy"
