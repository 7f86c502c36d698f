"""Spreading work: over a user's Dask client or `concurrent.futures` executor, or several GPUs."""

from __future__ import annotations

import os
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from discogpu.backend.base import Array, Backend
from discogpu.backend.choose import backends_for, home_of, workers_backend
from discogpu.backend.settings import WORKERS_OWN, Settings
from discogpu.backend.threads import Item, Value, in_order, on_one_core


def width(executor: Any) -> int:
    """How many tasks the executor runs at a time."""
    if _is_dask(executor):
        return max(1, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def pieces_for(executor: Any) -> int:
    """Into how many tasks to cut work. A cluster gets enough for workers that have yet to join."""
    return max(32, 2 * width(executor)) if _is_dask(executor) else width(executor)


def runs_here(executor: Any) -> bool:
    """Whether its tasks run in this process, and so can report their own progress."""
    return isinstance(executor, DevicePool | ThreadPoolExecutor)


def for_tasks(settings: Settings) -> Settings:
    """The settings of a task, which divides free memory only with those on the same device."""
    executor = settings.executor
    on_host = on_gpu = width(executor)
    if isinstance(executor, DevicePool):
        return replace(settings, executor=None, device=WORKERS_OWN, sharing_host=on_host)
    if _is_dask(executor):
        hosts, gpus, threads = Counter[str](), Counter[tuple[str, str]](), executor.nthreads()
        for worker, place in executor.run(_place, on_error="ignore").items():
            hosts[place[0]] += threads.get(worker, 1)
            gpus[place] += threads.get(worker, 1)
        on_host, on_gpu = (max(counts.values(), default=1) for counts in (hosts, gpus))
    return replace(settings, executor=None, sharing_host=on_host, sharing_gpu=on_gpu)


def _place() -> tuple[str, str]:
    """The host of this worker, and its GPU, which dask-cuda puts first among the visible ones."""
    return platform.node(), os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]


def spread(
    executor: Any,
    work: Callable[[Item], Value],
    items: Iterable[Item],
    receive: Callable[[Value], object],
    holds_users_code: bool = False,
) -> None:
    """``receive(work(item))`` for each item in order, with `work` on the executor.

    Dask moves `work`, and the data that it holds, to each worker once, and a pool of processes
    maps it from one file, unless it `holds_users_code`. Other executors get it with each item, so a
    caller with much data makes one item for each worker.
    """
    width_at = lru_cache(1)(lambda moment: width(executor))

    def ahead() -> int:
        """Workers may join, so their number is read again, at most ten times a second."""
        return 4 * width_at(int(10 * time.monotonic()))

    with _handed_over(executor, work, holds_users_code) as (kept, submit):
        in_order(lambda item: submit(_run, _Sealed(kept), _Sealed(item)), items, receive, ahead)


@contextmanager
def _handed_over(
    executor: Any, work: Any, holds_users_code: bool
) -> Iterator[tuple[Any, Callable[..., Any]]]:
    """What each task is to call in place of `work`, and the function that submits a task."""
    if isinstance(executor, futures.ProcessPoolExecutor) and not holds_users_code:
        from discogpu.backend.with_processes import kept_in_a_file

        with kept_in_a_file(work) as kept:
            yield kept, executor.submit
    elif _is_dask(executor):
        import dask

        from discogpu.backend.with_dask import kept_on_workers

        with (
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}),
            kept_on_workers(executor, work) as kept,
        ):
            yield kept, partial(executor.submit, pure=False)
    else:
        yield work, executor.submit


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter") and hasattr(executor, "nthreads")


class _Sealed:
    """Keeps Dask from searching an argument for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _run(work: _Sealed, item: _Sealed) -> Any:
    with on_one_core():
        return work.content(item.content)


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
    with backend.selected():
        return work(*arguments)


@contextmanager
def on_all_devices(settings: Settings, data: Array) -> Iterator[Settings]:
    """The settings with the devices as their executor, if they name several.

    An executor's threads do not follow the caller's stream, on which the data may still be made.
    """
    if settings.is_spread:
        home_of(data).finish_queue()
    if not settings.names_several_devices or len(backends := backends_for(data, settings)) < 2:
        yield settings
        return
    if settings.executor is not None:
        raise ValueError("Give either an executor or several devices, and not both.")
    for backend in backends:
        backend.finish_queue()
    pool = DevicePool(backends)
    try:
        yield replace(settings, executor=pool)
    finally:
        pool.close()
