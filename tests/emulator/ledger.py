"""A record of what the emulated devices were asked to do."""

import threading
import time
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps


class _Current(threading.local):
    device = 0


current = _Current()
_open = []


@dataclass(frozen=True)
class Event:
    kind: str
    """One of elementwise, gemm32, gemm64, sort, solver, upload, wait and order (of streams)."""
    name: str
    device: int
    bytes: int
    work: int
    """Flops, keys or matrices, or the terms of an elementwise kernel that no array holds."""


@dataclass
class Ledger:
    events: list = field(default_factory=list)
    peak: int = 0
    """The most that the memory pool grew."""

    def of(self, *kinds):
        return [event for event in self.events if event.kind in kinds]

    def on(self, device):
        return Ledger([event for event in self.events if event.device == device])

    def count(self, *kinds):
        return len(self.of(*kinds))

    def bytes(self, kind):
        return sum(event.bytes for event in self.of(kind))

    def work(self, kind):
        return sum(event.work for event in self.of(kind))

    @property
    def launches(self):
        return self.count("elementwise", "gemm32", "gemm64", "sort", "solver")


def note(kind, name, size=0, work=0):
    for ledger in _open:
        ledger.events.append(Event(kind, name, current.device, size, work))


class Tape:
    """What came down from the device in one run, so that the next can do without the device."""

    downloads = None
    playing = False


def as_the_device(function):
    """For the device's own work, which is skipped while a tape plays."""
    return wraps(function)(
        lambda *given, **more: None if Tape.playing else function(*given, **more)
    )


def rehearsed(work):
    """The ledger of `work` and the host's CPU time for it. Its waits must come in a fixed order.

    It is run once in full, and once with a device that does nothing but repeat those answers.
    """
    Tape.downloads = deque()
    try:
        with recording() as ledger:
            work()
        Tape.playing, start = True, time.process_time()
        work()
        assert not Tape.downloads
        return ledger, time.process_time() - start
    finally:
        Tape.downloads, Tape.playing = None, False


@contextmanager
def recording():
    """A ledger of one ``with`` block. Its peak is that of this thread's device."""
    import cupy

    ledger, pool = Ledger(), cupy.get_default_memory_pool()
    before = pool.used_bytes()

    class Watch(cupy.cuda.MemoryHook):
        name = "peak"

        def malloc_postprocess(self, **_):
            ledger.peak = max(ledger.peak, pool.used_bytes() - before)

    _open.append(ledger)
    try:
        with Watch():
            yield ledger
    finally:
        _open.pop()
