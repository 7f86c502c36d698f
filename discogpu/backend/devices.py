"""Several GPUs of one machine, as an executor with a thread for each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from discogpu.backend.base import Array, Backend
from discogpu.backend.choose import backends_for, workers_backend
from discogpu.backend.settings import Settings


class DevicePool:
    """An executor with one thread for each of several devices."""

    def __init__(self, backends: list[Backend]) -> None:
        self.backends, self._max_workers = backends, len(backends)
        self._threads = [ThreadPoolExecutor(1, "discogpu-device") for _ in backends]
        self._given: list[list[Future[Any]]] = [[] for _ in backends]
        self._turn = 0

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """To the device with the least left to do, and otherwise in turn."""
        self._given = [[task for task in tasks if not task.done()] for tasks in self._given]
        turns = [(self._turn + k) % len(self.backends) for k in range(len(self.backends))]
        k = min(turns, key=lambda k: len(self._given[k]))
        self._turn = k + 1
        self._given[k].append(self._threads[k].submit(_on, self.backends[k], work, arguments))
        return self._given[k][-1]

    def close(self) -> None:
        for thread in self._threads:
            thread.shutdown(cancel_futures=True)


def _on(backend: Backend, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    workers_backend.set(backend)
    with backend.active():
        return work(*arguments)


@contextmanager
def on_all_devices(settings: Settings, data: Array) -> Iterator[Settings]:
    """The settings with the devices as their executor, if they name several."""
    if not settings.names_several_devices or len(backends := backends_for(data, settings)) < 2:
        yield settings
        return
    if settings.executor is not None:
        raise ValueError("Give either an executor or several devices, and not both.")
    pool = DevicePool(backends)
    try:
        yield replace(settings, executor=pool)
    finally:
        pool.close()
