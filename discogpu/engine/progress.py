"""A progress bar that appears once a run has lasted a few seconds."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

from discogpu.backend.threads import stop_if_cancelled
from discogpu.engine.kernels.gate import on_compiling

DELAY = 2.0
"""Seconds before the bar appears."""


@dataclass(frozen=True)
class Meter:
    """A share of a run, from which finished fractions are reported. The default is silent."""

    report: Callable[[float], None] | None = None
    share: float = 1.0

    def part(self, fraction: float) -> Meter:
        return Meter(self.report, self.share * fraction)

    def with_share(self, share: float) -> Meter:
        """The meter of several parts together, whose shares add up to that."""
        return Meter(self.report, share)

    def undoable(self) -> tuple[Meter, Callable[[], None]]:
        """The same meter, and a function that takes back all that it has reported."""
        fractions: list[float] = []
        if (report := self.report) is None:
            return self, fractions.clear

        def noting(fraction: float) -> None:
            if fraction:
                fractions.append(fraction)
            report(fraction)

        return Meter(noting, self.share), lambda: report(-sum(fractions))

    def advance(self, fraction: float = 1.0) -> None:
        stop_if_cancelled()
        if self.report is not None:
            self.report(self.share * fraction)


SILENT = Meter(share=0.0)
"""The meter of work that no bar shows."""


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Meter]:
    """A meter for a whole run. With None, it shows only in a terminal or a notebook."""
    if not (_is_watched() if wanted is None else wanted):
        yield SILENT
        return
    start, lock, done = time.monotonic(), threading.Lock(), 0.0
    bar: Any = None

    def report(fraction: float, doing: str = "") -> None:
        nonlocal bar, done
        with lock:
            done = max(0.0, min(1.0, done + fraction))
            if bar is None and (doing or time.monotonic() - start >= DELAY):
                from tqdm.auto import tqdm

                layout = "discogpu {percentage:3.0f}%|{bar}| {remaining} left{postfix}"
                bar = tqdm(total=1.0, initial=done, leave=False, bar_format=layout)
            if bar is not None:
                bar.set_postfix_str(doing, refresh=bool(doing))
                bar.update(done - bar.n)

    compiled = count(1)
    token = on_compiling.set(
        lambda: report(0, f"compiling kernel {next(compiled)}, only this once")
    )
    try:
        yield Meter(report)
    finally:
        on_compiling.reset(token)
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
