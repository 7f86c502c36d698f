"""What can be wrong with a study, or slow, though each of its chunks has run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats
from discogpu.messages import (
    DiscoWarning,
    InputWarning,
    PerformanceWarning,
    ValidityWarning,
    warn,
)
from discogpu.studies.checkpoint import Chunk

PATIENCE = 5.0
"""Seconds of drawing on the host before that is worth a word."""
STEPS_A_DEVIATION = 100
"""With fewer values of float32 than this in a standard deviation, a small shift is rounded away."""


@dataclass(frozen=True)
class Tested:
    """A finished chunk, the seconds that its drawing and testing took, and what was seen of it."""

    chunk: Chunk
    drawing: float
    testing: float
    detour: str | None
    coarse: float | None = None
    """What `coarse_value` found."""
    sums: Floats | None = None
    """If the generator ignored `rng`, a sum over each data set."""
    tests_on_the_host: tuple[str, ...] = ()


def coarse_value(x: Floats) -> float | None:
    """The size of a column of (B, N, p) draws whose spread float32 has rounded, if there is one.

    Such a column has few steps of float32 in its spread. Or it has lost its noise altogether, and
    is the same in all data sets. That may be meant, unless its values are huge.
    """
    with np.errstate(all="ignore"):
        size, spread = np.median(np.abs(x), axis=(0, 1)), x.std(axis=1).mean(axis=0)
        is_float32 = np.all(x == x.astype(np.float32), axis=(0, 1))
        has_few_steps = STEPS_A_DEVIATION * np.spacing(size.astype(np.float32)) > spread
    varies = np.any(x != x[:, :1], axis=(0, 1))
    has_no_noise = np.all(x == x[:1], axis=(0, 1)) if len(x) > 1 else ~varies
    coarse = size[(is_float32 & has_few_steps & varies) | (has_no_noise & (size > 1e5))]
    return float(coarse.max()) if coarse.size else None


def other_data_on(library: str) -> InputWarning:
    return InputWarning(
        f"From the same draws, generate makes other data on {library}'s arrays than on NumPy's. "
        "Methods such as repeat, sort and var mean other things there. So the data is drawn on "
        "the host and sent, which is slower. Use the functions of rng.xp, which follow one "
        "standard, and take all randomness from rng."
    )


class Repeats:
    """Refuses a generator that ignores `rng`, if the first two chunks that it makes are equal."""

    def __init__(self) -> None:
        self._heard: list[Floats | None] = []

    def hear(self, tested: Tested) -> None:
        if len(self._heard) == 2:
            return
        self._heard.append(tested.sums)
        if len(self._heard) == 2:
            first, second = self._heard
            if first is not None and second is not None and np.all(first[: len(second)] == second):
                raise ValueError(
                    "generate gives the same data sets in every chunk, so the standard error would "
                    "be false. It must take its randomness from rng, not from a seed of its own."
                )


class Advice:
    """Adds up the seconds of drawing and of testing, and warns once of each cause."""

    def __init__(self) -> None:
        self.drawing = self.testing = 0.0
        self._given: set[tuple[str, ...]] = set()

    def hear(self, tested: Tested) -> None:
        self.drawing += tested.drawing
        self.testing += tested.testing
        for warning in self._warnings(tested):
            self.give(warning)

    def give(self, warning: DiscoWarning) -> None:
        """A cause is known by its first two words, since figures follow them."""
        if (cause := tuple(str(warning).split()[:2])) not in self._given:
            self._given.add(cause)
            warn(warning)

    def _warnings(self, tested: Tested) -> Iterator[DiscoWarning]:
        if tested.coarse is not None:
            yield ValidityWarning(
                f"generate gives values near {tested.coarse:.3g} that vary so little that float32, "
                "in which device draws come, has rounded much of it away. The power may be far too "
                'low. Give the offset to rng, as in rng.normal(loc=offset), or use draws="host".'
            )
        if tested.detour:
            yield PerformanceWarning(
                f"generate failed on the GPU's arrays ({tested.detour}), so the same data is drawn "
                "on the host and sent, which is slow. Pass its NumPy arrays through rng.asarray, "
                "or give them to rng as parameters, as in rng.normal(loc=shift)."
            )
        if tested.tests_on_the_host:
            yield PerformanceWarning(
                f"The test {tested.tests_on_the_host[0]!r} cannot read a GPU's arrays, so each "
                "chunk is copied to the host for it. To keep the data on the GPU, write the test "
                "with array_api_compat.array_namespace(x)."
            )
        if self.drawing > max(PATIENCE, self.testing) and not tested.detour:
            yield PerformanceWarning(
                "This study spends most of its time drawing numbers on one thread of the host. "
                'With draws="device" a GPU makes them, or with the extra `fast` all cores do. '
                "A seed then gives other data from the same distribution."
            )


_advice = ContextVar[Advice | None]("discogpu.advice", default=None)


@contextmanager
def advising() -> Iterator[Advice]:
    """The advice of the outermost block, so that a sweep's points share one."""
    token = _advice.set(advice := _advice.get() or Advice())
    try:
        yield advice
    finally:
        _advice.reset(token)
