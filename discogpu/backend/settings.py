"""How and where to compute: `options`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

from discogpu.hints import BackendName, Precision

BACKENDS: tuple[str, ...] = get_args(BackendName)
PRECISIONS: tuple[str, ...] = get_args(Precision)


@dataclass(frozen=True)
class Settings:
    """The values of `options` for one call."""

    backend: str | None = None
    device: Any = None
    memory: int | None = None
    precision: str = "auto"
    progress: bool | None = None
    executor: Any = None
    kernels: bool | str = "auto"
    sharing_host: int = 1
    """How many jobs like this one may run at once on its host, and so share its memory."""
    sharing_gpu: int = 1
    tile_workers: Settings | None = None
    """In an analysis whose passes over the distances are shared, the settings of its executor."""

    @property
    def names_several_devices(self) -> bool:
        return isinstance(self.device, tuple) or (
            isinstance(self.device, str) and self.device == "all"
        )

    @property
    def is_spread(self) -> bool:
        return self.executor is not None or self.names_several_devices


WORKERS_OWN = object()
"""Stands for a task's device, where that is the device of the thread which runs it."""


_DEFAULTS = Settings()
_settings = ContextVar("discogpu.options", default=_DEFAULTS)
_KEEP: Any = ...
"""The default of an option, which keeps the value of the enclosing block."""


def current(backend: str | None = None) -> Settings:
    """The settings for a call that was given ``backend=backend``."""
    settings = _settings.get()
    if backend is not None:
        return replace(settings, backend=_backend_name(backend, "backend"))
    if settings.backend is None and (name := os.environ.get("DISCOGPU_BACKEND")):
        return replace(settings, backend=_backend_name(name, "DISCOGPU_BACKEND"))
    return settings


@contextmanager
def options(
    *,
    backend: BackendName | None = _KEEP,
    device: Any = _KEEP,
    memory: int | str | None = _KEEP,
    precision: Precision = _KEEP,
    progress: bool | None = _KEEP,
    executor: Any = _KEEP,
    kernels: bool | Literal["auto"] = _KEEP,
) -> Iterator[None]:
    """Say how and where to compute, for one ``with`` block in one thread.

    No option changes a p-value. Blocks nest, and an option that is left out keeps its value.

    Parameters
    ----------
    backend : {"numpy", "cupy", "torch", "jax", "auto"}, optional
        The array library. It yields to a function's own ``backend=`` and overrides the variable
        ``DISCOGPU_BACKEND``. With none of the three, work runs where the data lives.
        ``"auto"`` is a working GPU if there is one, and NumPy otherwise.
    device : optional
        A device of that library: its number, a name such as ``"cuda:1"``, or the library's object.
        ``"all"``, or a list, spreads the work over those GPUs.
    memory : int or str, optional
        The most working memory to use, in bytes or as in ``"256 MiB"``. The input and the result
        are not counted. The default is half of what is free on the device.
    precision : {"auto", "mixed", "float64"}
        ``"mixed"`` sums the replicates in float32, and settles near-ties in float64. ``"auto"``
        does so wherever that is faster. In large analyses it also makes the distances in float32,
        if F then keeps six digits. ``"float64"`` does neither.
    progress : bool, optional
        Whether long runs show a bar. By default they do in a terminal or a notebook.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Spread the work over its workers. In a large analysis, each makes a share of the distances.
    kernels : {"auto", True, False}
        Whether NumPy gets the compiled kernels of the extra ``fast``. ``"auto"`` loads them once
        they would have saved more time than that takes, and compiles them likewise.

    Examples
    --------
    >>> import discogpu as dg
    >>> with dg.options(backend="numpy", memory="64 MiB"):
    ...     dg.disco(*dg.datasets.iris(), seed=1).pvalue
    0.001
    """
    changes: dict[str, Any] = {}
    if backend is not _KEEP:
        changes["backend"] = None if backend is None else _backend_name(backend, "backend")
    if device is not _KEEP:
        several = isinstance(device, list | tuple | range)
        changes["device"] = tuple(device) if several else device
        if several and not 0 < len(set(map(str, device))) == len(device):
            raise ValueError(f"device must list at least one device, each once, not {device!r}.")
    if memory is not _KEEP:
        changes["memory"] = None if memory is None else in_bytes(memory)
    if precision is not _KEEP:
        if precision not in PRECISIONS:
            raise ValueError(f"precision must be one of {PRECISIONS}, not {precision!r}.")
        changes["precision"] = precision
    if progress is not _KEEP:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        changes["progress"] = progress
    if executor is not _KEEP:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a Dask Client or a concurrent.futures executor, "
                f"not {type(executor).__name__}."
            )
        changes["executor"] = executor
    if kernels is not _KEEP:
        if not (isinstance(kernels, bool) or kernels == "auto"):
            raise ValueError(f"kernels must be 'auto', True or False, not {kernels!r}.")
        changes["kernels"] = kernels
    with using(replace(_settings.get(), **changes)):
        yield


@contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Make these the options of all calls in one ``with`` block."""
    token = _settings.set(settings)
    try:
        yield
    finally:
        _settings.reset(token)


def _backend_name(name: object, source: str) -> str:
    if not isinstance(name, str) or name.lower() not in BACKENDS:
        raise ValueError(f"{source} must be one of {', '.join(BACKENDS)}, not {name!r}.")
    return name.lower()


def in_bytes(memory: object, name: str = "memory") -> int:
    """The bytes that a number, or a size such as "256 MiB", stands for."""
    size = 0.0
    if isinstance(memory, str):
        if match := re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", memory.strip().lower()):
            number, prefix, binary = match.groups()
            size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        size = float(memory)
    if not 1 <= size < float("inf"):
        raise ValueError(
            f"{name} must be a positive number of bytes or a size like '256 MiB', not {memory!r}."
        )
    return int(size)
