"""Studies and batches, beside the loop that a user of NumPy and SciPy would write."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from bench.timing import agree, both_ways, duration, header, race, row, versus

GROUPS, PART = np.repeat(np.arange(4), 30), 20
"""The loop is timed on one data set in `PART`, and scaled."""


def plain_test(x: np.ndarray, groups: np.ndarray, permutations: int) -> tuple[float, float]:
    """F and its p-value, with all permutations in one matrix product."""
    n, k, d = len(x), groups.max() + 1, squareform(pdist(x.reshape(len(x), -1)))
    shuffled = np.random.default_rng(1).permuted(np.tile(groups, (permutations, 1)), axis=1)
    members = 1.0 * (np.vstack([groups, shuffled])[:, None] == np.arange(k)[:, None])
    members = members.reshape(-1, n)
    within = np.sum(members @ d * members, axis=1).reshape(-1, k) @ (0.5 / np.bincount(groups))
    f = (d.sum() / (2 * n) - within) / (k - 1) / (within / (n - k))
    return f[0], np.mean(f >= f[0])


def compare(name: str, loop: Callable[[], object], contenders: dict, repeats: int) -> dict:
    seconds, found = race({"loop": loop} | contenders, repeats)
    theirs = PART * seconds["loop"]
    row(name, duration(theirs), *(versus(seconds[way], theirs) for way in contenders))
    return found


def study(name: str, repeats: int, generate: Callable, count: int, test: str = "disco") -> None:
    """No package has the omnibus test, so its loop calls `omnibus`."""

    def loop() -> list:
        sets = generate(np.random.default_rng(1), count // PART)
        if test == "omnibus":
            return [dg.omnibus(x, GROUPS, permutations=199) for x in sets]
        return [plain_test(x, GROUPS, 199) for x in sets]

    run = partial(dg.power, generate, GROUPS, tests=test, simulations=count, seed=1)
    plain, fast = both_ways(run)["plain"], both_ways(partial(run, draws="device"))["fast"]
    compare(name, loop, {"plain": plain, "fast": fast}, repeats)


def batch(name: str, repeats: int, x: np.ndarray, groups: np.ndarray, permutations: int) -> None:
    def loop() -> list[float]:
        return [plain_test(one, groups, permutations)[0] for one in x[: len(x) // PART]]

    run = partial(dg.disco_batch, x, groups, permutations=permutations, seed=1)
    found = compare(name, loop, both_ways(run), repeats)
    ours, theirs = found["fast"].statistic[: len(x) // PART], np.array(found["loop"])
    agree(1 + ours, 1 + theirs, "the loop's F")  # where F is 0, its T − W leaves rounding error


def work() -> Iterable[tuple]:
    rng, halves = np.random.default_rng(0), np.arange(200) % 2
    narrow, wide = (
        dg.alternatives.NoncentralT(0.2),
        dg.alternatives.NoncentralT(0.06, dimension=1000),
    )
    ar1 = 0.5 ** np.abs(np.subtract.outer(range(1000), range(1000)))

    def correlated(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.multivariate_normal(np.zeros(1000), ar1, (size, 120), method="cholesky")

    yield study, "`power`, 2,000 runs, 4 × 30 rows, p = 1,000", wide, 2000
    yield study, "`power`, 10,000 runs, p = 10", narrow, 10_000
    yield study, "`power`, AR(1), 1,000 runs, p = 1,000", correlated, 1000
    yield study, "`power` with `omnibus`, 300 runs, p = 10", narrow, 300, "omnibus"
    yield study, "`power` with `omnibus`, 100 runs, p = 1,000", wide, 100, "omnibus"
    yield batch, "20,000 genes, N = 200, K = 2", rng.normal(size=(20_000, 200)), halves, 999
    yield batch, "the same, counts of which 90% are 0", rng.poisson(0.1, (20_000, 200)), halves, 999


def main(arguments: Namespace) -> None:
    warnings.simplefilter("ignore", dg.DiscoWarning)
    header("work", "a plain loop", "array API alone", "with kernels")
    for measure, name, *rest in work():
        if not arguments.only or arguments.only in name:
            measure(name, max(1, arguments.repeats // 2), *rest)
