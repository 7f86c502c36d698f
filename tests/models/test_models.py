"""Formulas and decompositions, against the paper's equations, projections and statsmodels."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import discogpu as dg
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.sums import Sums
from tests import oracle

RNG = np.random.default_rng(4)
X = RNG.normal(size=(60, 6))
DATA = pd.DataFrame(
    {
        "y": X[:, 0],
        "z": X[:, 1],
        "A": RNG.choice(list("abc"), 60, p=[0.5, 0.3, 0.2]),
        "B": RNG.choice(list("uv"), 60, p=[0.6, 0.4]),
        "age": RNG.uniform(20, 70, 60),
    }
)


def dispersions(result):
    return {name: term.dispersion for name, term in result.terms.items()}


@pytest.mark.parametrize("decomposition", ["sequential", "marginal", "paper"])
@pytest.mark.parametrize("levels", [(3, 4), (2, 3, 2), (2, 2, 3, 2)])
def test_balanced_designs_follow_the_papers_equations(rng, levels, decomposition):
    names = "ABCD"[: len(levels)]
    cells = rng.permutation(3 * list(product(*map(range, levels))))
    data = dict(zip(names, cells.T.astype(str), strict=True))
    x = rng.standard_t(4, (len(cells), 3)) + cells[:, :1] * cells[:, 1:2]
    result = dg.disco_model(
        f"~ {' * '.join(names)}", data, response=x, index=0.8, decomposition=decomposition
    )
    sums, within = oracle.section_four(oracle.distances(x, 0.8), data)
    assert dispersions(result) == pytest.approx(sums, rel=1e-9)
    assert_allclose(result.within, within, rtol=1e-9)
    assert (result.orthogonal, result.df_within) == (True, 2 * np.prod(levels))
    for name, term in result.terms.items():
        df = np.prod([levels[names.index(factor)] - 1 for factor in name.split(":")])
        expected = df, sums[name] / df / (within / result.df_within), sums[name] / result.total
        assert_allclose([term.df, term.statistic, term.r2], expected, rtol=1e-9)
        assert_allclose(term.mean_dispersion, sums[name] / df, rtol=1e-9)


def test_the_papers_sums_in_an_unbalanced_design():
    with pytest.warns(dg.DiscoWarning, match="not orthogonal"):
        result = dg.disco_model("~ A * B", DATA, response=X, decomposition="paper")
    sums, within = oracle.section_four(oracle.distances(X), {"A": DATA.A, "B": DATA.B})
    assert dispersions(result) == pytest.approx(sums, rel=1e-9)
    assert_allclose(result.within, within, rtol=1e-9)


@pytest.mark.parametrize(("decomposition", "kind"), [("sequential", 1), ("marginal", 2)])
@pytest.mark.parametrize("right", ["A * B", "B + A + age", "A + age + A:age"])
def test_index_two_is_a_linear_model(right, decomposition, kind):
    result = dg.disco_model(f"y ~ {right}", DATA, index=2, decomposition=decomposition)
    table = anova_lm(ols(f"y ~ {right}", DATA).fit(), typ=kind)
    for name, term in result.terms.items():
        expected = table.loc[name, ["df", "sum_sq", "F"]].astype(float)
        assert_allclose([term.df, term.dispersion, term.statistic], expected, rtol=1e-9)
    assert_allclose(result.within, table.sum_sq["Residual"], rtol=1e-9)


def test_one_factor_is_disco(lib):
    term = dg.disco_model("~ A", DATA, response=lib(X), permutations=24, seed=3).terms["A"]
    expected = dg.disco(lib(X), DATA.A, permutations=24, seed=3)
    assert (term.statistic, term.pvalue) == (expected.statistic, expected.pvalue)
    assert np.array_equal(term.null_distribution, expected.null_distribution)


@pytest.mark.parametrize("scheme", ["raw", "freedman-lane"])
@pytest.mark.parametrize(
    ("algorithm", "index", "decomposition", "memory"),
    [(Products, 0.7, "sequential", None), (Sums, 2, "marginal", "256 KiB")],
)
def test_each_replicate(lib, force_algorithm, scheme, algorithm, index, decomposition, memory):
    force_algorithm(algorithm)
    keywords = {"scheme": scheme, "index": index, "decomposition": decomposition}
    with dg.options(memory=memory):
        result = dg.disco_model(
            "~ A * B", DATA, response=lib(X), permutations=9, seed=2, **keywords
        )
    a, b, cells = (pd.get_dummies(f).to_numpy(float) for f in (DATA.A, DATA.B, DATA.A + DATA.B))
    full, additive = oracle.hat(cells), oracle.hat(a, b)
    own = {
        "A": additive - oracle.hat(b) if decomposition == "marginal" else oracle.hat(a),
        "B": additive - oracle.hat(a),
        "A:B": full - additive,
    }
    for name, h in own.items():
        gamma, identity = oracle.gower(oracle.distances(X, index)), np.eye(60)
        if scheme == "freedman-lane":
            gamma = (identity - full + h) @ gamma @ (identity - full + h)
        moved = [gamma[np.ix_(p, p)] for p in np.argsort(oracle.permutations(2, 9, 60))]
        f = [np.sum(h * g) / h.trace() / (np.sum((identity - full) * g) / 54) for g in moved]
        assert_allclose(result.terms[name].null_distribution, f, rtol=1e-9)


@pytest.mark.parametrize("scheme", ["raw", "freedman-lane"])
def test_the_screen_changes_no_pvalue(rng, scheme):
    x, found = rng.integers(3, size=(60, 6)) + 1e4 * (DATA.A == "a").to_numpy()[:, None], []
    for precision in ("mixed", "float64"):
        with dg.options(precision=precision):
            result = dg.disco_model("~ A * B + age", DATA, response=x, scheme=scheme, seed=1)
        found.append([term.pvalue for term in result.terms.values()])
    assert found[0] == found[1]


def test_raw_terms_share_one_pass(monkeypatch):
    passes, original = [], Products.dispersions
    monkeypatch.setattr(Products, "dispersions", lambda *a: passes.append(a[3]) or original(*a))
    dg.disco_model("~ A * B + age", DATA, response=X, permutations=99, scheme="raw")
    assert sum(batch.stop - batch.start for batch in passes) == 1 + 99


def test_the_order_of_terms():
    first, second, marginal, reverse = (
        dg.disco_model(f"y ~ {right}", DATA, decomposition=kind)
        for kind in ("sequential", "marginal")
        for right in ("A + B", "B + A")
    )
    assert dispersions(first) != pytest.approx(dispersions(second))
    assert dispersions(marginal) == pytest.approx(dispersions(reverse))
    assert_allclose(sum(dispersions(first).values()) + first.within, first.total, rtol=1e-12)
    assert "sequential" in str(first)
    assert "order of the terms matters" in str(first)
    assert "marginal" in str(marginal)


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame(DATA.to_dict("list")),
        pl.DataFrame(DATA.to_dict("list")).with_columns(pl.col("A").cast(pl.Categorical)),
        DATA.to_dict("list"),
        {name: column.sample(frac=1, random_state=1) for name, column in DATA.items()}
        | {"y": DATA.y},
        DATA.assign(A=pd.Categorical(DATA.A.map({"a": 7, "b": 1, "c": 3}), [1, 3, 7, 9])),
        DATA.assign(B=DATA.B == "u"),
    ],
)
@pytest.mark.parametrize("left", ["y + z", "."])
def test_kinds_of_table(data, left):
    expected = dg.disco_model("~ A * B + age", DATA, response=X[:, :2], seed=1)
    found = dg.disco_model(f"{left} ~ A * B + age", data, seed=1)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


@pytest.mark.filterwarnings("ignore:A.B is nested")
def test_distances_as_the_response():
    found = dg.disco_model("~ A / B", DATA, response=pdist(X), distance=True, seed=1)
    expected = dg.disco_model("~ A + A:B", DATA, response=X, seed=1)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert found.terms["A:B"].df == 3


def test_an_empty_cell_costs_a_degree_of_freedom():
    data = DATA[(DATA.A != "c") | (DATA.B != "v")]
    result = dg.disco_model("y ~ A * B", data)
    assert [term.df for term in result.terms.values()] == [2, 1, 1]
    assert_allclose(result.within, oracle.within(oracle.distances(data.y), data.A + data.B))


def test_an_aliased_term():
    with pytest.warns(dg.DiscoWarning, match="^copy is aliased"):
        result = dg.disco_model("y ~ A + copy + B", DATA.assign(copy=DATA.A == "a"), seed=1)
    assert (result.terms["copy"].aliased, result.terms["B"].aliased) == (True, False)
    assert np.isnan(result.terms["copy"].pvalue)
    assert "copy 0 aliased" in " ".join(str(result).split())
    assert result.terms["B"].pvalue == dg.disco_model("y ~ A + B", DATA, seed=1).terms["B"].pvalue


def test_level_codes_as_a_covariate():
    data = dict(zip(("g", "series"), dg.datasets.gravity(), strict=True))
    with pytest.warns(dg.DiscoWarning, match=r"level codes.*C\(series\)"):
        assert dg.disco_model("g ~ series", data).terms["series"].df == 1
    assert dg.disco_model("g ~ I(series)", data).df_within == 79


def test_missing_values():
    data = DATA.astype({"A": object})
    data.loc[3, "y"], data.loc[5, "A"], data.loc[8, "age"], data.loc[9, "z"] = (np.nan,) * 4
    data.loc[11, "age"] = 0
    with pytest.raises(ValueError, match=r"column 'A' has missing .* first in row 5"):
        dg.disco_model("~ A + age", data, response=X)
    found = dg.disco_model("y ~ A + log(age)", data, missing="drop", seed=1)
    expected = dg.disco_model("y ~ A + log(age)", DATA.drop([3, 5, 8, 11]), seed=1)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert found.dropped == 4


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ C(age)", {}, "no residual degrees of freedom"),
        ("y ~ A + C(age)", {}, "no residual degrees of freedom"),
        ("y ~ A + aeg", {}, "no column 'aeg'.*'age'"),
        ("y ~ A +", {}, "Cannot parse"),
        ("y ~ 1", {}, "no term"),
        ("y ~ A - 1", {}, "intercept"),
        ("y ~ y + A", {}, "both sides"),
        ("B ~ A", {}, "'B' must .* text"),
        ("~ A", {}, "response once"),
        ("y ~ A", {"response": X}, "response once"),
        ("~ A", {"response": X[1:]}, "59 rows .* 60"),
        ("y ~ A", {"scheme": "other"}, "^scheme"),
        ("y ~ A", {"decomposition": "III"}, "^decomposition"),
        ("y ~ A + age", {"decomposition": "paper"}, "factors only"),
    ],
)
def test_mistakes(formula, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.disco_model(formula, DATA, **keywords)


def test_residuals_of_a_model(lib):
    expected = ols("y ~ A * B + age", DATA).fit().resid
    pd.testing.assert_series_equal(dg.residuals("y ~ A * B + age", DATA), expected.rename("y"))
    found = lib.host(dg.residuals("~ A * B + age", DATA, response=lib(X)))
    assert_allclose(found[:, 0], expected, atol=100 * np.finfo(found.dtype).eps)
