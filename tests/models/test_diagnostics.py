"""Where no valid test is to be had there is a warning, and following its advice ends it."""

import re
from contextlib import nullcontext

import numpy as np
import pytest

import discogpu as dg
from tests.designs import two_way

PLOT = np.arange(60) // 5
NESTED = {"site": (PLOT // 4).astype(str), "plot": (PLOT % 4).astype(str)}


def test_nested_units_with_no_clusters(rng):
    y = rng.normal(size=60) + 3 * rng.normal(size=12)[PLOT]
    with pytest.warns(dg.DiscoWarning, match="not the rows are the units.*clusters='site:plot'"):
        dg.disco_model("~ site / plot", NESTED, response=y)
    result = dg.disco_model("~ site / plot", NESTED, response=y, clusters="site:plot", seed=1)
    assert result.terms["site"].pvalue == dg.disco(y, NESTED["site"], clusters=PLOT, seed=1).pvalue
    assert result.terms["site:plot"].pvalue == 0.001
    with pytest.warns(dg.DiscoWarning, match="own term.*scheme='auto'"):
        dg.disco_model("~ site / plot", NESTED, response=y, clusters=PLOT, scheme="raw")


def test_units_that_are_numbered_anew_in_each_site(rng):
    y = rng.normal(size=60)
    notes = dg.disco(y, NESTED["site"], clusters=NESTED["plot"]).notes
    assert "crossed" in notes[-1]
    assert "nest them" in notes[-1]
    with pytest.warns(dg.DiscoWarning, match="clusters='site:plot'"):
        dg.disco_model("~ site / plot", NESTED, response=y, clusters="plot")


def test_strata_that_are_the_clusters(rng):
    y, both = rng.normal(size=60), {"strata": PLOT, "clusters": PLOT}
    with pytest.warns(dg.DiscoWarning, match="constant within each stratum"):
        assert np.isnan(dg.disco(y, NESTED["site"], **both).pvalue)
    data = NESTED | {"first": np.arange(60) % 5 == 0}
    with pytest.warns(dg.DiscoWarning, match="^site is constant within each stratum"):
        terms = dg.disco_model("~ site + first", data, response=y, **both).terms
    assert [term.scheme for term in terms.values()] == ["none", "exact, within strata × clusters"]


@pytest.mark.parametrize("scheme", ["auto", "raw"])
def test_a_sequential_share_that_holds_anothers(rng, scheme):
    data, _, b = two_way([12, 8, 4, 4, 8, 12])
    y = rng.normal(size=48) + 3 * b
    with pytest.warns(dg.ValidityWarning) if scheme == "raw" else nullcontext():
        first = dg.disco_model("~ A * B", data, response=y, scheme=scheme, seed=1)
    assert re.search("share of A holds part of that of B.*'marginal'", " ".join(first.notes))
    second = dg.disco_model("~ A * B", data, response=y, decomposition="marginal", seed=1)
    assert (first.terms["A"].pvalue == second.terms["A"].pvalue) == (scheme == "auto")


def test_a_covariate_that_goes_with_the_factor(rng):
    a = np.arange(200) % 2 == 0
    data = {"A": a, "z": rng.normal(size=200) + a, "free": rng.normal(size=200)}
    y, keywords = 2 * data["z"] + rng.normal(size=200), {"decomposition": "marginal", "seed": 1}
    with pytest.warns(dg.DiscoWarning, match="A is correlated with the covariate z.*index=2"):
        dg.disco_model("~ z + A", data, response=y, scheme="freedman-lane", **keywords)
    bins = np.argsort(np.argsort(data["z"])) // 10
    for formula, mend in [
        ("~ z + A", {}),
        ("~ z + A", {"index": 2}),
        ("~ A", {"strata": bins}),
        ("~ free + A", {}),
    ]:
        assert dg.disco_model(formula, data, response=y, **keywords, **mend).terms["A"].pvalue > 0


def test_cells_of_two(rng):
    with pytest.warns(dg.DiscoWarning, match="test of A:B rests on very few"):
        dg.disco_model("~ A * B", two_way([2] * 6)[0], response=rng.normal(size=12))


def test_lost_digits(rng):
    data, _, b = two_way([4] * 6)
    y = rng.normal(size=24)
    with pytest.warns(dg.DiscoWarning, match="Digits were lost"):
        dg.disco_model("~ B + A", data, response=y + 1e7 * b, index=2)
    with pytest.warns(dg.DiscoWarning, match="Digits were lost"):
        dg.disco(y + 1e7 * b, data["A"], strata=b, index=2)
    with pytest.warns(dg.DiscoWarning, match="Digits were lost"):
        dg.disco(np.r_[1e14, y[:11]], np.arange(12) % 2)
    assert dg.disco(np.r_[1e14, y[:11]], np.arange(12) % 2, index=0.25).pvalue < 1
    assert dg.disco_model("~ B + A", data, response=1e7 * b, index=2, seed=1).within == 0


def test_terms_that_are_all_aliased(rng):
    data = {"A": NESTED["site"], "B": NESTED["site"]}
    with pytest.warns(dg.DiscoWarning, match="[AB] is aliased"):
        found = dg.disco_model("~ A + B", data, response=rng.random(60), decomposition="marginal")
    assert [(term.df, term.permutations) for term in found.terms.values()] == [(0, 0)] * 2


def test_a_perfect_fit_in_an_unbalanced_design_draws_no_warning_from_numpy():
    data, a, b = two_way([6, 3, 3, 6], 2)
    result = dg.disco_model("~ A + B", data, response=a + 2.0 * b, index=2, permutations=19, seed=1)
    assert result.terms["A"].statistic == np.inf
