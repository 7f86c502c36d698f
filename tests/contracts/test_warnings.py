"""Each warning is raised, in Python and on the command line, and its remedy then ends it."""

import ast
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import discogpu as dg
from discogpu.cli.main import main
from tests.contracts.warnings_of_analyses import DOUBTS
from tests.contracts.warnings_of_files import RUNS
from tests.contracts.warnings_of_python import CALLS

FLAGS = {
    "pairwise": "--pairwise",
    "omnibus": "--omnibus",
    "by_column": "--by-column",
    "dispersion_test": "--dispersion",
    "effect_size": "--effect-size",
}
CLASSES = dg.InputWarning, dg.ValidityWarning, dg.PerformanceWarning
NOT_OPTIONS = ("data", "formula", "function")
IN_WORDS = ({"index": 0.25}, {"distance": True})
"""Remedies that a warning gives with no value, as in "lower the index"."""


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    assert {warning.category for warning in caught} <= set(CLASSES)
    return [str(warning.message) for warning in caught]


def in_python(doubt):
    data, options = doubt.data, dict(doubt.options)
    if doubt.function != "effect_size":
        options = {"permutations": 199, "seed": 1} | options
    if doubt.function == "disco_model":
        return heard(lambda: dg.disco_model(doubt.formula, data, **options))
    options |= {name: data[options[name]] for name in ("strata", "clusters") if name in options}
    x = data.filter(regex=r"^y\d*$").to_numpy()
    return heard(lambda: getattr(dg, doubt.function)(x, data["g"].to_numpy(), **options))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["run", "--permutations=199", "--seed=1", *arguments])
        said = capsys.readouterr().err
        assert status == 0, said
        return said.splitlines()

    return run


def as_typed(value):
    return ("no", "yes")[value] if isinstance(value, bool) else value


def on_the_command_line(doubt, command):
    doubt.data.to_csv("table.csv", index=False)
    flags = [f"--{name}={as_typed(v)}" for name, v in doubt.options.items()]
    if doubt.function in FLAGS:
        flags.append(f"{FLAGS[doubt.function]}=g")
    return command("table.csv", doubt.formula, *flags)


def remedied(doubt, remedy):
    options = doubt.options | {k: v for k, v in remedy.items() if k not in NOT_OPTIONS}
    others = {name: value for name, value in remedy.items() if name in NOT_OPTIONS}
    return replace(doubt, options={k: v for k, v in options.items() if v is not None}, **others)


def check(doubt, run, spelled):
    (message, *_) = [said for said in run(doubt) if doubt.says in said] or [None]
    assert message, "the warning was not raised"
    assert doubt.remedies
    for remedy in doubt.remedies:
        for name, value in remedy.items():
            if name not in NOT_OPTIONS and value is not None and {name: value} not in IN_WORDS:
                blocks = name in ("strata", "clusters")  # whose column a warning may not know
                assert spelled(name, "" if blocks else value) in message
        assert [said for said in run(remedied(doubt, remedy)) if doubt.says in said] == []
    return message


@pytest.mark.parametrize("doubt", DOUBTS, ids=str)
def test_in_python(doubt):
    message = check(doubt, in_python, lambda name, value: f"{name}={value!r}".removesuffix("''"))
    assert " --" not in message


@pytest.mark.parametrize("doubt", [d for d in DOUBTS if d.on_the_command_line], ids=str)
def test_on_the_command_line(doubt, command):
    message = check(
        doubt,
        lambda one: on_the_command_line(one, command),
        lambda k, v: f"--{k} {as_typed(v)}".strip(),
    )
    assert "disco_model" not in message
    assert "='" not in message


@pytest.mark.parametrize("says", CALLS)
def test_what_only_a_program_can_draw(says):
    drawing, *remedies = CALLS[says]
    assert [said for said in heard(drawing) if says in said]
    assert [heard(remedy) for remedy in remedies] == [[]] * max(1, len(remedies))


def written(table):
    if not isinstance(table, dict):
        Path("table.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
        return "table.csv"
    with pd.ExcelWriter("table.xlsx") as book:
        for name, frame in table.items():
            frame.to_excel(book, sheet_name=name, index=False)
            book.sheets[name].sheet_state = "hidden" if name.startswith("_") else "visible"
    return "table.xlsx"


@pytest.mark.parametrize("says", RUNS)
def test_what_only_the_command_line_gives(says, command):
    def draws(run):
        Path("second.csv").write_text(run.second)
        said = command(written(run.table), run.formula, *shlex.split(run.flags))
        return any(says in line for line in said)

    drawing, *remedies = RUNS[says]
    assert draws(drawing)
    assert [draws(run) for run in remedies] == [False] * max(1, len(remedies))


def warnings_in_the_source():
    """The place and the words of each warning that the source makes."""
    names = {category.__name__ for category in CLASSES}
    for path in Path(dg.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in names:
                yield f"{path}:{node.lineno}", words(node) or words_of_name(node, tree)


def words_of_name(call, tree):
    """Those of the variable or function that gives the call its text."""
    name = getattr(call.args[0], "func", call.args[0]).id
    for node in ast.walk(tree):
        if name in (getattr(node, "name", ""), *map(ast.unparse, getattr(node, "targets", []))):
            return words(node)
    return ""


def words(node):
    texts = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return "|".join(text for text in texts if isinstance(text, str))


def test_no_warning_is_left_out():
    listed = [doubt.says for doubt in DOUBTS] + [*CALLS, *RUNS]
    found = dict(warnings_in_the_source())
    assert len(found) > 60
    assert [place for place, text in found.items() if not any(s in text for s in listed)] == []


def test_one_class_can_be_an_error_while_another_is_silenced():
    sites = [0, 0, 0, 1, 1, 1]
    with warnings.catch_warnings(action="error", category=dg.ValidityWarning):
        warnings.simplefilter("ignore", dg.InputWarning)
        assert dg.disco([7] * 6, sites).pvalue == 1
        with pytest.raises(dg.DiscoWarning, match="constant within each stratum"):
            dg.disco(range(6), sites, strata=sites)
