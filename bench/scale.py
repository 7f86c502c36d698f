"""How time and memory grow."""

import multiprocessing
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import discogpu as dg
from bench.timing import duration, header, normal_data, race, row


def _test(n: int, p: int, k: int, **keywords: Any) -> Callable[[], Any]:
    return partial(dg.disco, *normal_data(n, p, k), seed=1, **keywords)


def _tied(n: int, p: int, kind: str) -> Callable[[], Any]:
    x, groups = normal_data(n, p, 2)
    tied = np.round(x) if kind == "rounded" else x[np.random.default_rng(1).integers(10, size=n)]
    return partial(dg.disco, tied, groups, seed=1)


def scaling(arguments: Namespace) -> None:
    cases = {
        "GEMM algorithm, N from 1,000 to 10,000": (_test(1000, 10, 2), _test(10_000, 10, 2), 100),
        "GEMM algorithm, R from 999 to 9,990": (
            _test(2000, 10, 2), _test(2000, 10, 2, permutations=9990), 10),
        "gathers (K = 100), N from 1,000 to 10,000": (
            _test(1000, 10, 100), _test(10_000, 10, 100), 100),
        "gathers, R from 999 to 9,990": (
            _test(2000, 10, 100), _test(2000, 10, 100, permutations=9990), 10),
        "univariate, N from 10,000 to 100,000": (_test(10_000, 1, 4), _test(100_000, 1, 4), 12.5),
        "univariate, R from 999 to 9,990": (
            _test(5000, 1, 4), _test(5000, 1, 4, permutations=9990), 10),
        "index 2, N from 10,000 to 100,000": (
            _test(10_000, 10, 4, index=2), _test(100_000, 10, 4, index=2), 12.5),
        "N = 10,000, p = 10: no permutations, then 9,999 of 128 bins": (
            _test(10_000, 10, 2, permutations=0),
            _test(10_000, 10, 2, permutations=9999, bins=128), 2),
        "N = 4,000, p = 50: continuous, then 10 distinct rows": (
            _test(4000, 50, 2), _tied(4000, 50, "repeated"), 2.5),
        "N = 4,000, p = 5: continuous, then rounded": (
            _test(4000, 5, 2), _tied(4000, 5, "rounded"), 2.5),
        "N = 4,000, p = 1: continuous, then rounded": (
            _test(4000, 1, 2), _tied(4000, 1, "rounded"), 2.5),
    }  # fmt: skip
    header("change", "before", "after", "ratio", "limit")
    for name, (before, after, limit) in cases.items():
        with dg.options(kernels=False):
            seconds, _ = race({"before": before, "after": after}, max(1, arguments.repeats // 2))
        ratio = seconds["after"] / seconds["before"]
        row(name, *map(duration, seconds.values()), f"{ratio:.2f}×", f"{limit}×")


def _growth(make: Callable[[], Callable[[], Any]], budget: str | None, backend: str) -> tuple:
    """Seconds, and the most that resident memory grew, sampled every 2 ms."""
    import psutil

    process, done = psutil.Process(), threading.Event()
    with dg.options(backend=backend, memory=budget, kernels=backend == "numpy"):
        _test(500, 10, 2)()
        _test(9000, 1, 4, permutations=9)()
        work, sizes = make(), [process.memory_info().rss]

        def watch() -> None:
            while not done.wait(0.002):
                sizes[1:] = [max(*sizes, process.memory_info().rss)]

        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        work()
        done.set()
    return time.perf_counter() - start, (max(sizes) - sizes[0]) / 2**20


def _study(simulations: int) -> Callable[[], Any]:
    generate = dg.alternatives.NoncentralT()
    return partial(dg.power, generate, generate.groups, simulations=simulations, seed=1)


def _embeddings(n: int) -> Callable[[], Any]:
    x = np.random.default_rng(0).standard_normal((n, 768), np.float32)
    return partial(dg.options(progress=True)(dg.disco), x, np.arange(n) % 2, seed=1)


def _on_disk(path: str) -> Callable[[], Any]:
    import anndata

    cells = anndata.read_h5ad(path, backed="r")
    return partial(dg.disco, cells, np.arange(len(cells)) % 2, seed=1)


def _write_cells(path: str) -> None:
    import anndata

    anndata.AnnData(np.random.default_rng(0).random((500, 336_000), np.float32)).write_h5ad(path)


def memory(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_cells(path := f"{folder}/cells.h5ad")
        _memory(arguments, path)


def _memory(arguments: Namespace, path: str) -> None:
    cases = [
        ("a backed h5ad of 640 MiB, N = 500", partial(_on_disk, path), "64 MiB"),
        ("N = 40,000, p = 10, K = 2", partial(_test, 40_000, 10, 2), "256 MiB"),
        ("N = 100,000, p = 768 in float32, K = 2", partial(_embeddings, 100_000), "2 GiB"),
        ("a study of 5,000 simulations", partial(_study, 5000), None),
        ("a study of 50,000 simulations", partial(_study, 50_000), None),
        ("N = 1,000,000, p = 1, K = 4", partial(_test, 10**6, 1, 4), None),
        ("N = 200,000, p = 10, K = 2", partial(_test, 200_000, 10, 2), "1.5 GiB"),
    ]
    header("work", "budget", "time", "growth of resident memory")
    for name, make, budget in (case for case in cases if (arguments.only or "") in case[0]):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, mebibytes = fresh.submit(_growth, make, budget, arguments.backend).result()
        row(name, budget or "default", duration(seconds), f"{mebibytes:.0f} MiB")
