"""Levels, power and tail accuracy, by simulation."""

import warnings
from argparse import Namespace
from functools import partial
from itertools import product

import numpy as np

import discogpu as dg
from bench.timing import duration, header, normal_data, race, row
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.resampling.permutations import _counter

RUNS = 2000


def bins(arguments: Namespace) -> None:
    """Rejections at 0.05 with two normal groups of 250 and 255 rows in five dimensions."""
    groups, choices = np.repeat([0, 1], [250, 255]), (None, 128, 32, 16)
    header("shift of each coordinate", "all rows", *(f"bins={count}" for count in choices[1:]))
    for shift in (0, 0.1, 0.15):
        rng, rejected = np.random.default_rng(0), np.zeros(len(choices))
        for seed in range(RUNS):
            x = rng.normal(size=(len(groups), 5)) + shift * groups[:, None]
            tests = (dg.disco(x, groups, bins=b, permutations=199, seed=seed) for b in choices)
            rejected += [test.pvalue <= 0.05 for test in tests]
        row(shift, *(f"{rate:.3f}" for rate in rejected / RUNS))


def spread(arguments: Namespace) -> None:
    """Rejections at 0.05 when the means differ, and the last group has 1 or more times the sd."""
    draws = {
        "normal": lambda rng, shape: rng.normal(size=shape),
        "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
    }
    cases = [
        ("normal", (30, 30, 30), 4, 1.4),
        ("skewed", (30, 30, 30), 4, 1.4),
        ("normal", (40, 20, 10), 1, 2),
        ("skewed", (40, 20, 10), 4, 1.4),
        ("normal", (40, 20, 10), 200, 1.05),
        ("normal", (10, 10, 10), 200, 1.05),
        ("normal", (5, 5, 5), 200, 1.05),
    ]
    header("errors", "sizes", "p", "sd", "median", "mean", "test of residuals")
    for errors, sizes, p, wider in cases:
        groups, rates = np.repeat(range(3), sizes), np.zeros((3, 3))
        rng, runs = np.random.default_rng(0), arguments.runs
        for seed, k in product(range(runs), range(2)):
            x = draws[errors](rng, (len(groups), p)) * np.where(groups == 2, wider**k, 1)[:, None]
            x += groups[:, None]
            tests = [partial(dg.dispersion_test, x, centre=c) for c in ("median", "mean")]
            for t, test in enumerate([*tests, partial(dg.disco, dg.residuals(x, groups))]):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    rejects = test(groups, permutations=199, seed=seed).pvalue <= 0.05
                rates[t, k] += rejects
                rates[t, 2] += rejects and not caught and not k
        cells = (
            f"{power:.2f} ({level:.3f}{f'; {silent:.3f} unwarned' * int(level > 0.07)})"
            for level, power, silent in rates / runs
        )
        row(errors, ", ".join(map(str, sizes)), p, wider, *cells)


def stream(arguments: Namespace) -> None:
    """The level where rows share a hash. Sorted data is the worst case: neighbours are alike."""
    header("N", "pairs of rows that share a hash", "level at 0.05")
    for n in (3177, 3178, 50_000, 10**6):
        _, counts = np.unique(_counter(NumPyBackend(), n), return_counts=True)
        level, rng = "", np.random.default_rng(0)
        if n == 50_000:
            x, labels = np.sort(rng.normal(size=n)), np.arange(n) % 2
            tests = (
                dg.disco(x, rng.permutation(labels), permutations=19, seed=s) for s in range(RUNS)
            )
            level = f"{np.mean([test.pvalue <= 0.05 for test in tests]):.3f}"
        row(f"{n:,}", np.sum(counts - 1), level)


def tails(arguments: Namespace) -> None:
    """The methods with no permutations, where 100,000 give p near 0.001. ! marks a warning."""
    rng = np.random.default_rng(0)
    cases = {
        "normal, 3 × 100, p = 2": (rng.normal(size=(300, 2)), np.arange(300) % 3),
        "normal, 3 × 100, p = 1,000": (rng.normal(size=(300, 1000)), np.arange(300) % 3),
        "normal, 30 and 270, p = 10": (rng.normal(size=(300, 10)), np.arange(300) < 30),
        "normal, 2 × 10, p = 2": (rng.normal(size=(20, 2)), np.arange(20) % 2),
        "normal, 3 and 297, p = 10": (rng.normal(size=(300, 10)), np.arange(300) < 3),
        "lognormal, 20 and 180, p = 3": (rng.lognormal(size=(200, 3)), np.arange(200) < 20),
        "0 or 1, 20 and 180, p = 1": (rng.random(200) < 0.2, np.arange(200) < 20),
        "Cauchy, 30 and 270, p = 2": (rng.standard_cauchy((300, 2)), np.arange(300) < 30),
    }
    methods = ("permutation", "moments", "asymptotic", "bound")
    header("data", *methods)
    for name, (x, groups) in cases.items():
        # Of many relabelings, take the one whose F lies at that quantile.
        orders = np.array([rng.permutation(len(x)) for _ in range(4000)])
        f = [dg.disco(x, groups[order], permutations=0).statistic for order in orders]
        extreme, cells = groups[orders[np.argsort(f)[-4]]], []
        for method in methods:
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = dg.disco(x, extreme, method=method, permutations=100_000, seed=1)
            cells.append(f"{found.pvalue:.2g}{' !' * bool(caught)}")
        row(name, *cells)

    print()
    header("N", *methods[1:3])
    for n in (500, 2000, 4000):
        data = normal_data(n, 10, 4)
        seconds, _ = race({m: partial(dg.disco, *data, method=m) for m in methods[1:3]}, 1)
        row(n, *map(duration, seconds.values()))
