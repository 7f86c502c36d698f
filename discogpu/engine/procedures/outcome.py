"""What a permutation test finds, and running one here or spread over an executor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Floats, PerLine
from discogpu.backend.settings import Settings
from discogpu.engine.data.response import Response
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.session import Session, progress_and_devices, run


@dataclass(frozen=True)
class Share:
    """One of `of` equal parts of a test's replicates."""

    number: int = 0
    of: int = 1

    def out_of(self, count: int) -> range:
        return range(count * self.number // self.of, count * (self.number + 1) // self.of)


WHOLE = Share()


@dataclass(frozen=True)
class Outcome:
    """Dispersions of the response times `scale`, where they neither overflow nor vanish.

    It has a *line* for each term of a model, or for each data set of a stack.
    """

    between: Floats
    """S in each line: (lines,)."""
    within: PerLine
    total: PerLine
    scale: PerLine
    null: Sequence[Floats] | Floats
    """S/W in each replicate, for each line. The terms of a model may differ in their number."""
    second: float | None = None
    """The second group's own part of W, where a test of two groups has it as a by-product."""

    @property
    def ratio(self) -> Floats:
        """S/W in each line."""
        with np.errstate(all="ignore"):
            return self.between / self.within

    @property
    def r2(self) -> Floats:
        """S/T in each line, which is NaN if all rows are equal."""
        with np.errstate(all="ignore"):
            return self.between / self.total


def in_user_units(dispersion: Any, scale: Any, index: float) -> Any:
    """A dispersion of the scaled response, as one of the response itself."""
    with np.errstate(all="ignore"):
        root = np.power(scale, -index / 2)
        return dispersion * root * root


class Procedure(Protocol):
    """A permutation test, or the `share` of its replicates that one worker runs."""

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome: ...


def run_test(
    test: Procedure, response: Response, settings: Settings, share_replicates: bool
) -> Outcome:
    """Run a test. With `share_replicates`, each worker of an executor gets a share of them."""
    with progress_and_devices(settings, response.array) as (meter, settings):
        if settings.executor is None or not share_replicates:
            return _run_share(test, response, settings, meter, WHOLE)
        count = executors.width(settings.executor)
        work = partial(_run_share, test, response, executors.for_tasks(settings), SILENT)
        parts: list[Outcome] = []

        def receive(part: Outcome) -> None:
            parts.append(part)
            meter.advance(1 / count)

        executors.spread(settings.executor, work, [Share(i, count) for i in range(count)], receive)

    def joined(term: int) -> Floats:
        # Unlike machines may differ in the last bits, so ties are tied again to one value.
        observed = parts[0].ratio[term]
        return np.concatenate(
            [np.where(p.null[term] == p.ratio[term], observed, p.null[term]) for p in parts]
        )

    return replace(parts[0], null=tuple(map(joined, range(len(parts[0].null)))))


def _run_share(
    test: Procedure, response: Response, settings: Settings, meter: Meter, share: Share
) -> Outcome:
    return run(lambda s: test(s, response, share), response.array, settings, meter)
