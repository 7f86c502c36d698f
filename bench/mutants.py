"""How many small faults the tests catch: a random sample, each under the tests that cover it.

The work is done in copies of the checkout. Which test runs which line is measured once for each
state of the source and the tests, and kept in ``build/mutants``. It needs CuPy and g++, as the
emulated GPU does.
"""

import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from hashlib import blake2b
from pathlib import Path
from queue import Queue

from bench.mutations import Mutation, mutations
from bench.release import ROOT

STAGES = {
    "cpu": ["--backend=numpy", "--backend=kernels", "--backend=strict"],
    "emulator": ["--backend=cupy", "--emulate-gpu"],
}
OTHER_LIBRARIES = ("with_jax.py", "with_torch.py")
"""Left out, since neither stage runs them."""
COMPILED = ("kernels", "variates")
"""Numba runs the code in these folders, where coverage cannot see it."""


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        copies = [_copy_checkout(Path(scratch, str(k))) for k in range(arguments.workers)]
        stages = [Covering(copies[0], stage) for stage in STAGES]
        paths = sorted(path.relative_to(copies[0]) for path in copies[0].glob("discogpu/**/*.py"))
        every = [m for p in paths if p.name not in OTHER_LIBRARIES for m in mutations(copies[0], p)]
        every = [mutation for mutation in every if (arguments.only or "") in str(mutation)]
        sample = random.Random(arguments.seed).sample(every, min(arguments.mutants, len(every)))
        idle: Queue[Path] = Queue()
        for copy in copies:
            idle.put(copy)

        def attempt(mutation: Mutation) -> bool:
            copy, failure, tried = idle.get(), "", []
            try:
                for stage in stages:
                    tests, count = stage.tests(mutation, arguments.seconds)
                    tried.append(f"{len(tests)} of {count}")
                    patience = 120 + 4 * arguments.seconds
                    if failure := _first_failure(copy, mutation, stage.options, tests, patience):
                        break
            finally:
                idle.put(copy)
            verdict = f"caught by {failure}" if failure else f"SURVIVED {' and '.join(tried)}"
            print(f"{mutation}: {verdict}", flush=True)
            return bool(failure)

        with ThreadPoolExecutor(arguments.workers) as pool:
            caught = sum(pool.map(attempt, sample))
    print(f"\n{caught} of {len(sample)} were caught, drawn from {len(every)}.")
    print("Read the survivors: one that changes no result, message or limit is no fault.")


class Covering:
    """The tests that run each line, and the seconds that each takes."""

    def __init__(self, copy: Path, stage: str) -> None:
        from coverage import CoverageData

        self.options = STAGES[stage]
        sources = sorted([*copy.glob("discogpu/**/*.py"), *copy.glob("tests/**/*.py")])
        state = blake2b(b"".join(path.read_bytes() for path in sources), digest_size=8).hexdigest()
        lines = ROOT / "build/mutants" / f"{state}-{stage}.coverage"
        log = lines.with_suffix(".log")
        if not lines.exists():
            measuring = ["--cov=discogpu", "--cov-context=test", "--cov-report=", "-n", "2"]
            timing = ["--durations=0", "--durations-min=0"]
            done = _pytest(copy, [*self.options, *measuring, *timing], None)
            if done.returncode:
                raise SystemExit(f"The tests must pass first.\n{_summary(done.stdout)}")
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text(done.stdout)
            shutil.copy(copy / ".coverage", lines)
        timed = re.findall(r"^([\d.]+)s call +(.*)$", log.read_text(), re.MULTILINE)
        self.seconds = {test: float(seconds) + 0.01 for seconds, test in timed}
        data = CoverageData(str(lines))
        data.read()
        self.lines = {
            Path("discogpu", name.rpartition("/discogpu/")[2]): data.contexts_by_lineno(name)
            for name in data.measured_files()
        }

    def tests(self, mutation: Mutation, seconds: float) -> tuple[list[str], int]:
        """As many as fit into those `seconds`, and how many cover the mutation in all.

        Test functions take turns with their cases, so that the first are quick and varied.
        """
        covering = sorted(self._covering(mutation), key=lambda test: (self.seconds[test], test))
        spent, finish = defaultdict[str, float](float), {}
        for test in covering:
            function = test.partition("-")[0]  # with its first parameter
            spent[function] += self.seconds[test]
            finish[test] = spent[function]
        chosen = []
        for test in sorted(covering, key=finish.__getitem__):
            if seconds > 0:
                chosen.append(test)
                seconds -= self.seconds[test]
        return chosen, len(covering)

    def _covering(self, mutation: Mutation) -> set[str]:
        lines, statement = self.lines.get(mutation.path, {}), mutation.statement
        contexts = lines.get(mutation.node.lineno) or lines.get(statement.lineno, [])
        if mutation.path.parent.name in COMPILED:
            names = "kernels", "test_stream", "test_gate", "draws"
            contexts = [*contexts, *(f"{t}|" for t in self.seconds if any(n in t for n in names))]
        elif mutation.on_import:  # a constant or a default serves each test that uses its module
            contexts = {context for line in lines.values() for context in line}
            if len(contexts) <= 3:  # it has only constants, so any test may use it
                return set(self.seconds)
        return {context.rpartition("|")[0] for context in contexts} & set(self.seconds)


def _first_failure(
    copy: Path, mutation: Mutation, options: list[str], tests: list[str], patience: float
) -> str:
    """The test that fails under the mutation, or nothing."""
    if not tests:
        return ""
    path, listing = copy / mutation.path, copy / "covering.txt"
    source, stamp = path.read_bytes(), path.stat().st_mtime_ns
    listing.write_text("\n".join(tests))
    path.write_bytes(mutation.applied_to(source))
    try:
        compiled = mutation.path.parent.name in COMPILED
        variables = {"NUMBA_CACHE_DIR": str(copy / "mutated")} if compiled else {}
        done = _pytest(copy, [*options, "-x", f"@{listing}"], patience, **variables)
    except subprocess.TimeoutExpired:
        return "the clock"
    finally:
        path.write_bytes(source)
        os.utime(path, ns=(stamp, stamp))  # which keeps the compiled kernels valid
    if not done.returncode:
        return ""
    said = _summary(done.stdout) or done.stderr.strip() or "a crash"
    return said.splitlines()[0][:120]


def _pytest(
    copy: Path, options: list[str], patience: float | None, **variables: str
) -> subprocess.CompletedProcess[str]:
    variables = os.environ | variables | {"PYTHONPATH": str(copy)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", *options]
    return subprocess.run(
        command, cwd=copy, env=variables, capture_output=True, text=True, timeout=patience
    )


def _summary(output: str) -> str:
    return "\n".join(re.findall(r"^(?:FAILED|ERROR) (.*)$", output, re.MULTILINE))


def _copy_checkout(target: Path) -> Path:
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).splitlines():
        if (ROOT / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, target / name)
    return target
