"""Sharing the tiles of D among the workers of an executor, or among several GPUs.

The analysis runs in the caller's process. Each of its passes over D is cut into shares of equal
area. A worker makes the permutations from the seed, unless they are few enough to be sent, and
returns its share of each sum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

from discogpu.backend import executors
from discogpu.backend.base import Array, Floats, UnusableBackendError
from discogpu.backend.choose import choose
from discogpu.backend.on_disk import is_in_a_file
from discogpu.backend.settings import Settings
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.tiled import Question, TileAlgorithm
from discogpu.engine.data.response import Response
from discogpu.engine.kernels.layout import LANES
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.session import Session, add, progress_and_devices, run, run_with_progress

Value = TypeVar("Value")

WORTH_SHARING = 1000
"""With fewer rows than this, sending out a pass over D costs more than the pass."""


def run_sharing_tiles(
    job: Callable[[Session], Value], response: Response, settings: Settings
) -> Value:
    """Run `job` with a progress bar. If there are workers, its passes over D are theirs.

    Data in a file is not sent to other processes, since it may be far larger than the budget.
    """
    data, executor = response.array, settings.executor
    is_remote = executor is not None and not executors.runs_here(executor)
    if response.n < WORTH_SHARING or (is_remote and is_in_a_file(data)):
        return run_with_progress(job, data, settings)
    with progress_and_devices(settings, data) as (meter, settings):
        return run(job, data, with_tile_workers(settings, data), meter)


def with_tile_workers(settings: Settings, data: Array) -> Settings:
    """The settings of the caller's own session, which need not have the workers' kind of device."""
    if settings.executor is None:
        return settings
    own = replace(settings, executor=None, tile_workers=settings)
    try:
        choose(data, own)
    except UnusableBackendError:
        return replace(own, backend=None, device=None)
    return own


def shares_of(n: int, count: int) -> list[slice]:
    """At most `count` runs of rows, whose strips have about equal areas above the diagonal."""
    ends = (n * (1 - (1 - k / count) ** 0.5) for k in range(count))
    edges = sorted({*(min(n, LANES * round(end / LANES)) for end in ends), n})
    return [slice(*pair) for pair in pairwise(edges)]


def arithmetic_of(algorithm: TileAlgorithm) -> tuple[float, bool]:
    """The unit of the distances and whether there is float64. Sums add up only if both agree."""
    return algorithm.scale, algorithm.session.backend.has_float64


@dataclass(frozen=True)
class Shares:
    """Answers questions about D by adding up the workers' answers for their shares of it."""

    settings: Settings
    build: Callable[[Session, Response, Shape], tuple[TileAlgorithm, float]]
    response: Response
    shape: Shape
    arithmetic: tuple[float, bool]

    def __call__(self, questions: list[Question], meter: Meter) -> list[Floats]:
        executor, totals = self.settings.executor, [None] * len(questions)
        shares = shares_of(self.shape.n, executors.width(executor))
        meter, reports = meter.part(1 / len(shares)), executors.runs_here(executor)
        for_workers = replace(self, settings=executors.for_tasks(self.settings))

        def receive(answers: list[Floats]) -> None:
            totals[:] = map(add, totals, answers)
            meter.advance(0 if reports else 1)

        work = partial(for_workers.of_share, questions, meter if reports else SILENT)
        executors.spread(executor, work, shares, receive)
        return totals  # type: ignore[return-value]

    def of_share(self, questions: list[Question], meter: Meter, rows: slice) -> list[Floats]:
        def job(session: Session) -> list[Floats]:
            algorithm, _ = self.build(session, self.response, replace(self.shape, share=rows))
            if arithmetic_of(algorithm) != self.arithmetic:
                raise UnusableBackendError(
                    f"A worker's {session.backend} computes unlike the caller's device, as where "
                    "only one has float64. Name a backend and a device that both have."
                )
            return algorithm.answers(questions, session.meter)

        return run(job, self.response.array, self.settings, meter)
