"""Power by simulation (the paper's Section 6)."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from hashlib import blake2b
from itertools import chain
from typing import get_args

import numpy as np

from discogpu.backend import executors, threads
from discogpu.backend.choose import choose
from discogpu.backend.settings import current
from discogpu.engine.session import progress_and_devices
from discogpu.hints import BackendName, Draws, LabelsLike, Metric, Seed, StudyTest
from discogpu.inputs.arguments import (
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
from discogpu.messages import InputWarning, warn
from discogpu.results.power import PowerEstimate, PowerResult
from discogpu.studies.checkpoint import Checkpoint, Chunk
from discogpu.studies.study import (
    BY_PERMUTATION,
    DRAWS,
    Generator,
    Study,
    Tested,
    advising,
    fingerprint,
)


def power(
    generate: Generator,
    groups: LabelsLike,
    *,
    simulations: int = 10_000,
    level: float = 0.05,
    tests: StudyTest | Sequence[StudyTest] = ("disco",),
    index: float = 1.0,
    metric: Metric = "euclidean",
    permutations: int = 199,
    seed: Seed = None,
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
    tests : sequence of {"disco", "omnibus", "pillai", "wilks"}
        All run on the same draws. The two MANOVA tests use the F approximation, as in the paper.
    index, metric, permutations, seed, backend
        As in `disco`; `omnibus` has no index.
        The result depends on the seed, and not on the budget or the workers.
    chunk_size : int
        How many data sets are drawn at a time. Each chunk has fresh permutations. Like the seed,
        it decides which data are drawn.
    checkpoint : path, optional
        A file that keeps finished chunks. The same call resumes from it, with the same result.
    draws : {"host", "device"}
        With ``"host"``, `rng` is a NumPy Generator. With ``"device"`` it is a counter-based stream
        that makes float32 arrays on the backend's device, and is several times as fast. It has
        NumPy's ``random``, ``uniform``, ``integers``, ``standard_normal``, ``normal``,
        ``lognormal``, ``exponential``, ``gamma``, ``chisquare``, ``standard_t``,
        ``standard_cauchy``, ``poisson`` and ``multivariate_normal``.

    Returns
    -------
    PowerResult
        ``result["disco"]`` has `power`, `standard_error` and `pvalues`.

    Examples
    --------
    >>> import discogpu as dg
    >>> def generate(rng, size):
    ...     return rng.normal(scale=[[1]] * 20 + [[3]] * 20, size=(size, 40, 5))
    >>> result = dg.power(generate, [0] * 20 + [1] * 20, simulations=200, seed=1)
    >>> result["disco"].power > 0.9
    True
    """
    settings, level = current(backend), check_level(level)
    if not callable(generate):
        raise TypeError(
            f"generate must be a function of (rng, size), not {type(generate).__name__}."
        )
    permutations, tests = check_permutations(permutations), check_tests(tests)
    if permutations == 0 and set(BY_PERMUTATION) & set(tests):
        raise ValueError("permutations must be at least 1 for a permutation test.")
    codes = read_layout(Intake(len(read_labels(groups, "groups").codes), None), groups)[0].codes
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and store is not None and store.settings is not None:
        seed = store.settings["seed"]
    study = Study(
        generate,
        codes,
        tests,
        check_count(simulations, "simulations", 1),
        check_count(chunk_size, "chunk_size", 1),
        check_index(index),
        permutations,
        check_seed(seed),
        replace(settings, executor=None),
        fingerprints=store is not None,
        metric=check_metric(metric),
        draws=check_choice(draws, "draws", DRAWS),
    )
    chunks = [] if store is None else _resume(store, study, level)

    with progress_and_devices(settings, None) as (meter, settings), advising() as advice:
        meter.advance(len(chunks) / study.chunks)

        def receive(tested: Tested) -> None:
            if store is not None:
                store.add(len(chunks), tested.chunk)
            chunks.append(tested.chunk)
            advice.hear(tested)
            meter.advance(1 / study.chunks)

        to_do = range(len(chunks), study.chunks)
        if settings.executor is not None:
            shared = replace(study, settings=executors.for_tasks(settings))
            executors.spread(settings.executor, shared, to_do, receive)
        elif to_do:
            _run_here(study, to_do, receive)

    estimates = {}
    for name in study.tests:
        pvalues = np.concatenate([chunk.pvalues[name] for chunk in chunks])
        if undefined := np.count_nonzero(np.isnan(pvalues)):
            warn(
                InputWarning(
                    f"{name!r} counts as not rejecting in {undefined} draws with collinear columns."
                )
            )
        rate = float(np.mean(pvalues <= level))
        estimates[name] = PowerEstimate(rate, (rate * (1 - rate) / len(pvalues)) ** 0.5, pvalues)
    return PowerResult(
        estimates,
        study.simulations,
        level,
        study.index,
        study.permutations,
        study.seed,
        metric,
        draws,
    )


def check_tests(tests: StudyTest | Sequence[StudyTest]) -> tuple[StudyTest, ...]:
    """The names of the tests, each once."""
    names = (tests,) if isinstance(tests, str) else tuple(dict.fromkeys(tests))
    if not names:
        raise ValueError("tests must name at least one test.")
    for name in names:
        check_choice(name, "Each of tests", get_args(StudyTest))
    return names


def _run_here(study: Study, to_do: range, receive: Callable[[Tested], None]) -> None:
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
    drawn = chain(iter([first]), map(study.draw, to_do[1:]))
    del first
    threads.each(replace(study, settings=settings).test, drawn, receive, workers, ahead)


def _resume(store: Checkpoint, study: Study, level: float) -> list[Chunk]:
    """The finished chunks, once the file has proved to be this study's."""
    names = ("simulations", "chunk_size", "index", "metric", "permutations", "seed", "draws")
    settings = {name: getattr(study, name) for name in names} | {
        "level": level,
        "tests": sorted(study.tests),
        "groups": blake2b(study.codes.astype("<i8").tobytes(), digest_size=16).hexdigest(),
    }
    store.check(settings)
    if store.chunks:
        (p, *sums), (p_now, *now) = store.chunks[0].fingerprint, fingerprint(study.draw(0).stack)
        rounding = 1e-9 if study.draws == "host" else 1e-5  # on another backend, in float32
        if p != p_now:
            raise store.refusal(f"generate gave dimension {p} and now gives {p_now}")
        if not np.allclose(now, sums, rtol=0, atol=rounding * sums[0]):
            raise store.refusal("the generator `generate` now draws other data from the same seed")
    store.begin(settings)
    return list(store.chunks)
