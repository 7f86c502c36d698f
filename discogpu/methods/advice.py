"""What a study, or a whole sweep, says once about the way in which its data was drawn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from discogpu.inputs.warn import warn
from discogpu.methods.study import Tested

PATIENCE = 5.0
"""Seconds of drawing on the host before that is worth a word."""


class Advice:
    def __init__(self) -> None:
        self.drawing = self.testing = 0.0
        self.said = False

    def hear(self, tested: Tested) -> None:
        self.drawing += tested.drawing
        self.testing += tested.testing
        if self.said:
            return
        if tested.detour:
            self.said = bool(
                warn(
                    f"generate failed on the GPU's arrays ({tested.detour[:200]}), so the same "
                    "data is drawn on the host and sent, which is slow. Give NumPy arrays to rng "
                    "as parameters, as in rng.normal(loc=shift), and do not add them to its draws."
                )
            )
        elif self.drawing > max(PATIENCE, self.testing):
            self.said = bool(
                warn(
                    "This study spends most of its time drawing numbers on one thread of the host. "
                    'With draws="device" a GPU makes them, or with the extra `fast` all cores do. '
                    "A seed then gives other data from the same distribution."
                )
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
