"""What a GPU is asked to do, counted on the emulated device of `tests/emulator`."""

from argparse import Namespace

import numpy as np

import discogpu as dg
from bench.timing import header, row
from tests import emulator
from tests.emulator.ledger import Ledger, recording

CARD = {"gemm32": 20e12, "gemm64": 0.5e12, "bytes": 600e9, "keys": 2e9, "launches": 2e5}
"""What an example card does in a second."""


def estimate(ledger: Ledger) -> float:
    """Seconds on the example card, if nothing overlaps."""
    counts = {kind: ledger.work(kind) for kind in ("gemm32", "gemm64")}
    counts |= {"bytes": ledger.bytes("elementwise"), "keys": ledger.work("sort")}
    return sum(n / CARD[kind] for kind, n in (counts | {"launches": ledger.launches}).items())


def main(arguments: Namespace) -> None:
    emulator.install()
    import cupy

    def normal(*shape: int) -> cupy.ndarray:
        return cupy.asarray(np.random.default_rng(0).normal(size=shape))

    rows, x, stack = np.arange(8000), normal(8000, 50), normal(1000, 120, 10)
    factors = {"A": (rows[:2000] % 3).astype(str), "B": (rows[:2000] % 4).astype(str)}
    jobs = {
        "N = 8,000, K = 4": lambda: dg.disco(x, rows % 4, seed=1),
        "N = 8,000, K = 2": lambda: dg.disco(x, rows % 2, seed=1),
        "N = 2,000, K = 4": lambda: dg.disco(x[:2000], rows[:2000] % 4, seed=1),
        "N = 2,000, K = 200": lambda: dg.disco(x[:2000], rows[:2000] % 200, seed=1),
        "3 × 4 model, N = 2,000": lambda: dg.disco_model(
            "~ A * B", factors, response=x[:2000], seed=1
        ),
        "1,000 data sets, N = 120, p = 10": lambda: dg.disco_batch(stack, rows[:120] % 4, seed=1),
    }
    header(
        "work", "launches", "waits", "uploads", "elementwise GB", "GFLOP, float32",
        "GFLOP, float64", "million keys sorted", "peak MiB", "estimate",
    )  # fmt: skip
    for name, job in jobs.items():
        with dg.options(backend="cupy"), recording() as ledger:
            job()
        amounts = ledger.bytes("elementwise"), ledger.work("gemm32"), ledger.work("gemm64")
        row(
            name,
            ledger.launches,
            ledger.count("wait"),
            ledger.count("upload"),
            *(f"{amount / 1e9:.3g}" for amount in amounts),
            f"{ledger.work('sort') / 1e6:.1f}",
            round(ledger.peak / 2**20),
            f"{1e3 * estimate(ledger):.1f} ms",
        )
