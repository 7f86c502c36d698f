"""The manual's examples run, and print what the manual says that they print."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import discogpu as dg
from discogpu.cli.main import main, parser
from tests.paths import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
EXAMPLE = re.compile(
    r"^```(python|sh(?=\ndiscogpu run))\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [n for n in PAGES if EXAMPLE.search(TEXT[n]) and n != "gpu.md"])
def test_examples(page, capsys):
    follow(page, capsys)


def test_examples_on_a_gpu(gpus, capsys):
    follow("gpu.md", capsys)


def test_one_word_moves_the_worked_study_to_another_backend(lib):
    if lib.name not in ("torch", "cupy"):
        pytest.skip("the others draw on NumPy")
    code = "".join(code for _, code, _ in EXAMPLE.findall(TEXT["study.md"])[:2])
    code, pvalues = code.replace("simulations=200", "simulations=8"), []
    for backend in ("numpy", lib.name):
        exec(code.replace('"numpy"', repr(backend)), names := {})
        pvalues.append([s[test].pvalues for s in names["study"].studies for test in s])
    assert np.mean(np.equal(*pvalues)) > 0.9  # rounding may turn a count into another


def follow(page, capsys):
    names = {}
    for language, code, output in EXAMPLE.findall(TEXT[page]):
        if language == "sh":
            assert {main(shlex.split(line)[1:]) for line in code.splitlines()} == {0}
        elif "__main__" in code:
            Path("script.py").write_text(code, encoding="utf-8")
            print(subprocess.check_output([sys.executable, "script.py"], text=True), end="")
        else:
            exec(code, names)
        assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", TEXT[page])
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_each_public_name_and_flag_is_in_the_manual(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["run", "--help"])
    flags = set(re.findall(r"--[\w-]+\w", capsys.readouterr().out))
    assert {flag for flag in flags if flag not in TEXT["command-line.md"]} == set()
    assert [name for name in dg.__all__ + dg.plot.__all__ if name not in TEXT["api.md"]] == []
