"""Answers from elsewhere: the paper's tables, R and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import discogpu as dg
from tests.paths import DATA, REFERENCE, needs_reference

R = json.loads((DATA / "r_answers.json").read_text())
TABLE = pd.read_csv(DATA / "r_data.csv")
Y = TABLE[["y1", "y2"]]


@pytest.mark.parametrize(
    ("name", "index", "residuals", "between", "within", "pvalue"),
    [
        ("gravity", 1, False, "7 100.62287 14.37470 2.781", "73 377.27836 5.16820", 0.001),
        ("gravity", 2, False, "7 2818.62413 402.66059 3.568", "73 8239.37587 112.86816", 0.002),
        ("gravity", 1, True, "7 56.66334 8.09476 1.566", "73 377.27836 5.16820", 0.046),
        ("iris", 1, False, "2 119.23731 59.61865 124.597", "147 70.33848 0.47849", 0.001),
        ("iris", 1, True, "2 1.69845 0.84923 1.775", "147 70.33848 0.47849", 0.039),
    ],
)
def test_the_papers_tables(lib, name, index, residuals, between, within, pvalue):
    x, groups = getattr(dg.datasets, name)()
    x = dg.residuals(x, groups) if residuals else x
    result = dg.disco(lib(x), groups, index=index, seed=1)
    printed = " ".join(str(result).split())
    assert between in printed
    assert f"Within {within}" in printed
    assert abs(result.pvalue - pvalue) <= 3.5 * np.sqrt(2 * pvalue / 999)


@pytest.mark.parametrize("case", R["one_way"], ids=lambda case: case["index"])
def test_one_way_as_in_r(case):
    result = dg.disco(Y, TABLE.A, index=case["index"])
    for name in ("between", "within", "total", "statistic"):
        assert_allclose(getattr(result, name), case[name], rtol=1e-9)
    assert_allclose(dg.energy_test(Y, TABLE.A, index=case["index"]).statistic, case["energy"], 1e-9)


@pytest.mark.parametrize("case", R["models"], ids=lambda case: case["right"])
def test_models_as_in_vegan(case):
    frame = dg.disco_model(f"y1 + y2 ~ {case['right']}", TABLE, permutations=0).to_frame()
    assert frame.source.tolist()[:-2] == case["rows"][:-2]
    assert frame.df.tolist() == case["df"]
    assert_allclose(frame.dispersion, case["dispersion"], rtol=1e-9)


@pytest.mark.parametrize("statistic", ["pillai", "wilks"])
def test_manova_as_in_r(lib, statistic):
    result = dg.manova(lib(Y), TABLE.A, statistic=statistic)
    found = result.statistic, result.f, *result.df, result.pvalue
    assert_allclose(found, R["manova"][statistic], rtol=1e-9)


def test_index_two_is_anova(lib):
    g, series = dg.datasets.gravity()
    expected = stats.f_oneway(*(g[series == k] for k in range(1, 9))).statistic
    assert_allclose(dg.disco(lib(g), series, index=2).statistic, expected, rtol=1e-12)


@needs_reference
def test_reference_one_way():
    for case in json.loads((REFERENCE / "expected.json").read_text())["one_way"]:
        table = pd.read_csv(REFERENCE / f"{case['data']}.csv")
        data = table[case["response"]], table[case["groups"]]
        result = dg.disco(*data, index=case["index"], permutations=19_999, seed=1)
        for name in ("between", "within", "total", "statistic"):
            assert_allclose(getattr(result, name), case[name], rtol=1e-9)
        assert abs(result.pvalue - case["pvalue"]) <= 3.5 * np.sqrt(2 * case["pvalue"] / 19_999)
        energy = dg.energy_test(*data, index=case["index"]).statistic
        assert_allclose(energy, case["energy_statistic"], rtol=1e-9)


@needs_reference
@pytest.mark.parametrize("decomposition", ["sequential", "marginal"])
@pytest.mark.filterwarnings("ignore:The columns' units seem to differ")
def test_reference_models(decomposition):
    for case in json.loads((REFERENCE / "expected.json").read_text())["models"]:
        table = pd.read_csv(
            REFERENCE / f"{case['data']}.csv", dtype=dict.fromkeys(case["factors"], str)
        )
        result = dg.disco_model(
            case["formula"], table, index=case["index"], decomposition=decomposition, permutations=0
        )
        assert result.df_within == case["df_within"]
        assert_allclose([result.within, result.total], [case["within"], case["total"]], rtol=1e-9)
        for expected in case["terms"]:
            term = result.terms[expected["term"]]
            assert term.df == expected["df"]
            assert_allclose(term.dispersion, expected[decomposition], rtol=1e-9)
            if decomposition == "sequential":
                assert_allclose(term.statistic, expected["statistic"], rtol=1e-9)
