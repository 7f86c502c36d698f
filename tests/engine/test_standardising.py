"""``metric="seuclidean"`` is SciPy's, and allows all that Euclidean z-scores do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import zscore

import discogpu as dg
from tests import oracle
from tests.contracts.functions import taking
from tests.memory import peak_bytes
from tests.paths import CASES

ROWS, UNITS = np.arange(48), np.array([1e4, 1, 1e-3, 20])
GROUPS, BLOCKS = ROWS % 2, ROWS // 12
COMMON = {"permutations": 49, "seed": 1}
STANDARDISED = {"metric": "seuclidean"}


@pytest.fixture
def x(rng):
    return (rng.normal(size=(48, 4)) + GROUPS[:, None] / 2 + BLOCKS[:, None] + 50) * UNITS


@pytest.mark.parametrize("index", [0.5, 1, 2])
def test_equal_to_scipy(lib, x, index):
    found = dg.disco(lib(x), GROUPS, index=index, **STANDARDISED, **COMMON)
    d = squareform(pdist(x, "seuclidean")) ** index
    assert_allclose([found.within, found.total], [oracle.within(d, GROUPS), oracle.total(d)], 1e-11)
    assert_allclose(found.null_distribution, oracle.null(d, GROUPS, 1, 49), rtol=1e-9)
    assert (found.metric, "seuclidean" in str(found)) == ("seuclidean", True)


@pytest.mark.filterwarnings("ignore::discogpu.ValidityWarning")
@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("function", [f for f in taking("metric") if not f.is_study], ids=str)
def test_each_function_sees_the_z_scores(x, function, in_blocks):
    keywords = {"strata": BLOCKS} if in_blocks and function.takes("strata") else {}
    found = function(x, GROUPS, **STANDARDISED, **keywords)
    expected = function.report(function(zscore(x, ddof=1), GROUPS, **keywords))
    for name, value in function.report(found).items():
        assert_allclose(value, expected[name], rtol=1e-9)
    assert getattr(found, "metric", "seuclidean") == "seuclidean"


def test_two_samples_share_their_variances(lib, x):
    a, b = x[:10], 2 * x[10:]
    variances = np.vstack([a, b]).var(axis=0, ddof=1)
    ab, aa, bb = (cdist(u, v, "seuclidean", V=variances) for u, v in ((a, b), (a, a), (b, b)))
    expected = 2 * ab.mean() - aa.sum() / (10 * 9) - bb.sum() / (38 * 37)
    assert dg.energy_distance(lib(a), b, unbiased=True, **STANDARDISED) == pytest.approx(expected)


def test_a_covariate_is_taken_out_as_from_euclidean_points(rng, x):
    data = {"g": GROUPS > 0, "z": rng.normal(size=48)}
    x = x + 10 * data["z"][:, None] * UNITS
    found = dg.disco_model("~ z + g", data, response=x, **STANDARDISED, **COMMON).terms["g"]
    expected = dg.disco_model("~ z + g", data, response=zscore(x, ddof=1), **COMMON).terms["g"]
    assert found.aligned
    assert_allclose(found.null_distribution, expected.null_distribution, rtol=1e-7)


def test_a_screen_takes_the_variances_of_all_groups(rng):
    x, groups = rng.normal(size=(200, 4)) * UNITS, np.maximum(0, np.arange(200) // 8 - 9)
    found = dg.pairwise(x, groups, control=0, adjust=None, **STANDARDISED, **COMMON).to_frame()
    expected = dg.pairwise(zscore(x, ddof=1), groups, control=0, adjust=None, **COMMON).to_frame()
    assert_allclose(found[["distance", "pvalue"]], expected[["distance", "pvalue"]])


def test_each_data_set_of_a_study_has_its_own_variances(rng):
    sets, seen = rng.normal(size=(8, 48, 4)) * rng.lognormal(0, 3, size=(8, 1, 4)), []

    def mine(x, groups):
        seen.append(x)
        return np.ones(len(x))

    keywords = COMMON | {"simulations": 8, "strata": BLOCKS}
    tests = {"disco": "disco", "omnibus": "omnibus"}
    found = dg.power(
        lambda *_: sets, GROUPS, tests=tests | {"mine": mine}, **STANDARDISED, **keywords
    )
    expected = dg.power(lambda *_: zscore(sets, 1, ddof=1), GROUPS, tests=tests, **keywords)
    for name in tests:
        assert_allclose(found[name].pvalues, expected[name].pvalues)
    assert_allclose(seen[0], sets)


@pytest.mark.parametrize("batch", [False, True])
def test_hard_columns(x, batch):
    def f(points, **keywords):
        if batch:
            return dg.disco_batch(points[None], GROUPS, **STANDARDISED, **keywords).statistic[0]
        return dg.disco(points, GROUPS, **STANDARDISED, **keywords).statistic

    expected, gappy = f(x), np.where(np.c_[ROWS == 3] & [1, 0, 0, 0], np.nan, x)
    gappy[3, 1] = 1e9  # in a row that is dropped
    assert f(x * [1e200, 1e-200, 1, -1]) == pytest.approx(expected, rel=1e-11)
    assert f(x + 1e8 * UNITS) == pytest.approx(expected, rel=1e-6)
    assert f(np.c_[x, np.full(48, 0.1)]) == pytest.approx(expected, rel=1e-11)
    kept = dg.disco(zscore(x[ROWS != 3]), GROUPS[ROWS != 3])
    assert f(gappy, missing="drop") == pytest.approx(kept.statistic, rel=1e-11)


def test_sparse_counts_stay_within_the_budget(rng):
    counts = sparse.random_array((120, 20_000), density=0.05, format="csr", rng=rng)
    dense, groups = counts.toarray(), np.arange(120) % 2
    with dg.options(memory="4 MiB", kernels=False):
        found = dg.disco(counts, groups, **STANDARDISED, **COMMON)
        peak = peak_bytes(lambda: dg.disco(dense, groups, **STANDARDISED, **COMMON), "4 MiB")
    assert peak < 4 * 2**20
    d = squareform(pdist(dense[:, dense.any(axis=0)], "seuclidean"))
    assert found.statistic == pytest.approx(oracle.f_ratio(d, groups), rel=1e-6)


@pytest.mark.parametrize("function", [dg.disco, dg.energy_test, dg.pairwise])
def test_mixed_units_draw_a_warning_and_the_metric_finds_the_effect(lib, function):
    table = pd.read_csv(CASES / "units.csv")
    groups, x = table.pop("g").to_numpy(), lib(table.to_numpy())
    with pytest.warns(dg.InputWarning, match="column 0 alone has about 99%.*'seuclidean'"):
        function(x, groups, seed=1)
    assert dg.disco(x, groups, seed=1, **STANDARDISED).pvalue == 0.001


def test_analyses_that_weigh_the_columns_do_not_mind_their_units():
    table = pd.read_csv(CASES / "units.csv")
    groups = table.pop("g")
    assert dg.omnibus(table, groups, seed=1).pvalue < 0.01
    assert dg.manova(table, groups).pvalue < 0.01
    assert dg.by_column(table, groups, seed=1).adjusted_pvalue.min() < 0.01


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: np.c_[rng.lognormal(10, 0.5, 60).round(), rng.integers(1, 6, (60, 9))],
        lambda rng: np.c_[rng.integers(18, 90, 60), rng.integers(1, 6, (60, 3))],
        lambda rng: np.c_[rng.normal(250_000, 50_000, 60).round(), rng.poisson(1, (60, 3))],
        lambda rng: rng.normal(size=(60, 5)) * [1000, 1, 1, 1, 1],
    ],
    ids=["income and scores", "age and scores", "platelets and falls", "centred"],
)
def test_mixed_units_are_not_taken_for_counts_or_components(rng, draw):
    with pytest.warns(dg.InputWarning, match="column 0 alone"):
        dg.disco(draw(rng), np.arange(60) % 2, permutations=0)


def test_named_components_may_be_as_uneven_as_they_like(rng, recwarn):
    scores = pd.DataFrame(rng.normal(size=(60, 3)) * [40, 3, 1], columns=["PC1", "PC2", "PC3"])
    dg.disco(scores, np.arange(60) % 2, permutations=0)
    assert not recwarn.list
