"""A type checker accepts sound calls of the public functions, and flags mistaken ones."""

import re
import subprocess
import sys

import pytest

from tests.paths import ROOT

SOUND = """
import numpy as np
import discogpu as dg
x, groups = dg.datasets.iris()
p: float = dg.disco(np.ones((4, 2)), list("aabb"), metric="cosine", seed=np.int64(1)).pvalue
dg.disco([1, 2.5, None, 4], range(4), missing="drop", strata=[(0, "a")] * 4)
dg.pairwise([[1, 2], [3, 4]], groups, adjust=None, seed=np.random.default_rng())
dg.disco_batch([x, x], groups, adjust="max-t", backend="cupy")
dg.disco_model("y ~ a", {"y": [1.0], "a": ["b"]}, clusters="a", scheme="wild")
dg.power(dg.alternatives.NoncentralT(), groups, tests=["disco", "pillai"], draws="device")
"""
MISTAKEN = [
    'dg.disco("text", groups)',
    "dg.disco(x, 3.5)",
    'dg.disco(x, groups, metric="bray")',
    'dg.disco(x, groups, seed="one")',
    'dg.pairwise(x, groups, adjust="max-t")',
    'dg.dispersion_test(x, groups, centre="center")',
    'dg.disco_model("y ~ a", {"y": x}, decomposition="type3")',
    'dg.options(precision="float32")',
]


def test_mypy_flags_the_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    program = tmp_path / "program.py"
    program.write_text(SOUND + "\n".join(MISTAKEN))
    command = [sys.executable, "-m", "mypy", str(program)]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = set(map(int, re.findall(r"\.py:(\d+): error", report)))
    first = SOUND.count("\n") + 1
    assert flagged == set(range(first, first + len(MISTAKEN))), report
