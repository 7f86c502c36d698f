"""`disco` beside its peers, from raw data to p-value."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from functools import partial

import numpy as np

import discogpu as dg
from bench import peers
from bench.timing import agree, both_ways, duration, header, normal_data, race, row, versus

# (N, p, K, R). Odd K means unequal groups.
SHAPES = [
    (120, 10, 4, 199),
    (200, 20_000, 4, 999),
    *((300, 5, k, 999) for k in (2, 4, 11)),
    *((2000, 50, k, 999) for k in (2, 4, 12, 21, 50, 200)),
    (5000, 1, 4, 999),
    *((8000, 50, k, 999) for k in (2, 4, 12, 200)),
]


def main(arguments: Namespace) -> None:
    shapes = [tuple(map(int, shape.split(","))) for shape in arguments.shape or ()] or SHAPES
    header("N", "p", "K", "R", "fastest peer", "array API alone", "with kernels")
    ratios = {shape: against_the_fastest(shape, arguments.repeats) for shape in shapes}
    if arguments.plot:
        draw(ratios, arguments.plot)
    if arguments.limit:
        print()
        header("N", "p", "K", "R", "dcor", "hyppo", "R energy")
        for shape in shapes[:2]:
            row(*shape, *slow_peers(shape, arguments.limit))


def against_the_fastest(shape: tuple[int, ...], repeats: int) -> tuple[float, float]:
    n, p, k, count = shape
    (x, groups), seeds = normal_data(n, p, k, unequal=k % 2 == 1), iter(range(10**9))

    def own() -> float:
        return dg.disco(x, groups, permutations=count, seed=next(seeds)).statistic

    contenders = both_ways(own) | {"scikit-bio": partial(peers.scikit_bio, x, groups, count)}
    if k == 2:
        contenders["pted"] = partial(peers.pted, x, groups, count)
    seconds, found = race(contenders, repeats if n < 5000 else max(1, repeats // 2))
    agree([found["plain"], found["fast"]], found["scikit-bio"], "scikit-bio's F")
    if k == 2:
        a, b = x[groups == 0], x[groups == 1]
        ours = dg.energy_distance(a, b, unbiased=True) * len(a) * len(b) / n
        agree(ours, found["pted"], "pted's statistic")

    plain, fast = seconds.pop("plain"), seconds.pop("fast")
    peer = min(seconds, key=seconds.__getitem__)
    theirs = seconds[peer]
    cells = (
        duration(theirs) + " (pted)" * (peer == "pted"),
        versus(plain, theirs),
        versus(fast, theirs),
    )
    row(n, p, f"{k} unequal" if k % 2 else k, count, *cells)
    return theirs / plain, theirs / fast


def first_call(arguments: Namespace) -> None:
    """Whole processes with default options, beginning with nothing compiled."""
    script = (
        "import sys, discogpu as dg; from bench.timing import normal_data\n"
        "dg.disco(*normal_data(int(sys.argv[1]), 50, int(sys.argv[2])))"
    )
    header("p = 50", "first run", "second", "third", "fourth", "fifth")
    for n, k in [(300, 4), (2000, 4), (8000, 12)]:
        with tempfile.TemporaryDirectory() as cache:
            command, seconds = [sys.executable, "-c", script, str(n), str(k)], []
            for _ in range(5):
                start = time.perf_counter()
                subprocess.check_call(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
                seconds.append(time.perf_counter() - start)
        row(f"N = {n:,}, K = {k}", *map(duration, seconds))


def slow_peers(shape: tuple[int, ...], limit: float) -> list[str]:
    x, groups = normal_data(*shape[:3])
    in_r = (
        "found <- energy::disco(table[, -1], data.frame(g = factor(table[, 1])), "
        f"R = {shape[3]})$statistic"
    )
    runs = {
        "dcor": peers.within_limit(peers.dcor, x, groups, shape[3], limit),
        "hyppo": peers.within_limit(peers.hyppo, x, groups, shape[3], limit),
        "energy": peers.in_r(in_r, np.column_stack([groups, x]), limit),
    }
    for name, test in {"dcor": dg.energy_test, "energy": dg.disco}.items():
        if not isinstance(runs[name], str):
            agree(test(x, groups, permutations=0).statistic, runs[name][1], name)
    return [run if isinstance(run, str) else duration(run[0]) for run in runs.values()]


def draw(ratios: dict[tuple[int, ...], tuple[float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 1 + 0.26 * len(ratios)), layout="constrained")
    ax, (plain, fast) = figure.subplots(), np.array(list(ratios.values())).T
    labels = [f"N = {n:,}, p = {p:,}, K = {k}" for n, p, k, _ in ratios]
    ax.hlines(labels, plain, fast, color="0.8", zorder=1)
    ax.plot(plain, labels, "o", color="0.45", label="array API alone")
    ax.plot(fast, labels, "o", color="C0", label="with kernels")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="speed-up over the fastest peer")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5×", "1×", "2×", "5×", "10×", "20×", "50×"])
    ax.invert_yaxis()
    ax.legend(loc="upper right", frameon=False)
    figure.savefig(path, dpi=110)
