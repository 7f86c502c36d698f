"""Large analyses: beside a release, beside the limit that the machine sets, and on many workers."""

import multiprocessing
import resource
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from statistics import median

import numpy as np
from scipy.linalg.blas import ssyrk
from threadpoolctl import threadpool_limits

import discogpu as dg
from bench.release import ROOT, SCRIPT, checked_out, warm_seconds
from bench.timing import duration, header, row, versus

SHAPES = [(20_000, 768, "512 MiB"), (4000, 5000, None)]
DATA = "x, groups = rng.standard_normal(({n}, {p}), np.float32), np.arange({n}) % 2"
TEST = "with dg.options(memory={memory!r}): dg.disco(x[:{rows}], groups[:{rows}], seed={seed})"


def main(arguments: Namespace) -> None:
    repeats = max(1, arguments.repeats // 2)
    if arguments.only != "workers":
        against_a_release(arguments.release, repeats)
    workers(repeats)


def against_a_release(commit: str, repeats: int) -> None:
    print("Each is a fresh process that has made a smaller test. The seed changes with the run.\n")
    header(
        "N", "p", "budget", f"commit {commit}", "array API alone", "with kernels", "the limit",
        "share of it",
    )  # fmt: skip
    with checked_out(commit) as release:
        for n, p, memory in SHAPES:
            seconds = []
            for seed in range(repeats):
                script = partial(_script, n, p, memory, seed)
                old, fast = warm_seconds({release: script(True), ROOT: script(True)}, 1)
                seconds.append([old, fast, *warm_seconds({ROOT: script(False)}, 1), limit(n, p)])
            old, fast, plain, least = map(median, zip(*seconds, strict=True))
            cells = duration(old), versus(plain, old), versus(fast, old), duration(least)
            row(f"{n:,}", f"{p:,}", memory or "default", *cells, f"{least / fast:.0%}")


def _script(n: int, p: int, memory: str | None, seed: int, kernels: bool) -> str:
    warming, work = (TEST.format(memory=memory, rows=rows, seed=seed) for rows in (2400, n))
    return SCRIPT.format(setup=DATA.format(n=n, p=p), kernels=kernels, warming=warming, work=work)


def limit(n: int, p: int) -> float:
    """Seconds for a triangle of a float32 Gram matrix, and the kernels' sums of 999 replicates.

    Both are timed on at most 10,000 rows, and grow as N². The sums are what 999 more replicates
    add to a test of narrow points whose distances are kept.
    """
    rows, rng = min(n, 10_000), np.random.default_rng(0)
    x, groups = rng.standard_normal((rows, p), np.float32), np.arange(rows) % 2
    x[:, :1] += 9 * groups[:, None]  # so that no replicate is a near-tie
    gram = np.ones((rows, rows), np.float32, order="F")
    triangle = partial(ssyrk, 1.0, x.T, c=gram, trans=1, overwrite_c=True)
    test = dg.options(kernels=True)(partial(dg.disco, x[:, :2].copy(), groups, seed=1))
    jobs = triangle, partial(test, permutations=1998), test
    products, twice, once = (min(_seconds(job) for _ in range(3)) for job in jobs)
    return (products + twice - once) * (n / rows) ** 2


def _seconds(job) -> float:
    time.sleep(0.2)  # the last job's BLAS threads are still spinning
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def workers(repeats: int) -> None:
    """The CPU time of all workers together, which more cores would share."""
    x = np.random.default_rng(0).standard_normal((6000, 1000), np.float32)
    test = partial(dg.disco, x, np.arange(6000) % 2)
    processes = partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))
    print()
    header("CPU time, N = 6,000, p = 1,000", "one worker", "eight workers")
    for kernels in (False, True):
        for kind, pool in {"threads": ThreadPoolExecutor, "processes": processes}.items():
            with pool(1) as one, pool(8) as eight:
                turns = [
                    [_cpu_seconds(test, executor, kernels, seed) for executor in (one, eight)]
                    for seed in range(repeats + 2)  # two turns start the workers
                ]
            few, many = map(median, zip(*turns[2:], strict=True))
            name = f"{kind}, {'with kernels' if kernels else 'array API alone'}"
            row(name, duration(few), f"{duration(many)} ({many / few:.2f}×)")


def _cpu_seconds(test, pool, kernels: bool, seed: int) -> float:
    import psutil

    def used() -> float:
        children = psutil.Process().children()
        own = resource.getrusage(resource.RUSAGE_SELF)
        return sum(own[:2]) + sum(sum(child.cpu_times()[:2]) for child in children)

    with dg.options(executor=pool, kernels=kernels), threadpool_limits(1):
        start = used()
        test(seed=seed)
        return used() - start
