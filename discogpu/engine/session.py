"""One computation's backend, memory budget, threads and progress."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Protocol, TypeVar

from discogpu.backend import threads
from discogpu.backend.base import Array, Backend, UnusableBackendError
from discogpu.backend.choose import choose
from discogpu.backend.executors import on_all_devices
from discogpu.backend.settings import Settings
from discogpu.backend.tuning import Rates
from discogpu.engine.kernels import gate, record
from discogpu.engine.progress import SILENT, Meter, progress_bar
from discogpu.engine.sizes import pieces
from discogpu.messages import either, option

if TYPE_CHECKING:
    from discogpu.engine.kernels.primitives import Kernels

Item = TypeVar("Item")
Value = TypeVar("Value")
Data = TypeVar("Data", bound="HasArray")

SMALLEST_BUDGET = 2**16
"""Below these bytes, Python's own objects would break the budget."""
WORTH_THREADS = 0.004
"""The seconds of work below which starting threads costs more than they save."""
BYTES_A_THREAD = 2**21
"""With less free memory than this for each thread, its scratch blocks would be too small to pay."""


class HasArray(Protocol):
    """A response, or a stack of them."""

    @property
    def array(self) -> Array: ...


class BudgetError(ValueError):
    """The smallest piece of the work does not fit in the memory budget."""


class DeviceFullError(BudgetError, MemoryError):
    """The budget is too small because the device has so little free."""


def add(total: Array | None, value: Array) -> Array:
    """A running sum of new arrays that starts from None, in place where the library can."""
    if total is None:
        return value
    total += value
    return total


