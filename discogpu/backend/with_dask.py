"""Dask: keeping one call's work, and the data that it holds, on every worker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from uuid import uuid4

from distributed import WorkerPlugin, get_worker


class _Kept(WorkerPlugin):  # type: ignore[misc]
    """Holds a task's function and data on each worker, so that they are sent only once."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self.work = work


@contextmanager
def kept_on_workers(client: Any, work: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """A light stand-in for `work`, to be called in the client's tasks.

    A plugin reaches each worker once, also one that joins or restarts later. Copies of a task's
    result would be dropped by Dask's memory manager, and sent again.
    """
    name = f"discogpu-{uuid4().hex}"
    client.register_plugin(_Kept(work), name=name)
    try:
        yield partial(_call, name)
    finally:
        with suppress(KeyError, OSError):  # a worker has died meanwhile
            client.unregister_worker_plugin(name)


def _call(name: str, item: Any) -> Any:
    return get_worker().plugins[name].work(item)
