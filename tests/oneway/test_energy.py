"""The energy distance and the energy test."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import discogpu as dg
from tests import oracle


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("normalised", [False, True])
def test_the_distance(lib, rng, unbiased, normalised):
    x = rng.normal(size=(60, 6)) * np.repeat([[1], [300]], [20, 40], axis=0)
    d = oracle.distances(x, 0.7)
    across = 2 * d[:20, 20:].mean()
    expected = across - sum(
        s.sum() / (len(s) * (len(s) - unbiased)) for s in (d[:20, :20], d[20:, 20:])
    )
    found = dg.energy_distance(
        lib(x[:20]), x[20:], index=0.7, unbiased=unbiased, normalised=normalised
    )
    assert_allclose(found, expected / across if normalised else expected, rtol=1e-10)


def test_scipy_gives_the_square_root(rng):
    x, y = rng.normal(size=30), rng.exponential(size=50)
    assert_allclose(dg.energy_distance(x, y), stats.energy_distance(x, y) ** 2, rtol=1e-12)


def test_edges_of_the_distance(rng):
    x = pd.DataFrame(rng.normal(size=(9, 2)), columns=["a", "b"])
    assert dg.energy_distance(x, x[["b", "a"]]) == 0
    assert dg.energy_distance([[0, 0]], [[3, 4]]) == pytest.approx(10)
    assert dg.energy_distance([1, 1], [4], normalised=True) == pytest.approx(1)
    assert dg.energy_distance([1, 1], [1, 1], normalised=True) == 0
    assert dg.energy_distance([0, np.nan, 2], [5, 7], missing="drop") == pytest.approx(8)
    with pytest.raises(ValueError, match="2 column"):
        dg.energy_distance(x, x.a)
    with pytest.raises(ValueError, match="at least two rows"):
        dg.energy_distance([1], [2, 3], unbiased=True)


@pytest.mark.parametrize("sizes", [(20, 20, 20), (13, 47), (30, 7, 23)])
def test_each_replicate(lib, rng, sizes):
    x, groups = rng.normal(size=(60, 6)), np.repeat(range(len(sizes)), sizes)
    d, result = oracle.distances(x), dg.energy_test(lib(x), groups, permutations=24, seed=1)
    observed, *null = (
        sum(oracle.d_alpha(d, a, b) for a, b in combinations(oracle.samples(labels), 2))
        for labels in [groups, *groups[oracle.permutations(1, 24, 60)]]
    )
    assert_allclose([result.statistic, *result.null_distribution], [observed, *null], rtol=1e-10)
    assert result.pvalue == (1 + np.sum(null >= observed)) / 25


def test_ties_in_an_exact_test():
    result = dg.energy_test([0, 0, 0, 0, 0, 1], list("aabbbc"))
    assert (result.exact, result.pvalue) == (True, 10 / 60)  # the 1 is alone in ten labelings
