"""The command line's analyses, output and mistakes."""

import csv
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.cli.main import main
from discogpu.engine.procedures.null import Null
from tests.paths import DATA

TABLE = pd.read_csv(DATA / "r_data.csv")
Y = TABLE[["y1", "y2"]].to_numpy()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)

    def run(*arguments, status=0):
        try:
            found = main(["run", "--seed", "1", *arguments])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def test_demo():
    command = [sys.executable, "-m", "discogpu", "demo"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(f in out for f in ("2.781", "3.568", "1.566", "124.597", "1.775"))


def test_doctor(capsys, monkeypatch):
    assert main(["doctor", "--backend", "numpy"]) == 0
    report = capsys.readouterr().out
    assert all(part in report for part in (np.__version__, "GiB free", "paper's tables: ok"))
    screened = Null._screened
    monkeypatch.setattr(Null, "_screened", lambda *arguments: 2 * screened(*arguments))
    assert main(["doctor", "--backend", "numpy"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_doctor_fails_for_a_named_backend_that_is_missing(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "discogpu.backend.with_cupy", None)
    assert main(["doctor", "--backend", "cupy"]) == 1
    assert "cupy: not usable" in capsys.readouterr().out


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"index": 0.5, "permutations": 99, "backend": "numpy"},
        {"decomposition": "marginal", "scheme": "freedman-lane", "strata": "B"},
    ],
)
def test_run_prints_the_librarys_result(run, keywords):
    flags = [f"--{name}={value}" for name, value in keywords.items()]
    expected = dg.disco_model("y1 + y2 ~ A + age", TABLE, seed=1, **keywords)
    assert run("data.csv", "y1 + y2 ~ A + age", *flags) == f"{expected}\n"


@pytest.mark.parametrize(
    "arguments",
    [[". ~ A"], ["~ A", "--response", "y.npy"], ["~ A", "--distances", "d.npy"]],
)
def test_other_ways_to_give_the_response(run, arguments):
    TABLE.drop(columns="age").to_csv("data.csv")
    np.save("y.npy", Y)
    np.save("d.npy", pdist(Y))
    found = json.loads(run("data.csv", *arguments, "--pairwise", "--format", "json"))
    expected = dg.disco(Y, TABLE.A, seed=1)
    assert found["terms"]["A"]["statistic"] == pytest.approx(expected.statistic)
    assert found["terms"]["A"]["pvalue"] == expected.pvalue
    pairs = dg.pairwise(Y, TABLE.A, seed=1).to_frame().adjusted_pvalue.tolist()
    assert [pair["adjusted_pvalue"] for pair in found["pairwise"]["comparisons"]] == pairs


def test_missing_values(run):
    TABLE.assign(age=TABLE.age.mask(TABLE.index == 4)).to_csv("data.csv", index=False)
    arguments = "data.csv", "y1 ~ A + age", "--pairwise", "A", "--control", "a2"
    assert "line 6 of data.csv. Give --missing drop" in run(*arguments, status=2)
    rest = TABLE.drop(4)
    pairs = dg.pairwise(rest.y1, rest.A, control="a2", seed=1)
    assert str(pairs) in run(*arguments, "--missing", "drop")


def test_csv_keeps_text_as_text(run):
    TABLE.replace({"a1": "=1+1", "a2": '@x,"y"'}).to_csv("data.csv", index=False)
    run("data.csv", "y1 ~ A", "--pairwise", "--output", "out.csv", "--plot", "out.png")
    rows = list(csv.DictReader(io.StringIO(Path("out.csv").read_text())))
    assert float(rows[0]["statistic"]) == pytest.approx(dg.disco(TABLE.y1, TABLE.A).statistic)
    assert (rows[3]["first"], rows[3]["second"]) == ("'=1+1", '\'@x,"y"')
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_json_is_strict(run):
    out = run("data.csv", "y1 ~ A", "--permutations", "0", "--format", "json")
    assert json.loads(out, parse_constant=pytest.fail)["terms"]["A"]["pvalue"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.csv", "y1 ~ A + agee"], "Did you mean 'age'?"),
        (["data.csv", "y1 ~ A", "--strata", "Bb"], "Did you mean 'B'?"),
        (["data.csv", "y1 ~ A", "--control", "a22"], "Did you mean 'a2'?"),
        (["date.csv", "y1 ~ A"], "date.csv: No such file"),
        (["data.csv", "y1 ~ (A"], "Cannot parse"),
        (["data.csv", "~ A"], "--response"),
        (["data.csv", "B ~ A"], "line 2 of data.csv, which is not a number"),
        (["data.csv", "y1 ~ A", "--index", "3"], "index must be in (0, 2]"),
        (["data.csv", "y1 ~ A", "--index", "x"], "--index"),
        (["data.csv", "y1 ~ A + B", "--pairwise"], "--pairwise A"),
        (["data.csv", "y1 ~ A", "--output", "data.csv"], "overwrite"),
        (["data.csv", "y1 ~ A", "--plot", "nowhere/a.png"], "no folder"),
    ],
)
def test_mistakes_take_one_line(run, arguments, message):
    (line,) = run(*arguments, status=2).splitlines()
    assert message in line


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_files_content_is_never_run(run):
    np.save("objects.npy", np.array([Trap()] * len(TABLE)))
    Path("pickle.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "pickle.npy"):
        assert "pickles are not read" in run("data.csv", "~ A", "--response", name, status=2)
    code = "open('ran', 'w')"
    table = TABLE.replace({"a1": code}).rename(columns={"y1": code, "y2": f"x` + {code} + `x"})
    table.to_csv("data.csv", index=False)
    assert "3 column(s)" in run("data.csv", ". ~ A")
    assert not Path("ran").exists()
