"""One chunk of a simulation study. It depends on the seed and its own number, and nothing else."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
from array_api_compat import is_writeable_array

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose, home_of, is_device_array
from discogpu.backend.settings import Settings
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.batch import Wanted
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.progress import SILENT
from discogpu.engine.resampling.arrangements import arrange
from discogpu.engine.resampling.permutations import derived_seed
from discogpu.engine.session import Session, run
from discogpu.hints import Draws
from discogpu.inputs.intake import Intake
from discogpu.inputs.stacks import note_stack_gaps, on_its_device, read_stack, refuse_undefined
from discogpu.messages import PerformanceWarning, warn
from discogpu.oneway.batch import tally_of
from discogpu.oneway.manova import (
    STATISTICS,
    eigenvalues_of_stack,
    f_approximation,
    from_eigenvalues,
    mean_contrasts,
)
from discogpu.oneway.omnibus import joint_test
from discogpu.studies.checkpoint import Chunk
from discogpu.studies.generator import NotOfferedError, Stream

Generator = Callable[[Any, int], Any]
BY_PERMUTATION = ("disco", "omnibus")
DRAWS: tuple[str, ...] = get_args(Draws)
A_DRAW = 5e-8
"""The seconds that NumPy takes for one variate of the stream."""
PATIENCE = 5.0
"""Seconds of drawing on the host before that is worth a word."""


@dataclass(frozen=True)
class Drawn:
    """The data sets of one chunk."""

    number: int
    stack: Stack
    seconds: float
    """The time that drawing took on the host, or 0 if it was done on the device."""
    detour: str | None = None
    """Why the generator could not take a GPU's arrays."""


@dataclass(frozen=True)
class Tested:
    """A finished chunk, and the seconds that its drawing and testing took."""

    chunk: Chunk
    drawing: float
    testing: float
    detour: str | None


