"""The step-down min-P, and the choice between it and max-T."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import discogpu as dg
from discogpu.pvalues.min_p import interpolated_neg_log_p
from tests import oracle
from tests.memory import peak_bytes

GROUPS = np.arange(100) < 10


def dense_min_p(result):
    """Westfall and Young's successive maxima, with all replicates at hand."""
    f = np.column_stack([result.statistic, result.null_distribution])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(1 / (1 + result.df_within / result.df_between / f))
    values = interpolated_neg_log_p(shares, result.exact, 1e-7)
    order = np.argsort(values[:, 0])
    maxima = np.maximum.accumulate(values[order, 1:], axis=0)
    hits, extra = np.sum(maxima >= values[order, :1] - 1e-7, axis=1), 1 - result.exact
    steps = np.maximum((hits + extra) / (result.permutations + extra), result.pvalue[order])
    return np.maximum.accumulate(steps[::-1])[::-1][np.argsort(order)]


@pytest.mark.parametrize(
    ("rows", "how"), [(30, "whole"), (30, "chunks"), (9, "chunks"), (30, "pool")]
)
@pytest.mark.filterwarnings("ignore:In .* all rows are equal")
def test_against_all_replicates_at_once(rng, rows, how):
    groups = np.arange(rows) % 3 == 0
    x = rng.poisson(rng.lognormal(-1, 1.5, (300, 1)) + np.linspace(0, 2, 300)[:, None] * groups)
    x[7] = x[8]
    with ThreadPoolExecutor(2) as pool:
        options = {"whole": {}, "chunks": {"memory": "1 MiB"}, "pool": {"executor": pool}}[how]
        with dg.options(**options):
            found = dg.disco_batch(
                x, groups, adjust="min-p", keep_null=True, permutations=199, seed=1
            )
    assert len(set(found.adjusted_pvalue)) > 10
    assert_array_equal(found.adjusted_pvalue, dense_min_p(found))


@pytest.mark.parametrize("shape", [0.3, 2, 50])
def test_the_scale_is_that_of_a_pearson_fit(rng, shape):
    values = np.sort(rng.gamma(shape, size=1000))
    fitted = np.minimum(values, values[-3])
    expected = -stats.pearson3.logsf(values, stats.skew(fitted), fitted.mean(), fitted.std())
    expected += (values - fitted.mean()) / fitted.std() / 100
    found = interpolated_neg_log_p(values[None], False, 1e-7)[0]
    assert_allclose(found[-100:], expected[-100:], rtol=0.02)


def test_one_column_among_sparse_ones(rng):
    x = rng.poisson(0.05, (100, 200)).astype(float)
    x[:, 0] = rng.normal(size=100) + 2 * GROUPS
    auto, max_t = dg.by_column(x, GROUPS, seed=1), dg.by_column(x, GROUPS, adjust="max-t", seed=1)
    assert (auto.adjust, auto.ranking[0]) == ("min-p", 0)
    assert auto.adjusted_pvalue[0] < 0.05 < max_t.adjusted_pvalue[0]
    assert_array_equal(auto.pvalue, max_t.pvalue)


@pytest.mark.parametrize("columns", [5, 3000])
def test_columns_that_are_alike_keep_max_t(rng, columns):
    x, groups = rng.normal(size=(20, columns)), np.arange(20) % 2
    x[:, :2] += 2 * groups[:, None]
    auto, max_t = (
        dg.by_column(x, groups, adjust=a, permutations=199, seed=1) for a in ("auto", "max-t")
    )
    assert auto.adjust == "max-t"
    assert_array_equal(auto.adjusted_pvalue, max_t.adjusted_pvalue)


def test_the_chance_of_any_false_finding(rng):
    def smallest(seed):
        x = rng.poisson(rng.lognormal(-2, 1, 30), (100, 30))
        return dg.by_column(
            x, GROUPS, adjust="min-p", permutations=39, seed=seed
        ).adjusted_pvalue.min()

    oracle.assert_level(np.array([smallest(seed) for seed in range(150)]), conservative=True)


def test_many_genes_stay_within_the_budget(rng):
    x, groups = rng.poisson(rng.lognormal(-2, 1, 8000), (20, 8000)), np.arange(20) < 4
    assert peak_bytes(lambda: dg.by_column(x, groups, permutations=399, seed=1), 2**23) <= 2**23


def test_pairs_share_no_permutations():
    with pytest.raises(ValueError, match="'min-p' needs tests that share"):
        dg.pairwise(*dg.datasets.iris(), adjust="min-p")
