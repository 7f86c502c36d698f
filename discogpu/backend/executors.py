"""A user's Dask client or `concurrent.futures` executor, which does the scheduling."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from discogpu.backend.threads import Item, Value, in_order, on_one_core


def width(executor: Any) -> int:
    """How many tasks the executor runs at a time."""
    if _is_dask(executor):
        return max(1, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def spread(
    executor: Any,
    work: Callable[[Item], Value],
    items: Iterable[Item],
    receive: Callable[[Value], object],
) -> None:
    """``receive(work(item))`` for each item in order, with `work` on the executor.

    Dask moves `work`, and the data that it holds, to each worker once. Other executors get it
    with each item, so a caller with much data makes one item for each worker.
    """
    shared, submit = _Sealed(work), executor.submit
    if not _is_dask(executor):
        in_order(lambda i: submit(_run, shared, _Sealed(i)), items, receive, 4 * width(executor))
        return
    import dask

    # A task's result is made again when its worker dies. Scattered data would be lost.
    submit = partial(submit, pure=False)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        shared = submit(_Sealed.itself, shared)
        in_order(lambda i: submit(_run, shared, _Sealed(i)), items, receive, 4 * width(executor))


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter") and hasattr(executor, "nthreads")


class _Sealed:
    """Keeps Dask from searching an argument for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def itself(self) -> _Sealed:
        return self


def _run(work: _Sealed, item: _Sealed) -> Any:
    with on_one_core():
        return work.content(item.content)
