"""Permuting bins of rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.engine.procedures.bins import split_into_bins
from tests import oracle

GROUPS = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [30, 11, 19]))
CODES = np.argsort(np.argsort(np.unique(GROUPS, return_index=True)[1]))[GROUPS]


@pytest.mark.parametrize("memory", [None, "256 KiB"])
def test_replicates_are_those_of_relabelled_bins(lib, rng, memory):
    x = rng.normal(size=(60, 6))
    with dg.options(memory=memory):
        result = dg.disco(lib(x), GROUPS, bins=15, permutations=24, seed=3)
    oracle.assert_table(result, x, GROUPS)
    bins = split_into_bins(CODES, None, 15, 3)
    orders = oracle.permutations(3, 24, len(bins.codes), bins.strata)
    null = [oracle.f_ratio(oracle.distances(x), bins.codes[p][bins.of_row]) for p in orders]
    assert_allclose(result.null_distribution, null, rtol=1e-10)
    assert result.bins == 13
    assert "13 bins of 4 row(s)" in str(result)


@pytest.mark.parametrize("strata", [None, np.arange(60) % 2])
def test_bins_are_pure_and_leftovers_stay(strata):
    bins = split_into_bins(CODES, strata, 20, 1)
    sizes, alone = np.bincount(bins.of_row), np.bincount(bins.strata)[bins.strata] == 1
    assert np.all(bins.codes[bins.of_row] == CODES)
    assert set(sizes[~alone]) == {bins.size}
    assert np.sum(~alone) == bins.full
    if strata is not None:
        assert all(
            len(set(strata[bins.strata[bins.of_row] == s])) == 1 for s in bins.strata[~alone]
        )
    assert not np.array_equal(bins.of_row, split_into_bins(CODES, strata, 20, 2).of_row)


def test_more_bins_than_rows_is_the_full_test(rng):
    x = rng.normal(size=60)
    assert dg.disco(x, GROUPS, bins=500, seed=1).pvalue == dg.disco(x, GROUPS, seed=1).pvalue
    assert dg.disco(x, GROUPS).bins is None


def test_level_and_power(rng):
    def pvalues(shift, runs, bins):
        draws = (rng.normal(size=(60, 2)) + shift * (GROUPS == 0)[:, None] for _ in range(runs))
        return np.array(
            [
                dg.disco(x, GROUPS, bins=bins, permutations=39, seed=s).pvalue
                for s, x in enumerate(draws)
            ]
        )

    oracle.assert_level(pvalues(0, 1500, 15))
    assert (
        np.mean(pvalues(0.7, 300, 15) <= 0.05)
        > 0.75 * np.mean(pvalues(0.7, 300, None) <= 0.05)
        > 0.45
    )
