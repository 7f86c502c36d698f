"""Which backend holds an array, and which one does the work."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat as compat
import numpy as np

from discogpu.backend.base import Array, Backend, UnusableBackendError
from discogpu.backend.settings import Settings
from discogpu.backend.with_numpy import NumPyBackend

# name: (the class in with_<name>.py, what to install)
LIBRARIES = {
    "numpy": ("NumPyBackend", "numpy"),
    "cupy": ("CuPyBackend", "one of discogpu's extras cuda12 and cuda13"),
    "torch": ("TorchBackend", "the package torch"),
    "jax": ("JaxBackend", "the package jax"),
}


def named(name: str, device: Any = None) -> Backend:
    """The backend of that name, or an error that says why it cannot be used."""
    class_name, package = LIBRARIES[name]
    try:
        module = import_module(f"discogpu.backend.with_{name}")
    except (ImportError, OSError) as error:
        raise UnusableBackendError(
            f"backend {name!r} cannot be imported ({error}). Install {package}, "
            "or use backend='numpy'."
        ) from error
    return getattr(module, class_name)(device)


def is_device_array(x: object) -> bool:
    """Whether `x` is an array of a supported library other than NumPy."""
    return not isinstance(x, np.ndarray | np.generic) and compat.is_array_api_obj(x)


def home_of(x: Array) -> Backend:
    """The library and device on which `x` lives. Anything but a device array is NumPy's."""
    if not is_device_array(x):
        return NumPyBackend()
    if compat.is_cupy_array(x):
        return named("cupy", x.device)
    if compat.is_torch_array(x):
        return named("torch", x.device)
    if compat.is_jax_array(x):
        return named("jax", min(x.devices(), key=lambda device: device.id))
    xp = compat.array_namespace(x)
    return Backend(xp.__name__, xp, compat.device(x))


def choose(x: Array, settings: Settings) -> Backend:
    """The backend that `settings` name, and otherwise that of `x`."""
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
