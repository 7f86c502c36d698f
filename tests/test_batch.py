"""Many data sets with one design, and p-values adjusted for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform
from statsmodels.stats.multitest import multipletests

import discogpu as dg
from discogpu.engine.inference import batch as engine

GROUPS = np.repeat([0, 1, 2], [9, 4, 11])


def assert_entries_equal_disco(result, x, groups=GROUPS, **keywords):
    for b, one in enumerate(x):
        expected = dg.disco(one, groups, **keywords)
        assert result.pvalue[b] == expected.pvalue
        for name in ("statistic", "between", "within", "total", "r2"):
            assert_allclose(getattr(result, name)[b], getattr(expected, name), rtol=1e-10)


@pytest.fixture(params=["together", "one by one"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr(engine, "CALL_COST", 1e15 if request.param == "together" else -1e15)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.many_shapes
def test_entries_equal_disco_on_each_backend(lib, rng):
    x = rng.normal(size=(4, 24, 6))
    x[1], x[2], x[3] = 1e150 * x[1], x[2, np.arange(24) % 5], np.round(x[3]) + 1e9
    keywords = {"index": 0.7, "permutations": 24, "seed": 1}
    assert_entries_equal_disco(dg.disco_batch(lib(x), GROUPS, **keywords), x, **keywords)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("memory", [None, "1 MiB"])
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [((30, 24), {}), ((30, 24, 2), {"index": 2}), ((30, 24, 9), {"strata": np.arange(24) % 2})],
)
def test_entries_equal_disco_with_ties(rng, shape, keywords, memory):
    x, keywords = rng.integers(3, size=shape), keywords | {"permutations": 199, "seed": 4}
    with dg.options(memory=memory):
        result = dg.disco_batch(x, GROUPS, **keywords)
    assert_entries_equal_disco(result, x, **keywords)


def test_a_small_design_is_enumerated(rng):
    x = rng.normal(size=(5, 7, 2))
    result = dg.disco_batch(x, list("aabbbba"))
    assert (result.exact, result.permutations) == (True, 35)
    assert_entries_equal_disco(result, x, list("aabbbba"))


@pytest.mark.parametrize("form", [lambda d: d, squareform], ids=["condensed", "square"])
def test_distances(rng, form):
    x = rng.normal(size=(3, 24, 2))
    result = dg.disco_batch([form(pdist(one)) for one in x], GROUPS, distance=True, seed=1)
    assert_entries_equal_disco(result, x, seed=1)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("adjust", [None, "holm", "bh", "max-t"])
def test_a_constant_data_set_spoils_nothing(rng, adjust):
    x = rng.normal(size=(4, 24, 6))
    x[2], x[3] = 0.1, GROUPS[:, None]
    with pytest.warns(dg.DiscoWarning, match=r"In 1 data set\(s\) all rows are equal"):
        result = dg.disco_batch(x, GROUPS, adjust=adjust, seed=1)
    assert_entries_equal_disco(result, x[:2], seed=1)
    assert_array_equal(result.statistic[2:], [np.nan, np.inf])
    assert (result.pvalue[2], result.adjusted_pvalue[2]) == (1, 1)
    assert result.adjusted_pvalue[3] <= 0.004


def test_missing_values(rng):
    x = rng.normal(size=(4, 24, 2))
    x[2, 5, 1] = np.nan
    with pytest.raises(ValueError, match=r"1 data set\(s\), first 2.*first in row 5"):
        dg.disco_batch(x, GROUPS)
    result = dg.disco_batch(x, GROUPS, missing="drop", seed=1)
    assert_entries_equal_disco(result, np.delete(x, 5, 1), np.delete(GROUPS, 5), seed=1)
    assert result.dropped == 1


@pytest.fixture
def genes(rng):
    return rng.normal(size=(40, 24)) + np.outer(rng.permutation(40) / 20, GROUPS == 0)


def test_a_frames_columns_are_aligned_with_the_labels(genes):
    labels = pd.Series(GROUPS).sample(frac=1, random_state=1)
    assert_entries_equal_disco(dg.disco_batch(pd.DataFrame(genes), labels, seed=1), genes, seed=1)


def test_the_advice_for_other_keys_works(genes):
    frame, labels = pd.DataFrame(genes).add_prefix("sample "), pd.Series(GROUPS)
    with pytest.raises(ValueError, match=r"pass groups as a NumPy array, with to_numpy\(\)"):
        dg.disco_batch(frame, labels)
    assert_entries_equal_disco(dg.disco_batch(frame, labels.to_numpy(), seed=1), genes, seed=1)


@pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjustments_as_in_statsmodels(genes, adjust, theirs):
    result = dg.disco_batch(genes, GROUPS, adjust=adjust, seed=1)
    assert_allclose(result.adjusted_pvalue, multipletests(result.pvalue, method=theirs)[1])


@pytest.mark.parametrize("memory", [None, "1 MiB"])
def test_max_t_steps_down(genes, memory):
    with dg.options(memory=memory):
        result = dg.disco_batch(genes, GROUPS, adjust="max-t", keep_null=True, seed=1)
    f, null = result.statistic, result.null_distribution
    assert_allclose(null[7], dg.disco(genes[7], GROUPS, seed=1).null_distribution, rtol=1e-9)
    steps = np.array([(1 + np.sum(null[f <= own].max(axis=0) >= own)) / 1000 for own in f])
    assert_array_equal(result.adjusted_pvalue, [steps[f >= own].max() for own in f])


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((24,), {}, r"shape \(B, N, p\)"),
        ((0, 24, 2), {}, "no empty axis"),
        ((24, 3), {}, "3 rows and groups has 24"),
        ((3, 24), {"adjust": "sidak"}, "^adjust"),
    ],
)
def test_mistakes(shape, keywords, message):
    with pytest.raises(ValueError, match=message):
        dg.disco_batch(np.ones(shape), GROUPS, **keywords)
