"""`disco` beside its peers, from raw data to p-value."""

from argparse import Namespace
from functools import partial

import numpy as np

import discogpu as dg
from bench import peers
from bench.timing import agree, duration, header, normal_data, race, row
from discogpu.backend.choose import choose
from discogpu.backend.settings import current

# (N, p, K, R): the speed-up that is aimed for
TARGETS = {
    (120, 10, 4, 199): 1,
    (200, 20_000, 4, 999): 3,
    (2000, 50, 2, 999): 3,
    (2000, 50, 4, 999): 2,
    (2000, 50, 12, 999): 1,
    (2000, 50, 20, 999): 1,
    (2000, 50, 50, 999): 1,
    (2000, 50, 200, 999): 1.5,
    (5000, 1, 4, 999): 8,
    (8000, 50, 2, 999): 5,
    (8000, 50, 4, 999): 3,
}
SIDE = 1500


def main(arguments: Namespace) -> None:
    shapes = [tuple(map(int, shape.split(","))) for shape in arguments.shape or ()] or list(TARGETS)
    names = "discogpu", "scikit-bio", "pted", "speed-up", "target", "GEMM floor"
    header("N", "p", "K", "R", *names)
    ratios = {shape: against_the_fastest(shape, arguments.repeats) for shape in shapes}
    if arguments.plot:
        draw(ratios, arguments.plot)
    if arguments.limit:
        print()
        header("N", "p", "K", "R", "dcor", "hyppo", "R energy")
        for shape in shapes:
            row(*shape, *slow_peers(shape, arguments.limit))


def against_the_fastest(shape: tuple[int, ...], repeats: int) -> float:
    n, p, k, count = shape
    x, groups = normal_data(n, p, k)
    backend, seeds = choose(x, current()), iter(range(10**9))
    with backend.active():
        square = backend.upload(np.ones((SIDE, SIDE)), backend.xp.float32)

    def gemm() -> float:
        with backend.active():
            return float((square @ square)[0, 0])

    contenders = {
        "discogpu": lambda: dg.disco(x, groups, permutations=count, seed=next(seeds)).statistic,
        "gemm": gemm,
        "scikit-bio": partial(peers.scikit_bio, x, groups, count),
    }
    if k == 2:
        contenders["pted"] = partial(peers.pted, x, groups, count)
    seconds, found = race(contenders, repeats if n < 5000 else max(1, repeats // 2))
    agree(found["discogpu"], found["scikit-bio"], "scikit-bio's F")
    if k == 2:
        a, b = x[groups == 0], x[groups == 1]
        ours = dg.energy_distance(a, b, unbiased=True) * len(a) * len(b) / n
        agree(ours, found["pted"], "pted's statistic")

    # The replicates' flops at the measured float32 rate, and the distances' at half of it.
    floor = n * n * (count * (k - 1) + 2 * p) * seconds.pop("gemm") / (2 * SIDE**3)
    own = seconds.pop("discogpu")
    ratio, pted = min(seconds.values()) / own, duration(seconds["pted"]) if k == 2 else ""
    target = f"{TARGETS[shape]}×" if shape in TARGETS else ""
    times = duration(own), duration(seconds["scikit-bio"]), pted
    row(*shape, *times, f"{ratio:.2f}×", target, f"{duration(floor)} ({own / floor:.2f}×)")
    return ratio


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


def draw(ratios: dict[tuple[int, ...], float], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = figure.subplots()
    labels = [f"N = {n:,}, p = {p:,}, K = {k}" for n, p, k, _ in ratios]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios.values()], left=1)
    ax.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios.values()], padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(
        xscale="log", xlim=(0.7, 2 * max(ratios.values())), xlabel="speed-up over the fastest peer"
    )
    ax.set_xticks([1, 2, 5, 10, 20, 50], ["1×", "2×", "5×", "10×", "20×", "50×"])
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)
