"""``discogpu run`` on large files, beside pandas and `disco`, each in a fresh process."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from bench.timing import duration, header, row

SCRIPT = """
import contextlib, io, sys, time
import formulaic, pandas as pd, psutil, pyarrow.csv, pyarrow.compute, scipy.special
import discogpu as dg
from discogpu.cli.main import main

def high_water():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

before, start = psutil.Process().memory_info().rss, time.perf_counter()
if sys.argv[1] == "pandas":
    table = pd.read_csv(sys.argv[2])
    dg.disco(table.drop(columns="g"), table["g"], index=2, permutations=0)
else:
    with contextlib.redirect_stdout(io.StringIO()):
        assert not main(["run", sys.argv[2], ". ~ g", "--index", "2", "--permutations", "0"])
print(time.perf_counter() - start, high_water() - before)
"""


def main(arguments: Namespace) -> None:
    header("file", "rows × columns", "pandas", "discogpu run", "ratio", "growth of memory")
    for n, p in [(200, 13_000), (26_000, 100), (2000, 13_000), (260_000, 100)]:
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder, "table.csv"), n, p)
            (theirs, _), (own, peak) = (_best(who, path) for who in ("pandas", "discogpu"))
            size = os.path.getsize(path)
        cells = (
            duration(theirs),
            duration(own),
            f"{own / theirs:.1f}×",
            f"{peak / size:.1f}× the file",
        )
        row(f"{size / 1e6:.0f} MB", f"{n:,} × {p:,}", *cells)


def _write(path: Path, n: int, p: int) -> None:
    values = np.random.default_rng(0).normal(size=(100, p)).round(4)
    lines = [f"g{k % 4}," + ",".join(map(str, own)) + "\n" for k, own in enumerate(values.tolist())]
    path.write_text("g," + ",".join(f"y{k}" for k in range(p)) + "\n" + "".join(lines) * (n // 100))


def _best(who: str, path: Path) -> tuple[float, ...]:
    command = [sys.executable, "-c", SCRIPT, who, str(path)]
    return min(tuple(map(float, subprocess.check_output(command).split())) for _ in range(2))
