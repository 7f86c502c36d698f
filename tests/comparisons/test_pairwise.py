"""Two-sample tests of pairs of groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from statsmodels.stats.multitest import multipletests

import discogpu as dg
from discogpu.engine.procedures.control import Control
from tests import oracle

GROUPS = np.random.default_rng(0).permutation(np.repeat(list("mzakq"), [40, 6, 6, 1, 20]))
X = np.random.default_rng(1).normal(size=(73, 6)) + (GROUPS == "z")[:, None]


def assert_is_disco(pair, x, first, second, strata=None, **keywords):
    rows = np.r_[np.flatnonzero(first == GROUPS), np.flatnonzero(second == GROUPS)]
    expected = dg.disco(x[rows], GROUPS[rows], strata=strata and strata(rows), **keywords)
    assert (pair.pvalue, pair.exact) == (expected.pvalue, expected.exact)
    assert_allclose(pair.null_distribution, expected.null_distribution, rtol=1e-9)
    d = oracle.distances(x[rows], keywords.get("index", 1))
    assert_allclose(pair.distance, oracle.d_alpha(d, *oracle.samples(GROUPS[rows])), rtol=1e-9)


@pytest.mark.parametrize("strata", [None, lambda rows: rows % 2])
def test_all_pairs(strata):
    result = dg.pairwise(X, GROUPS, strata=strata and strata(np.arange(73)), seed=1)
    assert (len(result.comparisons), result.labels) == (10, tuple("akmqz"))
    for (a, b), pair in result.comparisons.items():
        assert_is_disco(pair, X, *sorted((a, b), key=GROUPS.tolist().index), strata, seed=1)
        assert result.comparisons[b, a] is pair
        assert result.distance_frame().loc[b, a] == pair.distance


@pytest.mark.parametrize("tied", [False, True])
def test_against_a_control(lib, monkeypatch, tied):
    x, made, make = X[np.arange(73) % 7] if tied else X, [], Control.__init__
    monkeypatch.setattr(Control, "__init__", lambda *a: made.append(1) or make(*a))
    keywords = {"index": 0.7, "permutations": 49, "seed": 1}
    result = dg.pairwise(lib(x), GROUPS, control="m", **keywords)
    assert (list(result.comparisons), len(made)) == ([("m", k) for k in "akqz"], 1)
    for (a, b), pair in result.comparisons.items():
        assert_is_disco(pair, x, a, b, **keywords)
    assert np.isnan(result.distance_frame().loc["a", "z"])


@pytest.mark.parametrize("control", [None, "m"])
def test_labels_distances_and_budgets_change_nothing(control):
    renamed = {"m": 3, "z": "x", "a": (1, 2), "k": 0, "q": 1.5}
    expected = dg.pairwise(X, GROUPS, control=control, seed=1)
    labels = [renamed[k] for k in GROUPS]
    with dg.options(memory="400 KiB"):
        found = dg.pairwise(pdist(X), labels, distance=True, control=renamed.get(control), seed=1)
    for (a, b), pair in expected.comparisons.items():
        assert found.comparisons[renamed[a], renamed[b]].adjusted_pvalue == pair.adjusted_pvalue
        at = found.labels.index(renamed[a]), found.labels.index(renamed[b])
        assert_allclose(found.distances[at], pair.distance, rtol=1e-9)


@pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("bh", "fdr_bh"), (None, None)])
def test_adjustments(adjust, theirs):
    table = dg.pairwise(X, GROUPS, adjust=adjust, seed=1).to_frame()
    expected = multipletests(table.pvalue, method=theirs)[1] if theirs else table.pvalue
    assert_allclose(table.adjusted_pvalue, expected)


def test_a_far_group_does_not_blur_the_others():
    x = X + 1e9 * (GROUPS == "z")[:, None]
    assert_is_disco(
        dg.pairwise(x, GROUPS, control="m", seed=1).comparisons["m", "a"], x, "m", "a", seed=1
    )


def test_a_mistyped_control():
    with pytest.raises(ValueError, match="Did you mean 'setosa'"):
        dg.pairwise(*dg.datasets.iris(), control="Setosa")


@pytest.mark.parametrize("block", [None, 2**20], ids=["one by one", "padded together"])
@pytest.mark.parametrize("restricted", [False, True])
def test_small_pairs_at_once_equal_disco(lib, rng, monkeypatch, block, restricted):
    groups = np.repeat(range(5), [9, 2, 9, 3, 12])
    x, common = rng.integers(3, size=(35, 5)), {"permutations": 99, "seed": 1}
    strata = np.arange(35) % 2 if restricted else None
    monkeypatch.setattr("discogpu.engine.session.Session.block", block or 2**10)
    for (a, b), pair in dg.pairwise(lib(x), groups, strata=strata, **common).comparisons.items():
        rows = (groups == a) | (groups == b)
        expected = dg.disco(
            x[rows], groups[rows], strata=strata[rows] if restricted else None, **common
        )
        assert (pair.pvalue, pair.statistic) == (expected.pvalue, pytest.approx(expected.statistic))
