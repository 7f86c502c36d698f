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
from discogpu.engine.sharing import WORTH_SHARING, with_tile_workers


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
    """The table of a response that was multiplied by `scale`, so that nothing overflows.

    Each term of a model, or each data set of a stack, is one line of that table.
    """

    between: Floats
    """S in each line: (lines,)."""
    within: PerLine
    total: PerLine
    scale: PerLine
    null: Sequence[Floats] | Floats
    """S/W in each replicate, for each line. Terms may differ in their number of replicates."""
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

    @property
    def index(self) -> float: ...

    @property
    def count(self) -> int:
        """The most replicates that one of its terms gets."""

    def __call__(self, session: Session, response: Response, share: Share = WHOLE) -> Outcome: ...


def run_test(test: Procedure, response: Response, settings: Settings) -> Outcome:
    """Run a test. The workers of an executor share the tiles of D, or else the replicates."""
    with progress_and_devices(settings, response.array) as (meter, settings):
        if settings.executor is not None and _shares_tiles(test, response):
            settings = with_tile_workers(settings, response.array)
        if settings.executor is None or test.count <= 1:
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


def _shares_tiles(test: Procedure, response: Response) -> bool:
    """Whether making D once costs more than making each permutation once.

    Workers that share the tiles each make all permutations, and those that share the replicates
    each make all of D. A distance costs about as much as p + 50 multiplications, and a row of a
    permutation as 125.
    """
    n, p = response.n, response.p
    needs_no_d = response.origin == "euclidean" and (test.index == 2 or p == test.index == 1)
    return not needs_no_d and n >= WORTH_SHARING and n * (p + 50) > 250 * test.count


def _run_share(
    test: Procedure, response: Response, settings: Settings, meter: Meter, share: Share
) -> Outcome:
    return run(lambda s: test(s, response, share), response.array, settings, meter)
