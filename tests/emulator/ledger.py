"""A record of what the emulated devices were asked to do."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass, field


class _Current(threading.local):
    device = 0


current = _Current()
_open = []


@dataclass(frozen=True)
class Event:
    kind: str
    """One of elementwise, gemm32, gemm64, sort, solver, upload and wait."""
    name: str
    device: int
    bytes: int
    work: int
    """Flops, keys or matrices."""


@dataclass
class Ledger:
    events: list = field(default_factory=list)
    peak: int = 0
    """The most that the memory pool grew."""

    def of(self, *kinds):
        return [event for event in self.events if event.kind in kinds]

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
