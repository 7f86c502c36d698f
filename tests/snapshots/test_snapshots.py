"""Each transcript is the one that is kept in the text file of its family."""

import re
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from discogpu.front import figure
from discogpu.front.cli import main
from tests.paths import CASES
from tests.snapshots import transcripts
from tests.snapshots.analyses import FAMILIES
from tests.snapshots.commands import COMMANDS, DRAWN
from tests.snapshots.figures import FIGURES

KEPT = Path(__file__).parent / "kept"


@cache
def kept(family):
    path = KEPT / f"{family}.txt"
    parts = re.split(r"^=== (.*)\n", path.read_text("utf-8") if path.exists() else "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.fixture
def compare(request):
    def with_the_kept(family, name, text):
        text, known = text.rstrip() + "\n", kept(family)
        if transcripts.agree(text, known.get(name, "")):
            return
        if not request.config.getoption("--update-snapshots"):
            assert text == known.get(name), "if this change is meant, use --update-snapshots"
        known[name] = text
        whole = "".join(f"=== {name}\n{text}" for name, text in known.items())
        (KEPT / f"{family}.txt").write_text(whole, "utf-8")

    return with_the_kept


@pytest.mark.parametrize(
    ("family", "seed"),
    [(family, seed) for family, count in FAMILIES.items() for seed in range(count)],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_analyses(compare, family, seed):
    call = family(np.random.default_rng([seed, *family.__name__.encode()]))
    compare(family.__name__, str(seed), transcripts.transcript(call, transcripts.of_result))


@pytest.mark.parametrize("name", FIGURES)
def test_figures(compare, name):
    plot, inputs = FIGURES[name]
    text = transcripts.transcript(
        lambda: plot(*inputs(), ax=Figure().subplots()), transcripts.of_axes
    )
    compare("figures", name, text)


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(CASES)

    def printed(command):
        status = main(["run", "--seed=1", "--permutations=99", "--dpi=30", *shlex.split(command)])
        output, errors = capsys.readouterr()
        output = re.sub(r'base64,[^"]*|<p>discogpu \d[^<]*', "", output)  # a picture, and versions
        return f"{errors}{output}exit status {status}"

    return printed


@pytest.mark.parametrize("command", COMMANDS)
def test_commands(compare, run, command):
    compare("commands", command, run(command))


@pytest.mark.parametrize("command", DRAWN)
def test_the_figure_of_a_command(compare, run, command, monkeypatch, tmp_path):
    drawn = []
    monkeypatch.setattr(figure, "save", lambda page, *_: drawn.append(page))
    run(f"{command} --plot {tmp_path / 'a.png'}")
    compare("figures", command, transcripts.of_figure(*drawn))


def test_only_rounding_is_forgiven():
    assert transcripts.agree("F  1.23456, p 0.010", "F 1.23457, p 0.010")
    assert not transcripts.agree("F 1.23456", "F 1.23458")
    assert not transcripts.agree("p 0.010", "p 0.011")
    assert not transcripts.agree("df 3, p 0.010", "df 4, p 0.010")
