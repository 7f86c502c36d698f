"""Power by simulation (the paper's Section 6)."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, get_args

import numpy as np

from discogpu.backend import executors, threads
from discogpu.backend.choose import choose
from discogpu.backend.settings import Settings, current
from discogpu.diagnostics.design import what_was_permuted
from discogpu.diagnostics.labelings import smallest_pvalue
from discogpu.engine.session import progress_and_devices
from discogpu.hints import (
    Align,
    BackendName,
    Draws,
    LabelsLike,
    Metric,
    Seed,
    StudyTests,
    Undefined,
)
from discogpu.inputs.arguments import (
    check_align,
    check_choice,
    check_count,
    check_index,
    check_level,
    check_permutations,
    check_seed,
)
from discogpu.inputs.intake import Intake, read_layout
from discogpu.inputs.labels import read_labels
from discogpu.inputs.responses import check_metric
from discogpu.messages import InputWarning, Note, Notes, ValidityWarning, listed, warn
from discogpu.oneway.manova import STATISTICS
from discogpu.results.power import PowerEstimate, PowerResult, level_out_of_reach
from discogpu.studies.checkpoint import Checkpoint, Chunk
from discogpu.studies.diagnostics import (
    Repeats,
    Tested,
    advising,
    other_data_on,
)
from discogpu.studies.drawing import Drawing, Generator
from discogpu.studies.own_tests import as_array, check_tests
from discogpu.studies.resuming import as_begun, resume
from discogpu.studies.study import BY_PERMUTATION, Study


def power(
    generate: Generator,
    groups: LabelsLike,
    *,
    simulations: int = 10_000,
    level: float = 0.05,
    tests: StudyTests = ("disco",),
    index: float = 1.0,
    metric: Metric = "euclidean",
    permutations: int = 199,
    seed: Seed = None,
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    undefined: Undefined = "raise",
    chunk_size: int = 100,
    checkpoint: str | os.PathLike[str] | None = None,
    draws: Draws = "host",
    backend: BackendName | None = None,
) -> PowerResult:
    """Estimate how often tests reject at a level, on data from a generator.

    Parameters
    ----------
    generate : callable
        ``generate(rng, size)`` returns `size` data sets as an array of shape (size, N, p), on any
        device. It must take all its randomness from `rng`.
    groups : sequence of N labels
    simulations : int
        The number of data sets.
    level : float
        A test rejects when its p-value is at most this.
    tests : sequence of {"disco", "omnibus", "pillai", "wilks"}, or mapping of name to test
        All run on the same draws. The two MANOVA tests use the F approximation, as in the paper.
        A test may also be a function. ``test(x, groups)`` gets a chunk of shape (size, N, p) on
        the device and the labels as a NumPy array, and ``seed=``, ``strata=`` and ``clusters=`` if
        it takes them. It returns a p-value for each data set, or an object whose `pvalue` has them.
    index, metric, permutations, seed, strata, clusters, align, backend
        As in `disco`; `omnibus` has no index.
        The result depends on the seed, and not on the budget or the workers.
    undefined : {"raise", "drop"}
        What to do with a data set in which the metric is undefined, as Bray–Curtis is for an empty
        sample. ``"drop"`` leaves it out of all tests, and counts it in the result's `dropped`.
    chunk_size : int
        How many data sets are drawn at a time. Each chunk has fresh permutations. Like the seed,
        it decides which data are drawn.
    checkpoint : path, optional
        A file that keeps finished chunks. The same call resumes from it, with the same result.
    draws : {"host", "device"}
        With ``"host"``, `rng` is a NumPy Generator. With ``"device"`` it is a counter-based stream
        that makes float32 arrays on the backend's device, and is several times as fast. It has
        most of the Generator's methods. With either, ``rng.asarray(constant)`` puts an array
        beside the draws, and ``rng.xp`` is their array API namespace.

    Returns
    -------
    PowerResult
        ``result["disco"]`` has `power`, `standard_error` and `pvalues`, and
        ``result.at_level(0.01)`` is the same study at another level.

    Examples
    --------
    >>> import discogpu as dg
    >>> def generate(rng, size):
    ...     return rng.normal(scale=[[1]] * 20 + [[3]] * 20, size=(size, 40, 5))
    >>> result = dg.power(generate, [0] * 20 + [1] * 20, simulations=200, seed=1)
    >>> result["disco"].power > 0.9
    True

    Beside a test of one's own, which here is blind to the spread:

    >>> from scipy import stats
    >>> def t_test(x, groups):
    ...     return stats.ttest_ind(x[:, groups == 0, 0], x[:, groups == 1, 0], axis=1)
    >>> tests = {"disco": "disco", "t": t_test}
    >>> result = dg.power(generate, [0] * 20 + [1] * 20, tests=tests, simulations=200, seed=1)
    >>> result["t"].power < 0.1
    True
    """
    settings, level = current(backend), check_level(level)
    if not callable(generate):
        raise TypeError(
            f"generate must be a function of (rng, size), not {type(generate).__name__}."
        )
    permutations, named = check_permutations(permutations), check_tests(tests)
    permutes = any(test in BY_PERMUTATION for test in named.values())
    if permutations == 0 and permutes:
        raise ValueError("permutations must be at least 1 for a permutation test.")
    intake = Intake(len(read_labels(groups, "groups").codes), None, "groups")
    labels, restrictions, _ = read_layout(intake, groups, strata, clusters)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and store is not None and store.settings is not None:
        seed = store.settings["seed"]
    study = Study(
        drawing=Drawing(generate, check_choice(draws, "draws", get_args(Draws))),
        groups=as_array(labels),
        codes=labels.codes,
        restrictions=restrictions,
        align=check_align(align),
        tests=named,
        simulations=check_count(simulations, "simulations", 1),
        chunk_size=check_count(chunk_size, "chunk_size", 1),
        index=check_index(index),
        metric=check_metric(metric),
        permutations=permutations,
        undefined=check_choice(undefined, "undefined", get_args(Undefined)),
        seed=check_seed(seed),
        settings=replace(settings, executor=None),
        fingerprints=store is not None,
    )
    notes = Notes(_on_the_design(study, permutes))
    if store is not None:
        study = as_begun(study, store)
    smallest = smallest_pvalue(study.codes, study.arrangements(0)) if permutes else 0.0
    warn(*level_out_of_reach(level, smallest))
    estimates = _estimates(study, _run(study, settings, store, level), level)
    return PowerResult(
        estimates,
        study.simulations,
        level,
        study.index,
        study.permutations,
        study.seed,
        metric,
        draws,
        dropped=study.simulations - len(next(iter(estimates.values())).pvalues),
        smallest_pvalue=smallest,
        notes=tuple(notes),
    )


def _on_the_design(study: Study, permutes: bool) -> Iterator[Note]:
    """Say what the strata and clusters do to each test."""
    restrictions = study.restrictions
    if permutes:
        if (moves := restrictions.moves_for(study.codes)) is None:
            raise ValueError(
                "groups is constant within each stratum, so permuting within strata cannot test "
                "it. To permute whole units, name them in clusters= and not in strata=."
            )
        yield from islice(what_was_permuted(restrictions, moves, "groups"), 1)
    classical = [name for name, test in study.tests.items() if test in list(STATISTICS)]
    if classical and restrictions.row_blocks is not None:
        yield ValidityWarning(
            f"The MANOVA of {listed([repr(name) for name in classical])} ignores the strata and "
            "clusters, and takes all rows as independent. It may not hold its level."
        )


def _run(study: Study, settings: Settings, store: Checkpoint | None, level: float) -> list[Chunk]:
    """All chunks: those that the checkpoint holds, and then the others."""
    with progress_and_devices(settings, None) as (meter, settings), advising() as advice:
        executor = settings.executor
        if executor is not None:
            study = replace(study, settings=executors.for_tasks(settings))

        run_one = partial(_where_chunks_run, executor)
        may_leave_numpy = settings.backend not in (None, "numpy") or settings.names_several_devices
        draws_elsewhere = study.drawing.draws == "device" and may_leave_numpy
        if draws_elsewhere and (library := run_one(study.library_with_other_data)):
            advice.give(other_data_on(library))
            study = replace(study, drawing=replace(study.drawing, keeps_to_the_host=True))
        chunks, repeats = list[Chunk](), Repeats()
        if store is not None:
            if again := resume(store, study, level, run_one):
                repeats.hear(again)
            chunks += store.chunks
        meter.advance(len(chunks) / study.chunks)

        def receive(tested: Tested) -> None:
            repeats.hear(tested)
            if store is not None:
                store.add(len(chunks), tested.chunk)
            chunks.append(tested.chunk)
            advice.hear(tested)
            meter.advance(1 / study.chunks)

        to_do = range(len(chunks), study.chunks)
        if executor is not None:
            executors.spread(executor, study, to_do, receive, holds_users_code=True)
        elif study.own_tests:  # which may not be safe in other threads
            for number in to_do:
                receive(study(number))
        elif to_do:
            _run_in_threads(study, to_do, receive)
    return chunks


def _where_chunks_run(executor: Any, task: Callable[[], Any]) -> Any:
    """``task()``, on a worker if there are any. This process may lack their kind of device."""
    if executor is None:
        return task()
    results: list[Any] = []
    executors.spread(executor, operator.call, [task], results.append)
    return results[0]


def _run_in_threads(study: Study, to_do: range, receive: Callable[[Tested], None]) -> None:
    """Draw in this thread, since a generator may not be safe in others, and test meanwhile."""
    first, settings = study.draw(to_do[0]), study.settings
    backend, budget, workers = choose(first.stack.array, settings), settings.memory, 1
    if backend.tuning.threaded:
        workers = max(1, min(threads.cores(), len(to_do), (budget or 2**62) // 2**25))
        settings = replace(settings, memory=budget and budget // workers, sharing_host=workers)
        ahead = workers + 1 if workers > 1 else None
    else:  # another thread has another current device
        name = backend.name if settings.names_several_devices else settings.backend
        settings, ahead = replace(settings, backend=name, device=backend.device), 2
    drawn = chain(iter([(to_do[0], first)]), ((number, study.draw(number)) for number in to_do[1:]))
    del first
    threads.each(replace(study, settings=settings).test, drawn, receive, workers, ahead)


def _estimates(study: Study, chunks: list[Chunk], level: float) -> dict[str, PowerEstimate]:
    estimates = {}
    for name, test in study.tests.items():
        pvalues = np.concatenate([chunk.pvalues[name] for chunk in chunks])
        if not pvalues.size:
            raise ValueError(
                f"metric={study.metric!r} is undefined in all {study.simulations} data sets, since "
                "each has a row that is all zero."
            )
        if count := np.count_nonzero(np.isnan(pvalues)):
            cause = "where it gave NaN" if callable(test) else "with collinear columns"
            warn(InputWarning(f"{name!r} counts as not rejecting in {count} draws {cause}."))
        estimates[name] = PowerEstimate.from_pvalues(pvalues, level)
    return estimates
