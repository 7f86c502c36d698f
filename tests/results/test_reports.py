"""Tables, reports and figures say what was tested, in the order that a reader expects."""

import base64
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.cli.main import main
from discogpu.plot.canvas import short
from discogpu.results.order import natural_order
from tests.page import Page
from tests.paths import CASES

TRIAL = [str(CASES / "trial.csv"), "il6 + crp + tnf ~ arm * C(week)", "--clusters", "subject"]


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_a_sound_design_has_three_lines_of_notes(capsys):
    assert main(["run", *TRIAL]) == 0
    table, notes = capsys.readouterr().out.split("145.60309\n")
    assert "range of p" in table
    assert len(notes.splitlines()) == 3
    assert "against its own error" in notes


def test_exact_has_one_meaning_and_the_floor_is_said():
    y, g = [1, 2, 3, 7, 8, 9], list("aaabbb")
    model = dg.disco_model("y ~ g", {"y": y, "g": g})
    for result in (model, dg.disco(y, g), dg.pairwise(y, g), dg.energy_test(y, g)):
        said = " ".join(str(result).split())
        assert "enumerated" in said
        assert "no smaller p-value is possible" in said
        assert said.lower().count("exact") == (result is model)
    assert "no smaller" not in str(dg.disco([1, 2, 7, 3, 8, 9], g))


@pytest.mark.parametrize(
    "levels",
    [
        ["0", "2", "4", "12"],
        ["-10", "-2", "0.25", "0.5", 3],
        ["control", "Site-1", "site-2", "site-10"],
        ["a:2", "a:12", "b:-3", "b:1"],
        [("a", "2"), ("a", "12"), ("b", "1")],
    ],
)
def test_natural_order(levels):
    assert natural_order(levels[::-1]) == list(range(len(levels)))[::-1]


DOSES = ["none", "low", "high"]


@pytest.mark.parametrize(
    ("levels", "kind"),
    [
        (["2", "4", "12"], list),
        (DOSES, lambda labels: pd.Categorical(labels, DOSES)),
        (DOSES, lambda labels: pd.Series(labels, dtype=pd.CategoricalDtype(DOSES))),
        (DOSES, lambda labels: pl.Series(labels, dtype=pl.Enum(DOSES))),
    ],
)
def test_levels_are_shown_in_order_and_stored_as_before(rng, ax, levels, kind):
    x, groups, (a, b, c) = rng.normal(size=(30, 2)), kind(levels[::-1] * 10), levels
    pairs, spread = dg.pairwise(x, groups, seed=1), dg.dispersion_test(x, groups, seed=1)
    shown = [line.split()[:3:2] for line in str(pairs).splitlines()[2:5]]
    assert shown == [[a, b], [a, c], [b, c]]
    assert [line.split()[0] for line in str(spread).splitlines()[2:5]] == levels
    assert pairs.labels == spread.labels == tuple(sorted(levels))
    assert all(first < second for first, second in pairs.comparisons)
    assert texts(dg.plot.pairwise_matrix(pairs, ax=ax).get_yticklabels()) == levels
    assert ax.images[0].get_array()[0, 1] == pairs.comparisons[a, b].distance
    assert texts(dg.plot.ordination(x, groups, ax=ax).get_legend().get_texts()) == levels


def test_a_page_holds_everything_and_text_stays_text(rng, tmp_path):
    label, path = "<script>alert(1)</script>", tmp_path / "r.html"
    table = pd.DataFrame({"<i>": [label, "NA", "b"] * 8, "y": rng.normal(size=24)})
    table.to_csv(tmp_path / "<b>.csv", index=False)
    flags = ["--pairwise", "--seed", "77", "--dpi", "30", "--output", str(path)]
    assert main(["run", str(tmp_path / "<b>.csv"), "y ~ `<i>`", *flags]) == 0
    page = Page(path.read_text(encoding="utf-8"))
    assert not page.tags & {"script", "i", "b", "link"}
    for text in (f"{label} vs b", "'NA' was kept as a group", "Seed 77", np.__version__, "<b>.csv"):
        assert text in page.text
    (image,) = page.links
    assert base64.b64decode(image.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


@pytest.mark.parametrize(("suffix", "delimiter"), [("csv", ","), ("tsv", "\t")])
def test_a_sheet_holds_the_spreads_the_notes_and_the_warnings(rng, tmp_path, suffix, delimiter):
    y, g, path = rng.normal(size=24), ["=1+1", "NA", "b"] * 8, tmp_path / f"r.{suffix}"
    pd.DataFrame({"g": g, "@y": y, "z": y**2}).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--dispersion", "--by-column", "--output", str(path)]
    assert main(["run", str(tmp_path / "t.csv"), ". ~ g", *flags]) == 0
    table = pd.read_csv(io.StringIO(path.read_text()), sep=delimiter, keep_default_na=False)
    spreads, expected = table[table.source == "spread"], dg.dispersion_test(np.c_[y, y**2], g)
    assert spreads.group.tolist() == ["'=1+1", "b", "NA"]
    assert_allclose(spreads.spread.astype(float), expected.mean_distances[[0, 2, 1]])
    assert "'@y" in table.column.tolist()
    assert "999 permutations" in table.notes[0]
    assert "'NA' was kept" in table.notes[0]


@pytest.mark.parametrize("count", [30, 90])
def test_one_distinct_group_of_many_stands_out(rng, ax, count):
    groups = np.repeat([f"site {k}" for k in range(count)], 8)
    x = rng.normal(size=(len(groups), 2)) + 4 * (groups == "site 17")[:, None]
    assert "site 17" in texts(dg.plot.ordination(x, groups, ax=ax).get_legend().get_texts())
    dg.plot.pairwise_matrix(dg.pairwise(x, groups, permutations=0), ax=ax)
    assert "site 17" in texts(ax.get_yticklabels())
    assert "p-values" not in ax.get_title()


def test_long_labels_keep_the_part_that_differs():
    names = [f"Lactobacillus supplemented, {fat}-fat diet, week 12" for fat in ("high", "low")]
    high, low, other = short([*names, "Vehicle control (saline), high-fat diet"])
    assert ("high-fat" in high, "low-fat" in low, other[:7]) == (True, True, "Vehicle")


def test_a_large_ordination_has_centres_and_ellipses(rng, ax):
    from matplotlib.path import Path as Outline

    groups = np.arange(4000) % 2
    x = rng.normal(size=(4000, 2)) @ [[1, 0.8], [0, 0.5]] + np.outer(groups, [2, 0])
    dg.plot.ordination(x, groups, index=2, ax=ax)
    points, (centre, ellipse) = ax.collections[0].get_offsets(), ax.lines[:2]
    assert_allclose(centre.get_xydata()[0], points.mean(axis=0))
    assert Outline(ellipse.get_xydata()).contains_points(points).mean() == pytest.approx(0.95, 0.02)


def test_spreads(ax):
    x, species = dg.datasets.iris()
    result = dg.dispersion_test(x[::-1], species[::-1], seed=1)
    box = dg.plot.spreads(result, ax=ax).patches[0]
    quartiles = np.quantile(result.distances[100:], [0.25, 0.75])
    assert texts(ax.get_yticklabels())[0] == "setosa"
    assert_allclose([box.get_x(), box.get_x() + box.get_width()], quartiles)
