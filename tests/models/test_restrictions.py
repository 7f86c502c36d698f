"""Strata, clusters, and the level of each term's test beside a strong effect."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from tests import oracle

ROWS = np.arange(48)
SUBJECT, TIME = ROWS // 4, ROWS % 4
DATA = {"subject": SUBJECT, "arm": SUBJECT % 2 == 0, "time": TIME.astype(str)}


def test_strata(lib, rng):
    x, groups, strata = rng.normal(size=(60, 6)), np.arange(60) % 3, np.arange(60) // 12
    result = dg.disco(lib(x), groups, strata=strata, permutations=24, seed=1)
    null = oracle.null(oracle.distances(x), groups, 1, 24, strata)
    assert_allclose(result.null_distribution, null, rtol=1e-10)


def test_matched_pairs_are_enumerated(rng):
    x = rng.normal(size=(12, 2))
    result = dg.disco(x, np.arange(12) % 2, strata=np.arange(12) // 2, align=False)
    swaps = (np.ravel(pairs) for pairs in product([(0, 1), (1, 0)], repeat=6))
    expected = [oracle.f_ratio(oracle.distances(x), labels) for labels in swaps]
    assert result.exact
    assert_allclose(np.sort(result.null_distribution), np.sort(expected), rtol=1e-10)


def test_whole_clusters_are_enumerated(lib, rng):
    x, cage = rng.normal(size=(18, 2)), rng.permutation(np.arange(18) % 6)
    result = dg.disco(lib(x), cage < 3, clusters=cage)
    labelings = (np.isin(cage, chosen) for chosen in combinations(range(6), 3))
    expected = [oracle.f_ratio(oracle.distances(x), labels) for labels in labelings]
    assert_allclose(np.sort(result.null_distribution), np.sort(expected), rtol=1e-10)


def test_a_term_that_is_constant_within_strata(rng):
    x = rng.normal(size=(48, 2))
    with pytest.warns(dg.DiscoWarning, match="^arm is constant within each stratum"):
        result = dg.disco_model("~ arm * time", DATA, response=x, strata="subject")
    assert [np.isnan(term.pvalue) for term in result.terms.values()] == [True, False, False]
    assert "clusters=" in str(result)
    with pytest.warns(dg.DiscoWarning, match="constant within each stratum"):
        assert np.isnan(dg.disco(x, DATA["arm"], strata=SUBJECT).pvalue)


def simulated(draw, formula, data, terms, **keywords):
    """The p-values of some terms, in 400 data sets."""
    rng = np.random.default_rng(5)
    results = (
        dg.disco_model(formula, data, response=draw(rng), permutations=19, seed=s, **keywords)
        for s in range(400)
    )
    return np.array([[result.terms[term].pvalue for term in terms] for result in results]).T


def beside_a_strong_effect(terms, **keywords):
    def draw(rng):
        return rng.normal(size=(48, 3)) + 3 * (ROWS // 16)[:, None]

    data = {"A": ROWS % 2 == 0, "B": (ROWS // 16).astype(str)}
    return simulated(draw, "~ A * B", data, terms, **keywords)


@pytest.mark.parametrize("scheme", ["raw", "freedman-lane"])
def test_the_level_within_strata(scheme):
    with pytest.warns(dg.DiscoWarning, match="^B is constant"):
        found = beside_a_strong_effect(["A", "A:B"], scheme=scheme, strata="B")
    for pvalues in found:
        oracle.assert_level(pvalues, 0.1)


def test_raw_permutation_errs_on_the_safe_side():
    for pvalues in beside_a_strong_effect(["A", "A:B"], scheme="raw"):
        oracle.assert_level(pvalues, 0.1, conservative=True)


@pytest.mark.parametrize(("index", "terms"), [(1, ["A"]), (2, ["A", "A:B"])])
def test_the_level_of_freedman_lane(index, terms):
    """Below index 2 its test of the interaction rejects too often, as the manual says."""
    for pvalues in beside_a_strong_effect(terms, scheme="freedman-lane", index=index):
        oracle.assert_level(pvalues, 0.1)


def test_clusters_hold_the_level_that_rows_lose():
    def draw(rng):
        return rng.normal(size=(48, 2)) + 2 * rng.normal(size=(12, 2))[SUBJECT]

    terms = ["arm", "time", "arm:time"]
    for pvalues in simulated(draw, "~ arm * time", DATA, terms, clusters="subject"):
        oracle.assert_level(pvalues, 0.1)
    assert np.mean(simulated(draw, "~ arm", {"arm": DATA["arm"]}, ["arm"]) <= 0.1) > 0.4
