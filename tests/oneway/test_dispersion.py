"""The test of spread against vegan and SciPy, and ordination against a full eigensolver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests import oracle
from tests.designs import principal_coordinates
from tests.levels import assert_level_or_a_warning
from tests.paths import DATA

GROUPS = np.repeat([0, 1, 2], [30, 10, 20])


@pytest.mark.parametrize("case", range(4))
def test_equal_to_vegan(lib, case):
    table = pd.read_csv(DATA / "r_spread.csv")
    metric, centre, *expected = pd.read_csv(DATA / "r_spread_answers.csv").iloc[case]
    x, common = lib(table.iloc[:, 1:].to_numpy()), {"centre": centre, "permutations": 0}
    found = dg.dispersion_test(x, table["group"].to_numpy(), metric=metric, **common)
    # vegan stops its search for the median early.
    rtol = 1e-10 if centre == "mean" else 1e-3
    assert_allclose([found.statistic, found.corrected_statistic, *found.distances], expected, rtol)


@pytest.mark.filterwarnings("ignore:The data look skewed")
@pytest.mark.parametrize("centre", ["median", "mean"])
@pytest.mark.parametrize("distance", [False, True])
def test_one_column_is_levenes_test(rng, centre, distance):
    x = rng.normal(size=60) * (1 + GROUPS)
    given = pdist(x[:, None]) if distance else x
    found = dg.dispersion_test(given, GROUPS, centre=centre, distance=distance, seed=1)
    expected = stats.levene(*(x[k == GROUPS] for k in range(3)), center=centre)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-9)
    assert found.pvalue == (1 + np.sum(found.null_distribution >= found.statistic)) / 1000


def test_the_spatial_median_minimises_the_distances(rng):
    x = rng.standard_cauchy((60, 2)) * np.array([1, 1e-6, 1e3])[GROUPS, None]
    found = dg.dispersion_test(x, GROUPS, permutations=0)
    for k in range(3):
        own = x[k == GROUPS] / found.mean_distances[k]
        best = optimize.minimize(
            lambda c, own=own: np.linalg.norm(own - c, axis=1).mean(),
            np.median(own, axis=0),
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-13},
        )
        assert_allclose(best.fun, 1, rtol=1e-8)


def test_strata_restrict_the_permutations(rng):
    x, strata = rng.normal(size=(60, 3)), np.arange(60) % 2
    found, sizes = dg.dispersion_test(x, GROUPS, strata=strata, seed=1), np.bincount(GROUPS)
    corrected = found.distances * np.sqrt(sizes / (sizes - 1))[GROUPS]
    null = oracle.null(oracle.distances(corrected, 2), GROUPS, 1, 999, strata)
    assert found.pvalue == (1 + np.sum(null >= found.corrected_statistic)) / 1000


@pytest.mark.parametrize(("p", "centre"), [(200, "median"), (200, "mean"), (3, "mean")])
def test_the_level_holds_with_unequal_sizes_or_there_is_a_warning(p, centre):
    def test(rng, **common):
        x = rng.exponential(size=(60, p)) + GROUPS[:, None]
        return dg.dispersion_test(x, GROUPS, centre=centre, **common).pvalue

    assert_level_or_a_warning(test, 200, most_warned=0.25 if p == 3 else 0.05, permutations=99)


def test_degenerate_groups():
    with pytest.raises(ValueError, match="'b' has one row"):
        dg.dispersion_test([1, 2, 3, 4], list("aaab"))
    with pytest.warns(dg.DiscoWarning, match="lie at their group's centre"):
        assert dg.dispersion_test([1, 1, 1, 4, 4], list("aaabb")).pvalue == 1
    with pytest.warns(dg.DiscoWarning, match="only 3 rows"):
        dg.dispersion_test(
            [
                [0, 1],
                [1, 0],
                [-1, -0.5],
                *(50 * np.exp(1j * np.arange(9))).view(float).reshape(9, 2),
            ],
            [0] * 3 + [1] * 9,
        )


@pytest.mark.parametrize(("n", "metric", "index"), [(3, "euclidean", 1), (200, "braycurtis", 2)])
def test_ordination_equals_the_leading_eigenvectors(lib, rng, n, metric, index):
    x = rng.gamma(np.arange(1, 7), size=(n, 6))
    gower = oracle.gower(squareform(pdist(x, metric)) ** index)
    values, vectors = np.linalg.eigh(gower)
    found = principal_coordinates(lib(x), index, metric)
    assert_allclose(found.shares, values[:-3:-1] / np.trace(gower), rtol=1e-9)
    expected = np.abs(vectors[:, :-3:-1]) * np.sqrt(values[:-3:-1])
    assert_allclose(np.abs(found.coordinates), expected, atol=1e-7)


def test_many_groups_have_the_medians_that_few_have(lib, rng):
    x, groups = rng.standard_t(3, (200, 3)), np.arange(200) % 20
    x *= 10.0 ** (groups % 7 - 3)[:, None]
    found = dg.dispersion_test(lib(x), groups, permutations=0).distances
    for half in (groups < 10, groups >= 10):
        few = dg.dispersion_test(x[half], groups[half], permutations=0)
        unit = 10.0 ** (groups[half] % 7 - 3)
        assert_allclose(found[half] / unit, few.distances / unit, atol=1e-6)
