"""Timing the same lines under this checkout and under an earlier commit, in turns."""

import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = """
import time, warnings, numpy as np, discogpu as dg
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
{setup}
with dg.options(kernels={kernels}):
    {warming}
    start = time.perf_counter()
    {work}
    print(time.perf_counter() - start)
"""


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit, "discogpu"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def warm_seconds(scripts: dict[Path, str], repeats: int) -> list[float]:
    """The median of what each script prints, run in a fresh process with that folder's package."""
    found: dict[Path, list[float]] = {folder: [] for folder in scripts}
    for _ in range(repeats):
        for folder, script in scripts.items():
            variables = os.environ | {"PYTHONPATH": str(folder)}
            command = [sys.executable, "-c", script]
            found[folder].append(float(subprocess.check_output(command, cwd=folder, env=variables)))
    return [statistics.median(times) for times in found.values()]
