"""Pairwise tests and tests of spread that respect the design."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import discogpu as dg
from discogpu.front.cli import main

CASES = Path(__file__).parent / "data" / "cases"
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
    assert len(dg.plot.pairwise_matrix(found).texts) == 2 * len(table)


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