class Session:
    """What a job may use.

    A quarter of the budget is the workers' scratch space, and an eighth holds results on their
    way out. A job claims from the rest: first what it must have, then what makes it faster.
    """

    def __init__(self, backend: Backend, budget: int, settings: Settings, meter: Meter) -> None:
        self.backend, self.xp, self.settings, self.meter = backend, backend.xp, settings, meter
        self.tuning, self.budget = backend.tuning, budget
        self.free = budget * 5 // 8
        self.workers = 1
        self.planned = [0.0, 0.0]
        """The seconds that the job is expected to take without the kernels, and what they save."""
        self.kinds: set[str] = set()
        """The kinds of work that the job has handed to the kernels."""
        self.peak = 0
        """A rough count of the bytes in use, from which a retry starts to shrink."""

    def part(self, job: Callable[[Session], Value], fraction: float) -> Value:
        """Run that fraction of the work as a job of its own, in the memory that is still free."""
        budget = self.free * 8 // 5
        session = Session(self.backend, budget, self.settings, self.meter.part(fraction))
        session.planned, session.kinds = self.planned, self.kinds
        try:
            return job(session)
        finally:
            self.peak = max(self.peak, session.peak)

    def consider_kernels(self, plain: float, saving: float, kind: str) -> None:
        """Take up the kernels if they are wanted, given the planned seconds and what they save.

        Work of one `kind` needs the same kernels, and so finds them cached the second time.
        """
        if self.tuning.compiled is not None and not self.compiled:
            self.planned[0] += plain
            self.planned[1] += max(0.0, saving)
            self.backend.kernels = gate.kernels_for(self.settings.kernels, self.planned[1], kind)
        if self.compiled:
            self.kinds.add(kind)

    def cheapest(
        self, costs: Callable[[bool], dict[Item, float]], kind: Callable[[Item], str]
    ) -> Item:
        """The way that takes the fewest seconds, taking up the kernels if they would pay.

        ``costs(compiled)`` prices each way with the kernels or without them, and neither is empty.
        """
        if self.tuning.compiled is not None and self.settings.kernels:
            way, fast = min(costs(True).items(), key=itemgetter(1))
            slow = fast if self.compiled else min(costs(False).values())
            self.consider_kernels(slow, slow - fast, kind(way))
            if self.compiled:
                return way
        return min(costs(False).items(), key=itemgetter(1))[0]

    @property
    def compiled(self) -> bool:
        """Whether the compiled kernels are in use."""
        return self.backend.kernels is not None

    def version(self, plain: Item, compiled: Item) -> Item:
        """Of two classes with one interface, the one for the array API or that for the kernels."""
        return compiled if self.compiled else plain

    @property
    def kernels(self) -> type[Kernels]:
        """The kernels, for code that runs only where they are in use."""
        return self.backend.kernels

    @property
    def rates(self) -> Rates:
        return self.rates_if(self.compiled)

    def rates_if(self, compiled: bool) -> Rates:
        return (self.tuning.compiled if compiled else None) or self.tuning.rates

    @property
    def may_screen(self) -> bool:
        """Whether float32 is allowed to stand in for float64, and has its full precision."""
        return self.settings.precision != "float64" and self.backend.screens

    def screens(self, worthwhile: bool) -> bool:
        """Whether to compute replicates in float32 first, given whether that would be faster."""
        wanted = worthwhile or self.settings.precision == "mixed"
        return wanted and self.backend.has_float64 and self.may_screen

    def use_cores(self, seconds: float, bytes_each: int = 0) -> None:
        """Use several threads, if the job is long enough and the budget has room for them."""
        if self.tuning.threaded and seconds > WORTH_THREADS:
            room = self.free // (2 * bytes_each + BYTES_A_THREAD)
            self.workers = max(1, min(threads.cores(), room))

    @property
    def largest_block(self) -> int:
        """The most elements in one scratch array."""
        return max(1, self.budget // (4 * self.workers * self.tuning.scratch_arrays * 8))

    @property
    def block(self) -> int:
        """The best number of elements for a scratch array."""
        return min(self.tuning.block, self.largest_block)

    def scratch(self, blocks: int) -> int:
        """The elements of a scratch array of that many blocks, or as many as the budget allows."""
        return min(self.largest_block, blocks * self.block)

    def batches(self, count: int, *shape: int, blocks: int = 1) -> list[slice]:
        """Cut ``range(count)`` so that a temporary of shape (batch, *shape) fits the scratch space.

        A step with a high cost for each call asks for several `blocks`.
        """
        return pieces(count, self.scratch(blocks) // math.prod(shape))

    @property
    def tolerance(self) -> float:
        """Dispersions that differ by less than this share of T count as tied.

        It leaves 11 bits for the rounding of long sums in float64, and 4 in float32.
        """
        return 2.0**-42 if self.backend.has_float64 else 2.0**-20

    def require(self, size: int, what: str = "one tile and one replicate") -> None:
        """Refuse the job unless `size` bytes are free."""
        if size > self.free or self.budget < SMALLEST_BUDGET:
            claimed = self.budget * 5 // 8 - self.free
            need = max(SMALLEST_BUDGET, (claimed + size) * 8 // 5 + 8)
            raise BudgetError(
                f"A memory budget of {self.budget:,} bytes is too small for {what}: at least "
                f"{need:,} bytes are needed. Raise it with "
                f"{either('options(memory=...)', '--memory')}."
            )

    def claim(self, size: int, what: str = "one tile and one replicate") -> None:
        self.require(size, what)
        self.free -= size
        self.peak += size

    @contextmanager
    def claiming(self, size: int, what: str) -> Iterator[None]:
        """Claim `size` bytes for one ``with`` block."""
        self.claim(size, what)
        try:
            yield
        finally:
            self.free += size

    def try_claim(self, size: int, keeping: int = 0) -> bool:
        """Claim `size` bytes if they are at most half of what is free beyond `keeping`."""
        if 2 * size > self.free - keeping:
            return False
        self.claim(size)
        return True

    def how_many(self, bytes_each: int, most: int) -> int:
        """How many short-lived things of that size fit, between 1 and `most`."""
        count = max(1, min(most, self.free // bytes_each))
        self.peak = max(self.peak, self.budget * 5 // 8 - self.free + count * bytes_each)
        return count

    def each(
        self,
        work: Callable[[Item], Value],
        items: Sequence[Item],
        receive: Callable[[Value], object],
    ) -> None:
        threads.each(work, items, receive, min(self.workers, len(items)))

    def map(self, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        if self.workers == 1:
            return [work(item) for item in items]
        values: list[Value] = []
        self.each(work, items, values.append)
        return values

    def sum(self, work: Callable[[Item], Array], items: Sequence[Item]) -> Array:
        """The sum of new arrays ``work(item)``, added in order as they arrive."""
        total = None

        def receive(value: Array) -> None:
            nonlocal total
            total = add(total, value)

        self.each(work, items, receive)
        return total

    def join(self, parts: Sequence[Array], axis: int = 0) -> Array:
        return parts[0] if len(parts) == 1 else self.xp.concat(parts, axis=axis)


def run(
    job: Callable[[Session], Value], data: Array, settings: Settings, meter: Meter = SILENT
) -> Value:
    """Run `job` on the backend for `data`, and again in smaller pieces if memory runs out.

    If Numba cannot compile a kernel, the job starts again on the array API path.
    """
    backend = choose(data, settings)
    sharers = settings.sharing_gpu if backend.on_gpu else settings.sharing_host
    budget = settings.memory or backend.free_memory() // (2 * sharers)
    failure = None
    while failure is None or budget >= SMALLEST_BUDGET:
        session = Session(backend, budget, settings, meter)
        session.consider_kernels(0, 0, "any")
        start = time.perf_counter()
        try:
            with backend.active(), threads.keeping_threads():
                if not (backend.has_float64 or backend.float32_is_honest()):
                    raise UnusableBackendError(
                        f"{backend} has no float64, and its float32 matmul runs at reduced "
                        f"precision. Turn that off, or use {option('backend', 'numpy')}."
                    )
                result = job(session)
            if session.compiled:
                record.note_run(session.kinds)
            elif 0 < session.planned[1] < math.inf:
                gate.note_forgone(time.perf_counter() - start, *session.planned)
            return result
        except BudgetError as error:
            if failure is not None:
                break
            if settings.memory:
                raise
            raise DeviceFullError(f"{backend} has too little free memory. {error}") from None
        except Exception as error:
            if not backend.is_out_of_memory(error):
                if not session.compiled or not gate.failed_to_compile(error):
                    raise
                gate.give_up(settings.kernels, error)
                backend.kernels = None
                continue
            failure = str(error)  # the error itself would keep the failed arrays alive
        backend.release_memory()
        budget = min(budget, max(4 * session.peak, 4 * SMALLEST_BUDGET)) // 2
    raise MemoryError(f"{backend} ran out of memory, even in the smallest pieces: {failure}")


def run_at_home(job: Callable[[Session, Data], Value], x: Data, settings: Settings) -> Value:
    """Run a check where the data `x` lives, whichever backend will do the analysis."""
    here = replace(settings, backend=None, device=None, kernels=False)
    return run(lambda session: job(session, x), x.array, here)


def run_with_progress(job: Callable[[Session], Value], data: Array, settings: Settings) -> Value:
    """Run `job` as `run` does, with a progress bar if it takes long."""
    with progress_bar(settings.progress) as meter:
        return run(job, data, settings, meter)


@contextmanager
def progress_and_devices(settings: Settings, data: Array) -> Iterator[tuple[Meter, Settings]]:
    """A meter for a whole analysis, and the settings with several devices as their executor."""
    with progress_bar(settings.progress) as meter, on_all_devices(settings, data) as spread:
        yield meter, spread
