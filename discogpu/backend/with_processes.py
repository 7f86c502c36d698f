"""A pool of processes: handing one call's data to all of them in one file, which each maps."""

from __future__ import annotations

import mmap
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

WORTH_A_FILE = 2**20
"""With fewer bytes than this, the pool's own pipe costs no more than a file."""
ALIGNMENT = 64
"""Each array in the file begins on a cache line."""


@contextmanager
def kept_in_a_file(work: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """A light stand-in for `work`, or itself if NumPy holds little of it or there is no disk.

    The pool would send a copy of its arrays with each task. Those of a file are in memory once.
    `work` must not hold a user's objects, which may need the pool's own way of pickling.
    """
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(work, protocol=5, buffer_callback=arrays.append)
    parts = [memoryview(rest), *(array.raw() for array in arrays)]
    with ExitStack() as stack:
        if sum(map(len, parts[1:])) >= max(WORTH_A_FILE, len(rest)):
            with suppress(OSError):
                folder = TemporaryDirectory(prefix="discogpu-", ignore_cleanup_errors=True)
                path = Path(stack.enter_context(folder), "work")
                work = partial(_call, path, _write(path, parts))
        yield work


def _write(path: Path, parts: list[memoryview]) -> list[slice]:
    """Write the parts, and return where each one stands."""
    places = []
    with path.open("wb") as file:
        for part in parts:
            file.write(bytes(-file.tell() % ALIGNMENT))
            places.append(slice(file.tell(), file.tell() + len(part)))
            file.write(part)
    return places


def _call(path: Path, places: list[slice], item: Any) -> Any:
    with path.open("rb") as file:  # what a task writes to an array stays its own
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    rest, *arrays = (content[place] for place in places)
    return pickle.loads(rest, buffers=arrays)(item)
