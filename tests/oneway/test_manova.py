"""Pillai's trace and Wilks's lambda."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import discogpu as dg
from tests import oracle

GROUPS = np.repeat([0, 1, 2], [30, 7, 23])


def plain(x, groups, statistic):
    centred = x - x.mean(axis=0)
    residuals = x - np.array([x[groups == k].mean(axis=0) for k in groups])
    unexplained = np.linalg.solve(centred.T @ centred, residuals.T @ residuals)
    return x.shape[1] - unexplained.trace() if statistic == "pillai" else np.linalg.det(unexplained)


def test_iris():
    assert "2 1.192 53.466 8 290" in " ".join(str(dg.manova(*dg.datasets.iris())).split())


@pytest.mark.parametrize(("statistic", "sign"), [("pillai", 1), ("wilks", -1)])
def test_each_replicate(lib, rng, statistic, sign):
    x = rng.normal(size=(60, 6))
    result = dg.manova(lib(x), GROUPS, statistic=statistic, permutations=24, seed=1)
    null = np.array([plain(x, GROUPS[p], statistic) for p in oracle.permutations(1, 24, 60)])
    assert_allclose(result.null_distribution, null, rtol=1e-9)
    assert result.pvalue == (1 + np.sum(sign * null >= sign * plain(x, GROUPS, statistic))) / 25


@pytest.mark.parametrize("statistic", ["pillai", "wilks"])
def test_one_column_is_anova(rng, statistic):
    x = rng.integers(3, size=60)
    result = dg.manova(x, GROUPS, statistic=statistic, permutations=999, seed=1)
    expected = stats.f_oneway(*(x[k == GROUPS] for k in range(3)))
    assert_allclose([result.f, result.f_pvalue], expected, rtol=1e-9)
    assert result.pvalue == dg.disco(x, GROUPS, index=2, seed=1).pvalue


def test_units_do_not_matter(rng):
    x = rng.normal(size=(60, 3))
    found = dg.manova(x * [1e-150, 1, 1e150], GROUPS).statistic
    assert_allclose(found, plain(x, GROUPS, "pillai"), rtol=1e-9)


def test_where_manova_is_undefined(rng):
    x = rng.normal(size=(60, 58))
    assert 0 < dg.manova(x[:, :57], GROUPS).pvalue < 1
    with pytest.raises(ValueError, match="p = 58 is too large for MANOVA"):
        dg.manova(x, GROUPS)
    with pytest.raises(ValueError, match="collinear"):
        dg.manova(x[:, [0, 1, 0]], GROUPS)
