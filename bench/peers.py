"""Other packages, each from raw data to a p-value. Each returns its statistic."""

import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

Peer = Callable[[np.ndarray, np.ndarray, int], float]


def _samples(x: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    return [x[groups == k] for k in np.unique(groups)]


def scikit_bio(x: np.ndarray, groups: np.ndarray, permutations: int) -> float:
    """F, since DISCO is PERMANOVA on the square root of the distances."""
    from scipy.spatial.distance import pdist, squareform
    from skbio.stats.distance import DistanceMatrix, permanova

    matrix = DistanceMatrix(squareform(np.sqrt(pdist(x))), validate=False)
    return permanova(matrix, groups, permutations=permutations, engine="numba")["test statistic"]


def pted(x: np.ndarray, groups: np.ndarray, permutations: int) -> float:
    """The unbiased energy distance times n·m / (n + m)."""
    import pted

    return pted.pted(*_samples(x, groups), permutations=permutations, return_all=True)[0]


def dcor(x: np.ndarray, groups: np.ndarray, permutations: int) -> float:
    """The energy statistic."""
    import dcor

    return dcor.homogeneity.energy_test(*_samples(x, groups), num_resamples=permutations).statistic


def hyppo(x: np.ndarray, groups: np.ndarray, permutations: int) -> float:
    """A rescaled distance covariance, which is not the paper's statistic."""
    from hyppo.ksample import DISCO

    return DISCO().test(*_samples(x, groups), reps=permutations, auto=False).stat


def _timed(peer: Peer, x: np.ndarray, groups: np.ndarray, count: int, pipe: Connection) -> None:
    warnings.simplefilter("ignore")  # hyppo warns of fewer than 1,000 replicates
    try:
        few = np.concatenate([np.flatnonzero(groups == k)[:10] for k in (0, 1)])
        peer(x[few], groups[few], 9)  # imports and compiles
        pipe.send(None)
        start = time.perf_counter()
        statistic = peer(x, groups, count)
        pipe.send((time.perf_counter() - start, statistic))
    except ValueError:  # hyppo takes only groups of one size
        pipe.send("refuses")
    except MemoryError:  # dcor holds all N²·p differences
        pipe.send("out of memory")


def within_limit(
    peer: Peer, x: np.ndarray, groups: np.ndarray, count: int, limit: float
) -> tuple[float, float] | str:
    """One warm run's seconds and statistic, in a process that is ended at the limit."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_timed, args=(peer, x, groups, count, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() or (ours.recv() if ours.poll(limit) else f"> {limit:g} s")
    except EOFError:
        return "fails"
    finally:
        process.kill()
        process.join()


def in_r(code: str, table: np.ndarray, limit: float) -> tuple[float, ...] | str:
    """Seconds for `code`, and the numbers it leaves in `found`. It sees the matrix `table`."""
    if not shutil.which("Rscript"):
        return "no R"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        table.astype(np.float64).tofile(path)
        packages = (name for name in ("energy", "vegan") if f"{name}::" in code)
        loading = "".join(f"invisible(loadNamespace('{name}')); " for name in packages)
        script = (
            f"table <- matrix(readBin(commandArgs(TRUE)[1], 'double', {table.size}), "
            f"{len(table)}, byrow = TRUE); {loading}seconds <- system.time({{{code}}})[[3]]; "
            "cat(sprintf('%.17g', c(seconds, found)))"
        )
        try:
            done = subprocess.run(
                ["Rscript", "-e", script, path], capture_output=True, timeout=limit + 3, check=True
            )
        except subprocess.TimeoutExpired:
            return f"> {limit:g} s"
    return tuple(map(float, done.stdout.split()))
