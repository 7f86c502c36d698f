"""A report says how to repeat its run, and its figure can be read by itself."""

import hashlib
import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import discogpu as dg
from discogpu.cli.main import main, parser
from tests.page import Page
from tests.paths import CASES

MICE = CASES / "mice.csv"


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def test_the_recorded_command_gives_the_same_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.read_csv(CASES / "clean.csv").to_csv("it's a $table.csv.gz", index=False)
    assert (
        main(["run", "it's a $table.csv.gz", "`y1` ~ group", "--pairwise", "--output", "r.json"])
        == 0
    )
    first = Path("r.json").read_text()
    record = json.loads(first)["run"]
    assert main(shlex.split(record["command"])[1:]) == 0
    assert Path("r.json").read_text() == first
    assert record["inputs"] == [
        {"name": "it's a $table.csv.gz", "sha256": sha256("it's a $table.csv.gz")}
    ]
    defaults = vars(parser().parse_args(["run", "a", "b"]))
    assert set(record["options"]) == {name.replace("_", "-") for name in defaults} - {"command"}
    assert record["options"]["seed"] == json.loads(first)["seed"]
    assert record["versions"]["discogpu"] == dg.__version__


def test_a_pipe_and_an_array_have_their_digests(run, monkeypatch):
    clean = CASES / "clean.csv"
    np.save("x.npy", pd.read_csv(clean)[["y1", "y2"]].to_numpy())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(clean.read_bytes())))
    assert run("-", "~ group", "--response", "x.npy")[0]["run"]["inputs"] == [
        {"name": "standard input", "sha256": sha256(clean)},
        {"name": "x.npy", "sha256": sha256("x.npy")},
    ]


def test_the_mice_go_from_the_file_to_a_report(tmp_path, capsys):
    path, svg = tmp_path / "r.html", tmp_path / "f.svg"
    flags = (
        "--clusters 'Mouse ID' --metric seuclidean --missing drop --pairwise Treatment --by Week"
    )
    arguments = ["run", str(MICE), ". ~ Treatment*C(Week)", *shlex.split(flags), "--dpi", "30"]
    assert main([*arguments, "--seed", "1", "--output", str(path), "--plot", str(svg)]) == 0
    assert capsys.readouterr().err == ""
    text = Page(path.read_text(encoding="utf-8")).text
    rows = pd.read_csv(MICE).drop(columns="Notes").dropna().query("Week == 8")
    for part in (
        flags, sha256(MICE), "unitMouse ID", "metadataCage; Sex; Notes", "(11 more) were left out",
        "“Aligned” says", "saline), Week: 866",
        f"Week: 8{len(rows)}{rows['Mouse ID'].nunique()}", "Figure 1.", "(C) The effect size ω²",
    ):  # fmt: skip
        assert part in text
    drawn = svg.read_text(encoding="utf-8")  # which has each text as a comment
    for part in (
        "<!-- A -->",
        "<!-- C -->",
        "(A) The 128 rows",
        "vs Vehicle control (0.9% saline)",
    ):
        assert part in drawn


@pytest.mark.parametrize("flag", ["--omnibus", "--by-column", "--effect-size", "--dispersion"])
def test_each_panel_has_its_letter_in_the_caption(tmp_path, flag):
    path, flags = tmp_path / "r.html", ["--permutations", "19", "--dpi", "30", flag]
    assert main(["run", str(CASES / "clean.csv"), ". ~ group", *flags, "--output", str(path)]) == 0
    caption = path.read_text(encoding="utf-8").partition("<figcaption>")[2]
    assert [f"({letter}) " in caption for letter in "ABCDE"] == [True] * 4 + [False]


def test_a_single_column_is_drawn_by_group(tmp_path, monkeypatch):
    pages = []
    monkeypatch.setattr("discogpu.cli.figure.save", lambda page, *_: pages.append(page))
    flags = ["--missing", "drop", "--permutations", "0", "--plot", str(tmp_path / "f.png")]
    assert main(["run", str(MICE), "`Insulin (ng/mL)` ~ Sex", *flags]) == 0
    ax, mice = pages[0].axes[0], pd.read_csv(MICE).dropna(subset="Insulin (ng/mL)")
    assert ax.get_xlabel() == "Insulin (ng/mL)"
    for label, points in zip(ax.get_yticklabels(), ax.collections[::2], strict=True):
        expected = mice.loc[mice.Sex == label.get_text(), "Insulin (ng/mL)"]
        assert points.get_offsets()[:, 0].tolist() == expected.tolist()