@dataclass(frozen=True)
class Study:
    """All that decides a study's p-values. Calling it with a chunk's number runs that chunk."""

    generate: Generator
    codes: Integers
    tests: tuple[str, ...]
    simulations: int
    chunk_size: int
    index: float
    permutations: int
    seed: int
    settings: Settings
    fingerprints: bool
    """Whether a checkpoint needs a fingerprint of each chunk's draws."""
    metric: str
    draws: str

    @property
    def chunks(self) -> int:
        return -(-self.simulations // self.chunk_size)

    def __call__(self, number: int) -> Tested:
        return self.test(self.draw(number))

    def draw(self, number: int) -> Drawn:
        size = min(self.chunk_size, self.simulations - number * self.chunk_size)
        seed, start = derived_seed(self.seed, f"draws {number}"), time.perf_counter()
        if self.draws == "host":
            x, detour = self.generate(np.random.default_rng(seed), size), None
        else:
            x, detour = self._from_the_stream(seed, size)
        slow = self.draws == "host" and not is_device_array(x)
        seconds = time.perf_counter() - start if slow else 0.0
        stack = read_stack(x, "The result of generate")
        if (len(stack.sets), stack.n) != (size, len(self.codes)):
            raise ValueError(
                f"generate(rng, size) must return the shape (size, N, p), here ({size}, "
                f"{len(self.codes)}, p) to match groups, and returned {tuple(stack.array.shape)}."
            )
        return Drawn(number, replace(stack, metric=self.metric), seconds, detour)

    def test(self, drawn: Drawn) -> Tested:
        start, intake = time.perf_counter(), Intake(drawn.stack.n, None)
        stack, settings = on_its_device(drawn.stack, self.settings)
        note_stack_gaps(stack, "The result of generate", intake, settings)
        refuse_undefined(stack, "the result of generate", intake, settings)
        pvalues, q = {}, int(self.codes.max())
        if classical := [name for name in self.tests if name in STATISTICS]:
            contrasts = mean_contrasts(self.codes, stack.p)
            eigenvalues = run(
                lambda s: eigenvalues_of_stack(s, stack, contrasts), stack.array, settings
            )
            for name in classical:
                value = from_eigenvalues(name, eigenvalues)
                pvalues[name] = f_approximation(name, value, stack.p, q, stack.n - q - 1)[2]
        seed = derived_seed(self.seed, f"chunk {drawn.number}")
        arrangements = arrange(self.codes, None, self.permutations, seed)
        if "disco" in self.tests:
            test = OneWayTest(self.codes, self.index, arrangements)
            tally = tally_of(test, stack, settings, SILENT, Wanted(table=False))
            pvalues["disco"] = tally.pvalues(arrangements)
        if "omnibus" in self.tests:
            joint = partial(_joint_pvalues, stack, OneWayTest(self.codes, 1.0, arrangements))
            pvalues["omnibus"] = run(joint, stack.array, settings)
        chunk = Chunk(pvalues, fingerprint(stack) if self.fingerprints else [])
        return Tested(chunk, drawn.seconds, time.perf_counter() - start, drawn.detour)

    def _from_the_stream(self, seed: int, size: int) -> tuple[Any, str | None]:
        """A generator that fails on the backend's arrays gets the same draws as NumPy's.

        That serves one that adds a NumPy array to a GPU's. So does every generator where arrays
        are immutable, as JAX's are: ``part = x[:, :5]; part *= 2`` would silently do nothing.
        """
        backend, detour = choose(None, self.settings), None
        with backend.active():
            mutable = is_writeable_array(backend.zeros(1))
        if mutable and backend.name != "numpy":
            try:
                with backend.active():
                    return self.generate(Stream(backend, seed), size), None
            except (TypeError, ValueError, AttributeError, RuntimeError) as error:
                if isinstance(error, NotOfferedError) or backend.is_out_of_memory(error):
                    raise
                detour = f"{type(error).__name__}: {error}" if backend.on_gpu else None

        def on_the_host(session: Session) -> Any:
            def before(count: int) -> None:
                session.consider_kernels(count * A_DRAW, 0.9 * count * A_DRAW, "draws")

            return self.generate(Stream(session.backend, seed, before), size)

        settings = replace(self.settings, backend="numpy", device=None, memory=None)
        return run(on_the_host, None, settings), detour


def _joint_pvalues(stack: Stack, test: OneWayTest, session: Session) -> Floats:
    jobs = (
        partial(joint_test, response=stack.response(b), test=test) for b in range(len(stack.sets))
    )
    return np.array([session.part(job, 0).pvalues()[0] for job in jobs])


def fingerprint(stack: Stack) -> list[float]:
    """The dimension, and two sums that any change to the draws is likely to move."""
    home = home_of(stack.array)
    xp = home.xp
    with home.active():
        rows = xp.sum(stack.points(home), axis=(0, 2))
        rows = home.to_host(rows).astype(np.float64)
    return [stack.p, float(np.abs(rows).sum()), float(rows @ np.sin(np.arange(1, stack.n + 1)))]


class Advice:
    """Adds up the seconds of drawing and of testing, and warns at most once."""

    def __init__(self) -> None:
        self.drawing = self.testing = 0.0
        self.has_warned = False

    def hear(self, tested: Tested) -> None:
        self.drawing += tested.drawing
        self.testing += tested.testing
        if not self.has_warned and (warning := self._warning(tested.detour)):
            self.has_warned = True
            warn(warning)

    def _warning(self, detour: str | None) -> PerformanceWarning | None:
        if detour:
            return PerformanceWarning(
                f"generate failed on the GPU's arrays ({detour[:200]}), so the same "
                "data is drawn on the host and sent, which is slow. Give NumPy arrays to rng "
                "as parameters, as in rng.normal(loc=shift), and do not add them to its draws."
            )
        if self.drawing > max(PATIENCE, self.testing):
            return PerformanceWarning(
                "This study spends most of its time drawing numbers on one thread of the host. "
                'With draws="device" a GPU makes them, or with the extra `fast` all cores do. '
                "A seed then gives other data from the same distribution."
            )
        return None


_advice = ContextVar[Advice | None]("discogpu.advice", default=None)


@contextmanager
def advising() -> Iterator[Advice]:
    """The advice of the outermost block, so that a sweep's points share one."""
    token = _advice.set(advice := _advice.get() or Advice())
    try:
        yield advice
    finally:
        _advice.reset(token)
