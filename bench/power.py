"""The power of `omnibus` beside `disco` and hyppo's tests, and the coverage of `effect_size`."""

import multiprocessing
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import discogpu as dg
from bench.differences import cases
from bench.timing import both_ways, duration, header, normal_data, race, row

TESTS = ("`disco`", "`omnibus`", "hyppo's MMD", "hyppo's Dcorr")


def powers(runs: int, peers: bool, name: str) -> np.ndarray:
    """hyppo's tests use their default, a χ² approximation."""
    draw, found = {k: v for kind in cases() for k, v in kind.items()}[name], []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), dg.options(kernels=False):
        for seed in range(runs):
            samples = [np.asarray(s, float) for s in draw(np.random.default_rng([21, seed]))]
            x, groups = np.vstack(samples), np.repeat(range(len(samples)), list(map(len, samples)))
            found.append(
                [
                    test(x, groups, permutations=199, seed=seed).pvalue
                    for test in (dg.disco, dg.omnibus)
                ]
            )
            if peers and min(map(len, samples)) > 3:  # hyppo refuses smaller groups
                from hyppo.ksample import KSample

                found[-1] += [KSample(test).test(*samples)[1] for test in ("Hsic", "Dcorr")]
    return np.mean(np.array(found) <= 0.05, axis=0)


def main(arguments: Namespace) -> None:
    work = partial(powers, arguments.runs, bool(arguments.limit))
    header("difference", *TESTS[: 4 if arguments.limit else 2])
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        tables = [(kind, pool.map(work, kind)) for kind in map(list, cases())]
        for number, (names, results) in enumerate(tables):
            found = list(results)
            for name, rates in zip(names, found, strict=True):
                row(name, *(f"{rate:.2f}" for rate in rates))
            if number:
                row(f"**mean of those {len(names)}**", *(f"**{r:.2f}**" for r in np.mean(found, 0)))
    print()
    header("N = 2,000, p = 50", "`disco`", "`omnibus`")
    for k in (2, 4):
        x, groups = normal_data(2000, 50, k)
        tests = {
            test: both_ways(partial(test, x, groups, seed=1)) for test in (dg.disco, dg.omnibus)
        }
        for way, words in (("plain", "array API alone"), ("fast", "with kernels")):
            plain, joint = race({test: ways[way] for test, ways in tests.items()}, 3)[0].values()
            row(f"K = {k}, {words}", duration(plain), f"{duration(joint)} ({joint / plain:.1f}×)")


SIZES = {
    "30, 30": (30, 30),
    "100, 15": (100, 15),
    "10, 20, 40, 80": (10, 20, 40, 80),
    "12 + 20 clusters of 4": (48, 80),
}
EFFECTS = {"none": 0, "small": 0.35, "medium": 0.9, "large": 3}


def covered(runs: int, case: tuple[str, int, str, bool]) -> tuple[float, float, float]:
    """The share of runs that cover or warn, the share that warn, and the bias."""
    (layout, p, effect, skewed), rng = case, np.random.default_rng(21)
    sizes, related = np.array(SIZES[layout]), "clusters" in layout
    groups = np.repeat(range(len(sizes)), sizes)

    def draw(labels: np.ndarray, units: np.ndarray) -> np.ndarray:
        x = rng.normal(size=(len(labels), p))
        x = (x + rng.normal(size=x.shape)[units]) / 2**0.5 if related else x
        shift = EFFECTS[effect] * (labels == 0)[:, None] / (1 if effect == "large" else p**0.25)
        return (np.exp(0.7 * x) if skewed else x) + shift

    # The true value, by the same errors under each pair of labels.
    count = 400_000 // int(p**0.75)
    a, b = (draw(np.ones(count), np.arange(count)) for _ in range(2))
    shift = EFFECTS[effect] / (1 if effect == "large" else p**0.25)
    same, apart = (
        np.mean([np.linalg.norm(a - b + s * d, axis=1) for s in (1, -1)]) for d in (0, shift)
    )
    mixed = 2 * sizes[0] * (sizes.sum() - sizes[0]) / sizes.sum() ** 2
    true, found = 1 - same / (same + mixed * (apart - same)), []
    units = np.arange(len(groups)) // 4
    with threadpool_limits(1), dg.options(kernels=False):
        for _ in range(runs):
            with warnings.catch_warnings(record=True, action="always") as caught:
                one = dg.effect_size(
                    draw(groups, units), groups, clusters=units if related else None
                )
            found.append(
                (
                    one.interval[0] <= true <= one.interval[1] or bool(caught),
                    bool(caught),
                    one.omega2 - true,
                )
            )
    return tuple(np.mean(found, axis=0))


def coverage(arguments: Namespace) -> None:
    lines = list(product(SIZES, (1, 10, 300)))
    every = [
        (*line, effect, skewed) for line in lines for effect in EFFECTS for skewed in (False, True)
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = np.reshape(
            list(pool.map(partial(covered, arguments.runs), every)), (len(lines), -1, 2, 3)
        )
    header("groups", "p", *EFFECTS)
    for line, cells in zip(lines, found, strict=True):
        row(*line, *(f"{normal:.2f}, {skewed:.2f}" for normal, skewed in cells[..., 0]))
    warned, bias = found[..., 1].mean(), np.abs(found[..., 2]).max()
    print(
        f"\nNormal, then skewed data. The least is {found[..., 0].min():.3f}. "
        f"{warned:.1%} of runs warn; the largest bias is {bias:.3f}."
    )
