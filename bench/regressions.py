"""Each public function beside an earlier release, on small data and on large.

Small data shows what the checks of the arguments cost, and large data the arithmetic. The releases
take short turns at each row, so that a busy spell hits both.
"""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from subprocess import PIPE, Popen

from bench.release import ROOT, checked_out
from bench.timing import duration, header, row

DATA = """
rng = np.random.default_rng(0)
small, large, wide = (rng.normal(size=shape) for shape in [(60, 4), (2000, 50), (60, 2000)])
three, four, pairs = np.arange(60) % 3, np.arange(2000) % 4, np.arange(60) // 3
d = np.linalg.norm(large[:200, None] - large[:200], axis=2)
counts, stack = rng.poisson(3, (500, 100)), rng.normal(size=(500, 60, 10))
guides = np.repeat(np.arange(101), [200] + [18] * 100)
sparse = 1.0 * (rng.random((2000, 1)) < 0.02 * (guides[:, None] > 80))
table = {"a": three, "b": np.arange(60) % 2, "z": rng.normal(size=60), "y": small[:, 0]}
factors = {"a": four, "b": np.arange(2000) % 3}
long, genes = rng.normal(size=5000), rng.poisson(2, (3000, 200))
images = rng.normal(size=(200, 20000))
wide_t = dg.alternatives.NoncentralT(dimension=1000)
def normal(rng, size): return rng.normal(size=(size, 60, 10))
"""
WORK = {
    "disco, N = 60": "dg.disco(small, three, seed=1)",
    "disco, N = 60, one column": "dg.disco(small[:, 0], three, seed=1)",
    "disco, N = 60, strata": "dg.disco(small, three, strata=pairs, seed=1)",
    "disco, N = 200, distances": "dg.disco(d, four[:200], distance=True, seed=1)",
    "disco, N = 500, Bray–Curtis": "dg.disco(counts, four[:500], metric='braycurtis', seed=1)",
    "disco, N = 2,000": "dg.disco(large, four, seed=1)",
    "disco, N = 2,000, K = 101": "dg.disco(large, guides, seed=1)",
    "disco, N = 5,000, one column": "dg.disco(long, np.arange(5000) % 4, seed=1)",
    "disco, N = 200, p = 20,000": "dg.disco(images, four[:200], seed=1)",
    "energy_test, N = 60": "dg.energy_test(small, three, seed=1)",
    "omnibus, N = 60": "dg.omnibus(small, three, seed=1)",
    "omnibus, N = 60, p = 2,000": "dg.omnibus(wide, three, seed=1)",
    "omnibus, N = 2,000": "dg.omnibus(large, four, seed=1)",
    "dispersion_test, N = 60": "dg.dispersion_test(small, three, seed=1)",
    "effect_size, N = 60": "dg.effect_size(small, three)",
    "effect_size, N = 2,000": "dg.effect_size(large, four)",
    "pairwise, N = 60": "dg.pairwise(small, three, seed=1)",
    "pairwise, 100 against a control": "dg.pairwise(large, guides, control=0, seed=1)",
    "pairwise, most pairs all zero": "dg.pairwise(sparse, guides, control=0, seed=1)",
    "by_column, 4 columns": "dg.by_column(small, three, seed=1)",
    "by_column, 2,000 columns": "dg.by_column(wide, three, seed=1)",
    "disco_batch, 500 sets": "dg.disco_batch(stack, three, seed=1)",
    "disco_batch, max-T": "dg.disco_batch(stack, three, adjust='max-t', seed=1)",
    "disco_batch, 3,000 genes": "dg.disco_batch(genes, four[:200] % 2, seed=1)",
    "disco_model, N = 60": "dg.disco_model('y ~ z + C(a) * C(b)', table, seed=1)",
    "disco_model, N = 2,000": "dg.disco_model('~ C(a) * C(b)', factors, response=large, seed=1)",
    "power, 1,000 runs": "dg.power(normal, three, simulations=1000, seed=1)",
    "power, p = 1,000": "dg.power(wide_t, wide_t.groups, simulations=20, seed=1)",
}
SCRIPT = """
import sys, time, timeit, warnings, numpy as np, discogpu as dg
warnings.simplefilter("ignore")
{data}
with dg.options(kernels={kernels}):
    for line in sys.stdin:
        timer, times, start = timeit.Timer(line, globals=globals()), [], time.perf_counter()
        while time.perf_counter() - start < 0.1:
            times.append(timer.timeit(1))
        print(min(times), flush=True)
"""
Timer = Callable[[str], float]


def main(arguments: Namespace) -> None:
    print(f"In brackets: the time as a multiple of commit {arguments.release}'s.\n")
    header("work", "array API alone", "with kernels")
    with checked_out(arguments.release) as release, ExitStack() as stack:
        ways = [
            [stack.enter_context(_timer(folder, kernels)) for folder in (release, ROOT)]
            for kernels in (False, True)
        ]
        for name, line in WORK.items():
            if (arguments.only or "") in name:
                row(name, *(_in_turns(line, *timers, arguments.repeats) for timers in ways))


def _in_turns(line: str, theirs: Timer, own: Timer, repeats: int) -> str:
    _warming, *turns = [(theirs(line), own(line)) for _ in range(1 + repeats)]
    seconds, ratio = median(new for _, new in turns), median(new / old for old, new in turns)
    return f"{duration(seconds)} ({ratio:.2f})"


@contextmanager
def _timer(folder: Path, kernels: bool) -> Iterator[Timer]:
    """Times lines in a process that has that folder's package."""
    command = [sys.executable, "-c", SCRIPT.format(data=DATA, kernels=kernels)]
    variables = os.environ | {"PYTHONPATH": str(folder)}
    with Popen(command, stdin=PIPE, stdout=PIPE, cwd=folder, env=variables, text=True) as process:

        def seconds(line: str) -> float:
            time.sleep(0.1)  # the other process's BLAS threads are still spinning
            print(line, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds
