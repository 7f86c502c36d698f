"""Timing contenders side by side, and printing Markdown tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import discogpu as dg


def race(contenders: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict, dict]:
    """Median warm seconds and a result for each. They take turns, so a busy spell hits all."""
    results = {name: run() for name, run in contenders.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            time.sleep(0.25)  # the last contender's BLAS or OpenMP threads are still spinning
            start, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - start < 0.3:
                run()
                calls += 1
            seconds[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def both_ways(work: Callable[[], Any]) -> dict[str, Callable[[], Any]]:
    """The work as two contenders, without the kernels and with them."""
    return {name: dg.options(kernels=name == "fast")(work) for name in ("plain", "fast")}


def versus(own: float, theirs: float) -> str:
    return f"{duration(own)} ({theirs / own:.1f}×)"


def agree(found: Any, expected: Any, what: str) -> None:
    np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg=f"{what} disagrees")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s".replace("e+0", "e")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|" + "---|" * len(cells))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cpu = names[0] if names else platform.processor()
    return (
        f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, NumPy {np.__version__}"
    )


def normal_data(n: int, p: int, k: int, unequal: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Data with no effect, the harder case for the screen since many replicates are near-ties.

    Of unequal groups, the largest is about four times the smallest.
    """
    rng, shares = np.random.default_rng(0), np.linspace(1, 4, k)
    x = rng.normal(size=(n, p))
    return x, rng.choice(k, n, p=shares / shares.sum()) if unequal else np.arange(n) % k
