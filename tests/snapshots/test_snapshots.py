"""Each transcript is the one that is kept in the text file of its family."""

import re
import shlex
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import discogpu as dg
from discogpu.backend.threads import on_one_core
from discogpu.cli import figure
from discogpu.cli.main import main
from discogpu.engine.progress import Meter
from tests.every_function import CALLS
from tests.paths import CASES
from tests.snapshots import transcripts
from tests.snapshots.analyses import FAMILIES, IN_BRIEF
from tests.snapshots.commands import COMMANDS, DRAWN
from tests.snapshots.corners import DEGENERATE, DRAWS, EVERY_TEST, FORMULAS, odd_names
from tests.snapshots.figures import FIGURES
from tests.snapshots.files import saved

KEPT = Path(__file__).parent / "kept"


@cache
def kept(family):
    path = KEPT / f"{family}.txt"
    parts = re.split(r"^=== (.*)\n", path.read_text("utf-8") if path.exists() else "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.fixture
def compare(request):
    def with_the_kept(family, name, text, agree=transcripts.agree):
        text, known = text.rstrip() + "\n", kept(family)
        if name in known and agree(text, known[name]):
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


@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        (family, start)
        for family, count in IN_BRIEF.items()
        for start in range(1000, 1000 + count, 5)
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_more_analyses_in_brief(compare, family, seeds):
    """A limit of a warning shows only in the few analyses that come near it."""
    lines = []
    for seed in range(seeds, seeds + 5):
        call = family(np.random.default_rng([seed, *family.__name__.encode()]))
        lines += transcripts.transcript(call, transcripts.in_brief).splitlines()
    compare("in_brief", f"{family.__name__} {seeds}", "\n".join(line[:48] for line in lines))


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_data(compare, name):
    x, groups = DEGENERATE[name]
    calls = (partial(function, x, groups, **keywords) for function, keywords in EVERY_TEST)
    texts = (transcripts.transcript(call, transcripts.in_brief) for call in calls)
    compare("degenerate", name, "\n".join(texts))


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas(compare, formula):
    def terms(result):
        return " ".join(f"{t.name} {t.df} {t.statistic:.5f};" for t in result.terms.values())

    call = partial(dg.disco_model, formula, odd_names(), permutations=0, missing="drop")
    compare("formulas", formula, transcripts.transcript(call, terms))


@pytest.mark.parametrize("name", DRAWS)
def test_device_draws(compare, name):
    drawn = []

    def generate(rng, size):
        drawn.append(np.asarray(DRAWS[name](rng, (40, 50))))
        return rng.random((size, 4))

    dg.power(generate, [0, 0, 1, 1], simulations=1, level=0.5, draws="device", seed=1)
    compare("draws", name, f"{drawn[0].dtype} {transcripts.checksum(drawn[0][:, ::5] * 1.0)}")


@pytest.mark.parametrize("seed", range(240))
def test_files(compare, seed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    status = main(["run", *saved(np.random.default_rng(seed)), "--permutations=0"])
    output, errors = capsys.readouterr()
    rows = [line for line in output.splitlines() if line.startswith(("  ", "Total", "The resp"))]
    compare("files", str(seed), "\n".join([*errors.splitlines(), *rows, f"exit status {status}"]))


@pytest.mark.parametrize("name", CALLS)
def test_progress_and_the_least_budget(compare, name, monkeypatch):
    """How much of its bar each path fills, how often it lets Ctrl-C in, and the budgets that it
    asks for in turn."""
    reported, advance, asked = [], Meter.advance, [1000]

    def noted(meter, fraction=1.0):
        reported.append(meter.share * fraction if meter.report else 0)
        advance(meter, fraction)

    monkeypatch.setattr(Meter, "advance", noted)
    with on_one_core(), dg.options(kernels=False, progress=True):
        CALLS[name](np.asarray)
        filled, steps = sum(reported), len(reported)
        for _ in range(4):
            try:
                with dg.options(memory=asked[-1], progress=False):
                    CALLS[name](np.asarray)
                break
            except ValueError as error:
                asked.append(int(re.findall(r"at least ([\d,]+)", str(error))[0].replace(",", "")))
    compare("resources", name, f"{filled:.3f} in {steps} steps {asked[1:]}")


@pytest.mark.parametrize("budget", ["1 GiB", "2 MiB"])
@pytest.mark.parametrize("name", CALLS)
def test_the_work_of_a_device(compare, emulated, name, budget):
    """Launches, waits, uploads and their bytes, which the emulator counts exactly."""
    from tests.emulator.ledger import recording

    with dg.options(memory=budget):
        CALLS[name](emulated.asarray)  # which also probes the device
        with recording() as ledger:
            CALLS[name](emulated.asarray)
    counts = ledger.launches, ledger.count("wait"), ledger.count("upload"), ledger.bytes("upload")
    compare("device", f"{name} in {budget}", " ".join(map(str, counts)), transcripts.nearly_equal)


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
        pictures_and_versions = r'base64,[^"]*|(?<=<dd>)discogpu \d[^<]*|(?<="versions": \{)[^}]*'
        output = re.sub(pictures_and_versions, "", output)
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
