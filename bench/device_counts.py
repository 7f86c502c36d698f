"""What a GPU is asked to do, counted on the emulated device of `tests/emulator`."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import discogpu as dg
from bench.timing import duration, header, row, versus
from discogpu.backend.choose import named
from tests import emulator
from tests.emulator.ledger import Ledger, recording, rehearsed

CARD = {
    "gemm32": 20e12, "gemm64": 0.5e12, "bytes": 600e9, "terms": 18e9, "keys": 2e9, "launches": 2e5
}  # fmt: skip
"""What an example card does in a second."""


def estimate(ledger: Ledger) -> float:
    """Seconds on the example card, if nothing overlaps."""
    counts = {kind: ledger.work(kind) for kind in ("gemm32", "gemm64")}
    counts |= {"bytes": ledger.bytes("elementwise"), "keys": ledger.work("sort")}
    counts["terms"] = ledger.work("elementwise")
    return sum(n / CARD[kind] for kind, n in (counts | {"launches": ledger.launches}).items())


def jobs(cupy: Any) -> dict[str, tuple[Callable[[], Any], int]]:
    """Each job, and how many times it is repeated to make the work that is named."""
    rng, rows = np.random.default_rng(0), np.arange(8000)
    x, stack, genes, counts = map(
        cupy.asarray,
        (
            *map(rng.standard_normal, [(8000, 50), (1000, 120, 10), (20_000, 200)]),
            rng.poisson(3, (2000, 500)),
        ),
    )
    factors = {"A": (rows[:2000] % 3).astype(str), "B": (rows[:2000] % 4).astype(str)}
    wide = cupy.asarray(np.random.default_rng(1).standard_normal((4000, 1000)))
    columns = cupy.asarray(np.random.default_rng(2).standard_normal((5000, 200)))
    paper = dg.alternatives.NoncentralT(0.06, dimension=1000)
    narrow = dg.alternatives.NoncentralT()
    screen = np.repeat(np.arange(501), [2000, *rng.integers(50, 151, 500)])
    cells = cupy.asarray(rng.normal(size=(len(screen), 50)))
    once = {
        "N = 8,000, K = 4": partial(dg.disco, x, rows % 4),
        "N = 8,000, K = 2": partial(dg.disco, x, rows % 2),
        "N = 4,000, p = 1,000, K = 2": partial(dg.disco, wide, rows[:4000] % 2),
        "N = 2,000, K = 4": partial(dg.disco, x[:2000], rows[:2000] % 4),
        "N = 2,000, K = 200": partial(dg.disco, x[:2000], rows[:2000] % 200),
        "Bray–Curtis, N = 2,000, p = 500": partial(
            dg.disco, counts, rows[:2000] % 4, metric="braycurtis"
        ),
        "3 × 4 model, N = 2,000": partial(dg.disco_model, "~ A * B", factors, response=x[:2000]),
        "all pairs of 40 groups of 50": partial(dg.pairwise, x[:2000], rows[:2000] % 40),
        "500 groups against a control": partial(dg.pairwise, cells, screen, control=0),
        "`by_column`, N = 5,000, p = 200": partial(dg.by_column, columns, rows[:5000] % 2),
        "`dispersion_test`, N = 2,000": partial(dg.dispersion_test, x[:2000], rows[:2000] % 4),
        "1,000 data sets, N = 120, p = 10": partial(dg.disco_batch, stack, rows[:120] % 4),
        "20,000 genes, N = 200, K = 2": partial(dg.disco_batch, genes, rows[:200] % 2),
    }
    study = partial(dg.power, paper, paper.groups, simulations=200, draws="device")
    once["`power` with `omnibus`, 100 runs, p = 10"] = partial(
        dg.power, narrow, narrow.groups, tests="omnibus", simulations=100, draws="device"
    )
    return {name: (job, 1) for name, job in once.items()} | {
        "`power`, 10,000 runs, p = 1,000, from 200": (study, 50)
    }


def correlated_study(arguments: Namespace) -> None:
    """The host's time for an AR(1) study, scaled up from 100 and 1,100 runs, and its uploads."""
    emulator.install()
    cov = 0.5 ** np.abs(np.subtract.outer(range(1000), range(1000)))

    def generate(rng: Any, size: int) -> Any:
        return rng.multivariate_normal(np.zeros(1000), cov, (size, 120))

    study = partial(dg.power, generate, np.arange(120) % 4, draws="device", backend="cupy", seed=1)
    assert named("cupy").screens
    with threadpool_limits(1):
        (_, one), (ledger, eleven) = (rehearsed(partial(study, simulations=n)) for n in (100, 1100))
    header("AR(1), 4 × 30 rows, p = 1,000", "uploads of the root", "host time for 10,000 runs")
    roots = sum(event.bytes >= 4 * cov.size for event in ledger.of("upload"))
    row("device draws", roots, duration(one + (eleven - one) * 99 / 10))


def main(arguments: Namespace) -> None:
    emulator.install()
    import cupy

    assert named("cupy").screens  # which probes the device, once in a process
    warnings.filterwarnings("ignore", "No permutation reached")
    header(
        "work", "launches", "waits", "uploaded MB", "elementwise GB", "broadcast Gterms",
        "GFLOP, float32", "GFLOP, float64", "million keys sorted", "peak MiB", "host time",
        "device, estimated",
    )  # fmt: skip
    for name, (job, times) in jobs(cupy).items():
        if arguments.only and arguments.only not in name:
            continue
        with dg.options(backend="cupy"), threadpool_limits(1):
            ledger, host = rehearsed(partial(job, seed=1))
        amounts = (
            ledger.bytes("elementwise"),
            *map(ledger.work, ["elementwise", "gemm32", "gemm64"]),
        )
        row(
            name,
            f"{times * ledger.launches:,}",
            f"{times * ledger.count('wait'):,}",
            f"{times * ledger.bytes('upload') / 1e6:.2g}",
            *(f"{times * amount / 1e9:.3g}" for amount in amounts),
            f"{times * ledger.work('sort') / 1e6:.1f}",
            round(ledger.peak / 2**20),
            duration(times * host),
            duration(times * estimate(ledger)),
        )


def several_devices(arguments: Namespace) -> None:
    """One test on one device and on two, and from those the estimate for a million rows."""
    emulator.install()
    n, p = 40_000, 768
    x, groups = np.random.default_rng(0).standard_normal((n, p), np.float32), np.arange(n) % 2
    seconds, pvalues = [], set()
    for device in (0, "all"):
        with dg.options(backend="cupy", device=device, memory="2 GiB"), recording() as ledger:
            pvalues.add(dg.disco(x, groups, seed=1).pvalue)
        seconds.append(max(estimate(ledger.on(number)) for number in (0, 1)))
    assert len(pvalues) == 1

    # The devices share the tiles, which grow as N². Each makes all permutations, which grow as N.
    one, two = seconds
    shared, repeated, times = 2 * (one - two), 2 * two - one, 10**6 / n
    header(f"p = {p}, K = 2", "devices", "estimated time")
    row(f"N = {n:,}, counted", 1, duration(one))
    row(f"N = {n:,}, counted", 2, versus(two, one))
    for devices in (1, 8):
        scaled = shared * times**2 / devices + repeated * times
        row("N = 1,000,000, scaled up", devices, duration(scaled))
