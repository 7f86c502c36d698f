"""All cores for NumPy, whose sorts, gathers and elementwise operations use only one.

While our threads run, BLAS gives up the cores that they take.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_stop: ContextVar[threading.Event | None] = ContextVar("discogpu.worker", default=None)
_pools: ContextVar[dict[int, ThreadPoolExecutor]] = ContextVar("discogpu.pools")


class _Blas:
    """BLAS's thread count belongs to the process: the first user lowers it, the last restores."""

    lock = threading.Lock()
    users = 0
    cores = 1
    limit: Any = None


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    """The threads to use: as many as BLAS may, so ``OMP_NUM_THREADS`` holds for us too."""
    if _stop.get() is not None:
        return 1
    with _Blas.lock:
        return _Blas.cores if _Blas.users else _blas_threads()


def _blas_threads() -> int:
    allowed = [library.num_threads for library in _libraries().lib_controllers]
    return min(allowed, default=os.cpu_count() or 1)


@contextmanager
def _sharing_cores(workers: int) -> Iterator[None]:
    with _Blas.lock:
        if not _Blas.users:
            _Blas.cores = _blas_threads()
            _Blas.limit = _libraries().limit(limits=max(1, _Blas.cores // workers))
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limit.restore_original_limits()


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep to this thread, as a task must when an executor runs one on each core."""
    token = _stop.set(threading.Event())
    try:
        with _sharing_cores(os.cpu_count() or 1):
            yield
    finally:
        _stop.reset(token)


def stop_if_cancelled() -> None:
    """End a worker's task if the call that it serves has failed or was interrupted."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise CancelledError


def each(
    work: Callable[[Item], Value],
    items: Iterable[Item],
    receive: Callable[[Value], object],
    workers: int,
    ahead: int | None = None,
) -> None:
    """``receive(work(item))`` for each item in order, with only `work` on other threads.

    A single worker is this thread, unless items are to be made `ahead` of it.
    """
    if (workers <= 1 and not ahead) or _stop.get() is not None:
        for item in items:
            receive(work(item))
        return
    stop = threading.Event()
    context = copy_context()
    context.run(_stop.set, stop)
    started: list[Future[Value]] = []

    def submit(item: Item) -> Future[Value]:
        started[:] = [future for future in started if not future.done()]
        started.append(pool.submit(context.copy().run, work, item))
        return started[-1]

    with _sharing_cores(workers), keeping_threads():
        pools = _pools.get()
        pool = pools.get(workers) or pools.setdefault(
            workers, ThreadPoolExecutor(workers, "discogpu")
        )
        try:
            in_order(submit, items, receive, lambda: ahead or 2 * workers)
        finally:
            stop.set()
            wait([future for future in started if not future.cancel()])


@contextmanager
def keeping_threads() -> Iterator[None]:
    """Let the calls of `each` in this block share their threads, which are slow to start."""
    if _pools.get(None) is not None:
        yield
        return
    pools: dict[int, ThreadPoolExecutor] = {}
    token = _pools.set(pools)
    try:
        yield
    finally:
        _pools.reset(token)
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)


def in_order(
    submit: Callable[[Item], Future[Value]],
    items: Iterable[Item],
    receive: Callable[[Value], object],
    ahead: Callable[[], int],
) -> None:
    """Receive the results in order, with at most ``ahead()`` of them pending at a time."""
    pending: deque[Future[Value]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            while pending and (len(pending) >= ahead() or pending[0].done()):
                receive(pending[0].result())
                pending.popleft()
        while pending:
            receive(pending[0].result())
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
