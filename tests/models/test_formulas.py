"""Formulas as people write them. Each piece of advice is followed, and must succeed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from tests.paths import CASES

TABLE = pd.read_csv(CASES / "formulas.csv")
Y, X, G = TABLE.y.to_numpy(), TABLE.x.to_numpy(), TABLE.g


def terms(formula, table=TABLE, **keywords):
    return dg.disco_model(formula, table, permutations=0, **keywords).terms


def f(response):
    return pytest.approx(dg.disco(response, G.to_numpy(), permutations=0).statistic)


@pytest.mark.parametrize(
    ("left", "response"),
    [
        ("y - x", Y - X),
        ("y / x", Y / X),
        ("y * x", Y * X),
        ("y^2", Y**2),
        ("(y + x) / 2", Y + X),
        ("(y + x)", np.c_[Y, X]),
        ("I(y + x - 1)", Y + X),
        ("sqrt(y) + np.square(x)", np.c_[Y**0.5, X**2]),
        ("cbind(y, log(x), y - x)", np.c_[Y, np.log(X), Y - X]),
        ("scale(y) + center(x)", np.c_[Y / Y.std(ddof=1), X]),
        ("standardize(y)", Y),
        ("I(y - y.mean() * x.values)", Y - Y.mean() * X),
        ("Q('y') + {x * 1e+1}", np.c_[Y, 10 * X]),
        (". - Treatment - `site.id`", np.c_[Y, X]),
    ],
)
@pytest.mark.filterwarnings("ignore:The columns' units seem to differ")
def test_left_sides(left, response):
    assert terms(f"{left} ~ g")["g"].statistic == f(response)


@pytest.mark.parametrize(
    ("term", "df"),
    [("poly(x, 2)", 2), ("bs(x, df=4)", 4), ("scale(x)", 1), ("factor(Treatment)", 3),
     ("C(Treatment)", 3), ("C(site.id)", 3), ("C(site.id, contr.sum)", 3), ("log(site.id)", 1),
     ("C(Treatment, Sum())", 3)],
)  # fmt: skip
def test_right_sides(term, df):
    df = TABLE.Treatment.nunique() - 1 if "Treatment" in term else df
    assert terms(f"y ~ {term}")[term].df == df


def test_a_polynomial_is_that_of_least_squares():
    fit = np.polyval(np.polyfit(X, Y, 2), X)
    for formula in ("y ~ poly(x, 2)", "y ~ x + I(x^2)"):
        assert_allclose(dg.residuals(formula, TABLE), Y - fit, atol=1e-9)


@pytest.mark.parametrize("name", ["exp", "lag", "C", "np", "class", "X.1", "16S", "scale"])
def test_columns_with_awkward_names(name):
    table = {name: Y, "g": G.to_numpy()}
    assert terms(f"{name} ~ g", table)["g"].statistic == f(Y)
    assert terms(f"exp({name}) ~ C(g)", table)["C(g)"].statistic == f(np.exp(Y))
    assert terms(f"y ~ C({name})", {"y": Y, name: G.to_numpy()})[f"C({name})"].statistic == f(Y)


def test_a_gap_does_not_spoil_scale():
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index == 3))
    found, expected = (terms(f"{y} ~ g", table, missing="drop")["g"] for y in ("scale(y)", "y"))
    assert found.statistic == pytest.approx(expected.statistic)


def test_a_change_may_have_its_baseline_as_a_covariate():
    found = terms("y - x ~ x + g", index=2)["g"]
    assert found.statistic == pytest.approx(terms("y ~ x + g", index=2)["g"].statistic)


def test_advice_on_ambiguous_left_sides():
    with pytest.raises(ValueError, match="ambiguous") as refusal:
        terms("y + x - 1 ~ g")
    mend = re.search(r"as in (I\(.*?\))", str(refusal.value))[1]
    assert terms(f"{mend} ~ g")["g"].statistic == f(Y + X)
    table = TABLE.assign(**{"y-2": X})
    with pytest.raises(ValueError, match=r"Write `y-2` or I\(y-2\)"):
        terms("y-2 ~ g", table)
    assert [terms(f"{y} ~ g", table)["g"].statistic for y in ("`y-2`", "I(y-2)")] == [f(X), f(Y)]
    with pytest.raises(ValueError, match=r"write np\.square"):
        terms("square(y) ~ g")


@pytest.mark.parametrize("name", ["site.id", "site id"])
def test_advice_on_level_codes(name):
    table = TABLE.rename(columns={"site.id": name})
    with pytest.warns(dg.DiscoWarning, match="level codes") as caught:
        terms(f"y ~ `{name}`", table)
    mends = re.findall(r"[CI]\(.*?\)", str(caught[0].message))
    assert [terms(f"y ~ {mend}", table).popitem()[1].df for mend in mends] == [3, 1]


@pytest.mark.parametrize("name", ["id-column.csv", "index-column.csv", "r-row-names.csv"])
def test_an_id_does_not_join_the_response_in_silence(name):
    table, formula = pd.read_csv(CASES / name), ". ~ group"
    if name != "r-row-names.csv":
        with pytest.warns(dg.DiscoWarning, match="'(id|index)' looks like an id") as caught:
            dg.disco_model(". ~ group", table)
        formula = re.search("the formula '(.*)'", str(caught[0].message))[1]
    result = dg.disco_model(formula, table)
    assert round(result.terms["group"].statistic, 3) == 0.962
    assert "The response has 2 column(s): y1, y2." in result.notes


def test_countless_cells_are_refused_before_any_matrix(monkeypatch):
    table = pd.read_csv(CASES / "many-levels.csv")
    assert len(terms("y ~ fA + fB + fC + fD", table)) == 4
    monkeypatch.delattr("discogpu.models.formula.Formula.terms")
    with pytest.raises(ValueError, match="100 cells for 100 rows"):
        terms("y ~ fA*fB*fC*fD", table)


def test_countless_cells_of_two_factors():
    rows = np.arange(160)
    table = pd.DataFrame({"y": np.sin(rows), "a": rows // 2, "b": rows % 80})
    with pytest.raises(ValueError, match="160 cells for 160 rows"):
        terms("y ~ C(a):C(b)", table)
