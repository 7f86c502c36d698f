"""P-values from the limit distribution, and Monte Carlo intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import discogpu as dg
from discogpu.pvalues.limit import quadratic_form_tail


@pytest.mark.parametrize("tail", [0.99, 0.5, 1e-3, 1e-20, 1e-200])
@pytest.mark.parametrize(("count", "df"), [(1, 1), (3, 2), (400, 3)])
def test_the_tail_of_a_chi_square(count, df, tail):
    x = 0.3 * (stats.chi2.isf(tail, count * df) - count * df)
    assert_allclose(quadratic_form_tail(x, np.full(count, 0.3), df, 0), tail, rtol=1e-6)


@pytest.mark.parametrize("z", [-1, 2, 20])
def test_the_tail_of_a_normal(z):
    assert_allclose(quadratic_form_tail(2 * z, np.zeros(3), 1, 4), stats.norm.sf(z), rtol=1e-6)


@pytest.mark.parametrize(("p", "sizes"), [(2, [60] * 3), (1000, [60] * 3), (10, [40, 140])])
def test_against_100_000_permutations(rng, p, sizes):
    x, groups = rng.normal(size=(180, p)), np.repeat(range(len(sizes)), sizes)
    labelings = [rng.permutation(groups) for _ in range(200)]
    order = np.argsort([dg.disco(x, labels, permutations=0).statistic for labels in labelings])
    for labels in (labelings[i] for i in order[[100, -10, -2]]):
        truth, asymptotic, bound = (
            dg.disco(x, labels, method=method, permutations=100_000, seed=1).pvalue
            for method in ("permutation", "asymptotic", "bound")
        )
        assert_allclose(asymptotic, truth, rtol=0.15)
        assert bound >= truth


def test_on_each_backend(lib):
    x, species = dg.datasets.iris()
    result = dg.disco(lib(x), species, method="asymptotic")
    assert 0 < result.pvalue < 1e-20
    assert_allclose(result.pvalue, dg.disco(x, species, method="asymptotic").pvalue, rtol=1e-8)
    assert "asymptotic" in str(result)


def test_heavy_tails_draw_a_warning(rng):
    x, groups = rng.standard_cauchy((300, 2)), np.arange(300) < 30
    with pytest.warns(dg.DiscoWarning, match="can be far too small"):
        dg.disco(x, groups, method="asymptotic")
    assert "too small" not in str(dg.disco(x, groups, method="asymptotic", index=0.2))


def test_the_bound():
    g, series = dg.datasets.gravity()
    result = dg.disco(g, series, method="bound")
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, 1), rtol=1e-12)
    weak = dg.disco(g, np.arange(81) % 8, method="bound")
    assert (weak.pvalue, "0.215" in str(weak)) == (1, True)
    with pytest.raises(ValueError, match="cannot be used with strata"):
        dg.disco(g, series, method="bound", strata=np.arange(81) % 2)


def test_the_monte_carlo_interval(rng):
    x, groups = rng.normal(size=(3, 30)), np.arange(30) % 2
    result = dg.disco(x[0], groups, seed=1)
    binomial = stats.binomtest(int(np.sum(result.null_distribution >= result.statistic)), 999)
    assert_allclose(result.confidence_interval(0.99), binomial.proportion_ci(0.99), rtol=1e-8)
    assert_allclose(result.pvalue_interval, binomial.proportion_ci(), rtol=1e-8)
    low, high = dg.disco_batch(x, groups, seed=1).pvalue_interval
    assert (low[0], high[0]) == result.pvalue_interval
    assert dg.disco([1, 2, 3, 7, 8, 9], list("aaabbb")).pvalue_interval == (0.1, 0.1)
    assert np.isnan(dg.disco(x[0], groups, permutations=0).pvalue_interval).all()
