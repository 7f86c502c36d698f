"""Pairwise tests and tests of spread that respect the design."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import discogpu as dg
from discogpu.cli.main import main
from tests.paths import CASES

ROWS = np.arange(72)
ARM, WEEK = np.array(["p", "low", "high"])[ROWS % 3], np.array([12, 2])[ROWS // 36]


def run(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--seed", "1", "--format", "json"]) == 0
    out, said = capsys.readouterr()
    return json.loads(out), said


@pytest.mark.parametrize("control", [None, "p"])
def test_pairs_within_each_level_are_adjusted_together(lib, rng, control):
    x = rng.normal(size=(72, 2)) + (ARM == "high")[:, None]
    common = {"control": control, "permutations": 199, "seed": 1}
    found = dg.pairwise(lib(x), ARM, by=pd.Series(WEEK, name="week"), **common)
    for week in (2, 12):
        for (a, b), pair in dg.pairwise(
            x[week == WEEK], ARM[week == WEEK], **common
        ).comparisons.items():
            assert found.comparisons[b, a, week].pvalue == pair.pvalue
    table = found.to_frame()
    assert table["by"].tolist() == sorted([2, 12] * (2 if control else 3))
    assert_allclose(table.adjusted_pvalue, multipletests(table.pvalue, method="holm")[1])
    assert ", week 12" in str(found)
    lines = [line for line in dg.plot.pairwise_matrix(found).lines if line.get_mfc() == "white"]
    assert {tuple(line.get_xdata()) for line in lines} == {(2, 12)}
    assert_allclose(np.sort([line.get_ydata() for line in lines], None), np.sort(table.omega2))


def test_several_columns_name_cells(rng):
    x, cells = rng.normal(size=72), pd.DataFrame({"arm": ARM, "week": WEEK})
    found = dg.pairwise(x, cells, seed=1).comparisons
    assert len(found) == 15
    assert (
        found[("p", 2), ("low", 2)].pvalue
        == dg.pairwise(x, ARM, by=WEEK, seed=1).comparisons["p", "low", 2].pvalue
    )
    with pytest.raises(ValueError, match="No level of by"):
        dg.pairwise(x, ARM, by=ARM)


def test_pairs_allow_for_a_batch(capsys):
    found, _ = run(capsys, CASES / "batch-pairs.csv", ". ~ batch + treat", "--pairwise", "treat")
    assert found["pairwise"]["comparisons"][0]["pvalue"] == pytest.approx(
        found["terms"]["treat"]["pvalue"], abs=0.06
    )


def test_spreads_allow_for_a_batch(capsys):
    found, _ = run(capsys, CASES / "batch-spread.csv", ". ~ batch + treat", "--dispersion", "treat")
    assert found["dispersion"]["pvalue"] > 0.05


@pytest.mark.parametrize(
    ("flags", "pairs"),
    [
        (["--pairwise", "arm:week"], 66),
        (["--pairwise", "arm", "--by", "week"], 12),
        (["--by", "week"], 12),
    ],
)
def test_cells_and_levels_on_the_command_line(capsys, flags, pairs):
    found, said = run(
        capsys, CASES / "trial.csv", "il6 ~ arm * C(week)", "--clusters", "subject", *flags
    )
    assert len(found["pairwise"]["comparisons"]) == pairs
    assert "cannot allow" not in said


def test_what_cannot_be_allowed_for_is_said(capsys, tmp_path, rng):
    g = ROWS % 2
    table = pd.DataFrame({"g": g > 0, "age": rng.normal(size=72) + 2 * g, "y": rng.normal(size=72)})
    table.to_csv(tmp_path / "t.csv", index=False)
    for flag in ("--pairwise", "--dispersion"):
        assert (
            f"{flag} cannot allow for age"
            in run(capsys, tmp_path / "t.csv", "y ~ age + g", flag, "g")[1]
        )


def report(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--seed=1", "--format=json"]) == 0
    printed, said = capsys.readouterr()
    return json.loads(printed), said


def test_clusters_do_not_silence_the_warning_on_a_covariate(capsys):
    path = CASES / "age-and-arm.csv"
    found, said = report(capsys, path, "y ~ age + arm", "--clusters=subject", "--pairwise=arm")
    assert found["terms"]["arm"]["pvalue"] > 0.1 > found["pairwise"]["comparisons"][0]["pvalue"]
    assert "--pairwise cannot allow for age" in said


def test_a_covariate_of_the_clusters_is_judged_by_the_clusters(capsys, tmp_path, rng):
    """Six visits must not make a chance difference in age look six times as sure."""
    subject, path, warned = np.arange(120) // 6, tmp_path / "a.csv", 0
    for _ in range(20):
        table = {"y": rng.normal(size=120), "age": rng.normal(size=20)[subject]}
        pd.DataFrame(table | {"arm": subject < 10, "subject": subject}).to_csv(path, index=False)
        flags = "--clusters=subject", "--pairwise=arm", "--permutations=0"
        warned += "cannot allow for age" in report(capsys, path, "y ~ age + arm", *flags)[1]
    assert warned <= 5


@pytest.mark.parametrize("name", ["codes", "null_distribution"])
def test_a_term_may_have_the_name_of_a_field(capsys, tmp_path, name):
    table = pd.read_csv(CASES / "age-and-arm.csv").rename(columns={"codes": name})
    table.to_csv(tmp_path / "a.csv", index=False)
    found, _ = report(capsys, tmp_path / "a.csv", f"y ~ {name}", "--dispersion")
    assert list(found["terms"]) == [name]
    assert not {"codes", "null_distribution"} & {*found["terms"][name], *found["dispersion"]}


def test_the_index_reaches_each_column_or_is_said_not_to_apply(capsys):
    path = CASES / "clean.csv"
    found, _ = report(capsys, path, ". ~ group", "--by-column", "--omnibus", "--index=2")
    table = pd.read_csv(path)
    anova = stats.f_oneway(*(own[["y1", "y2"]] for _, own in table.groupby("group")))
    assert found["by_column"]["statistic"] == pytest.approx(anova.statistic)
    assert "--index does not apply to --omnibus." in found["omnibus"]["notes"]


def test_strata_reach_the_effect_size(capsys, tmp_path, rng):
    site, g = np.arange(120) // 60, np.repeat(list("abab"), [50, 10, 10, 50])
    y = rng.normal(size=120) + 5 * site
    pd.DataFrame({"y": y, "g": g, "site": site}).to_csv(tmp_path / "a.csv", index=False)
    found, said = report(capsys, tmp_path / "a.csv", "y ~ g", "--strata=site", "--effect-size")
    assert abs(found["effect_size"]["omega2"]) < 0.03 < 0.2 < dg.effect_size(y, g).omega2
    assert said == ""


def test_a_users_text_is_not_turned_into_flags(capsys, tmp_path):
    (tmp_path / "a.csv").write_text("y,g\n1,a\n2,b\nindex=2,a\n4,b\n")
    assert main(["run", str(tmp_path / "a.csv"), "y ~ g"]) == 2
    assert "holds 'index=2'" in capsys.readouterr().err
