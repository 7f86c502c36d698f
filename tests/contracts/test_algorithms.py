"""However a p-value is computed, it is that of plain `disco` in float64, on hard data too."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.comparisons import pair_tests
from discogpu.engine import planner
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.ranks import StackedRanks
from discogpu.engine.algorithms.stacked import Stacked
from discogpu.engine.resampling.permutations import derived_seed
from tests import oracle
from tests.contracts.functions import taking

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")

N, COUNT = 48, 59
GROUPS = np.repeat([0, 1, 2, 3], [32, 7, 5, 4])
ONES = np.repeat([0, 1, 2, 3], [45, 1, 1, 1])


@cache
def hard(p):
    """Points with p columns, and their groups."""
    rng = np.random.default_rng(p)
    x = rng.normal(size=(N, p)) + 0.3 * (GROUPS == 1)[:, None]
    zeros = np.where(np.isin(np.arange(N), [0, 24])[:, None], 0, x)
    zeros[5] = zeros[3] * (1 + 1e-9)
    return {
        "normal": (x, GROUPS),
        "groups of one": (np.where(ONES[:, None] > 0, 3 + ONES[:, None], x), ONES),
        "ties": (1.0 * (x > 1), GROUPS),
        "duplicates": (x[np.arange(N) % 5], GROUPS),
        "zero rows and a close pair": (zeros, GROUPS),
        "an offset": (np.round(8 * x) + 2.0**40, GROUPS),
        "far clumps": (x + 1e4 * (np.arange(N) % 3 == 0)[:, None], GROUPS),
        **{f"times {k:g}": (x * k, GROUPS) for k in (1e-170, 1e-23, 1e19, 1e170)},
    }


def plain(x, groups, index, seed=1):
    return _plain(x.tobytes(), tuple(groups), index, seed)


@cache
def _plain(data, groups, index, seed):
    x = np.frombuffer(data).reshape(len(groups), -1)
    with pytest.MonkeyPatch.context() as patch, dg.options(kernels=False, precision="float64"):
        patch.setattr(planner, "ALGORITHMS", (Products,))
        return dg.disco(x, list(map(str, groups)), index=index, permutations=COUNT, seed=seed)


@pytest.fixture(params=["numpy", "kernels"])
def kernels(request):
    with dg.options(kernels=request.param == "kernels"):
        yield request.param == "kernels"


@pytest.mark.parametrize("index", [0.5, 1, 2])
def test_plain_disco_is_the_oracle(index):
    for name in ("normal", "groups of one", "ties", "duplicates", "an offset"):
        x, groups = hard(6)[name]
        d, found = oracle.distances(x, index), plain(x, groups, index)
        hits = np.sum(oracle.null(d, groups, 1, COUNT) >= oracle.f_ratio(d, groups) * (1 - 1e-10))
        assert found.pvalue == (1 + hits) / (1 + COUNT), name
    scaled = [plain(*data, index) for name, data in hard(6).items() if name.startswith("times")]
    assert {one.pvalue for one in scaled} == {plain(*hard(6)["normal"], index).pvalue}


ONE_TEST = [
    (algorithm, p, index)
    for algorithm in planner.ALGORITHMS
    for p, index in [(1, 1), (3, 0.5), (9, 1), (9, 2)]
    if {"Ranks": p == 1, "Sums": index == 2, "Small": index < 2}.get(algorithm.__name__, True)
]


@pytest.mark.parametrize("precision", ["float64", "mixed"])
@pytest.mark.parametrize(("algorithm", "p", "index"), ONE_TEST)
def test_each_algorithm_of_one_test(force_algorithm, algorithm, p, index, precision):
    force_algorithm(algorithm)
    for name, (x, groups) in hard(p).items():
        with dg.options(kernels=algorithm.compiled, precision=precision):
            found = dg.disco(x, groups, index=index, permutations=COUNT, seed=1)
        expected = plain(x, groups, index)
        assert found.pvalue == expected.pvalue, name
        assert_allclose(found.statistic, expected.statistic, rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("precision", ["float64", "mixed"])
@pytest.mark.parametrize(
    ("algorithm", "p", "index"),
    [(StackedRanks, 1, 1)]
    + [(Stacked, p, index) for p, index in [(1, 0.5), (3, 2), (9, 1), (25, 2), (70, 1), (70, 2)]],
)
def test_each_algorithm_of_a_batch(kernels, monkeypatch, algorithm, p, index, precision):
    monkeypatch.setattr(planner, "STACK_ALGORITHMS", (algorithm,))
    monkeypatch.setattr(planner, "CALL_COST", np.inf)
    sets = [x for x, groups in hard(p).values() if groups is GROUPS]
    keywords = {"index": index, "permutations": COUNT, "seed": 1}
    expected = [plain(x, GROUPS, index).pvalue for x in sets]
    with dg.options(precision=precision):
        together = dg.disco_batch(sets, GROUPS, **keywords).pvalue
        alone = [dg.disco_batch([x, x], GROUPS, **keywords).pvalue[1] for x in sets]
        study = dg.power(lambda *_: np.array(sets), GROUPS, simulations=len(sets), **keywords)
    assert together.tolist() == alone == expected
    seed = derived_seed(1, "chunk 0")
    assert study["disco"].pvalues.tolist() == [plain(x, GROUPS, index, seed).pvalue for x in sets]


@pytest.mark.parametrize(("index", "metric"), [(2, "euclidean"), (1.9, "euclidean"), (2, "cosine")])
def test_a_batch_at_the_edges_of_float32(kernels, rng, index, metric):
    """Where the screen's values would lose digits, but are not yet 0 or infinite."""
    x, groups = rng.normal(size=(30, 40, 25)), np.arange(40) % 2
    keywords = {"index": index, "metric": metric, "permutations": 199, "seed": 1}
    for factor in 10.0 ** np.r_[-25:-20, -12:-9, -6:-3, 17:20]:
        scaled = x * factor if metric == "euclidean" else x * min(factor, 1) + np.eye(25)[0]
        with dg.options(precision="float64"):
            expected = dg.disco_batch(scaled, groups, **keywords).pvalue
        with dg.options(precision="mixed"):
            assert_array_equal(dg.disco_batch(scaled, groups, **keywords).pvalue, expected, factor)


def test_two_zero_rows_do_not_hide_a_close_pair(kernels, rng):
    groups = np.arange(24) % 2
    for x in rng.normal(size=(12, 24, 60)):
        x[[10, 12]], x[5] = 0, x[3] * (1 + 1e-9)
        x[[0, -1]] = x[[0, -1]] / 2 + [[1], [-1]] * x[1]  # so that the origin stays at 0
        found = dg.disco_batch([x] * 8, groups, permutations=COUNT, seed=1)
        assert_allclose(found.statistic, plain(x, groups, 1).statistic, rtol=1e-11)


def assert_each_pair(found, x, groups, index, name=""):
    for (a, b), pair in found.comparisons.items():
        rows = np.r_[np.flatnonzero(groups == a), np.flatnonzero(groups == b)]
        if len(rows) == 2:
            assert pair.pvalue == 1, name
            continue
        expected = plain(x[rows], groups[rows], index)
        assert pair.pvalue == expected.pvalue, (name, a, b)
        assert_allclose(pair.statistic, expected.statistic, rtol=1e-7, err_msg=name)


@pytest.fixture(params=["all at once", "against a control", "one by one"])
def pairs(request, monkeypatch):
    if request.param == "one by one":
        monkeypatch.setattr(pair_tests, "worth_batching", lambda *_: False)
    control = 0 if request.param == "against a control" else None
    return lambda *data, **more: dg.pairwise(
        *data, control=control, seed=1, **{"permutations": COUNT} | more
    )


@pytest.mark.parametrize(("p", "index"), [(1, 1), (9, 0.5), (9, 2)])
def test_each_algorithm_of_pairs(kernels, pairs, p, index):
    for name, (x, groups) in hard(p).items():
        assert_each_pair(pairs(x, groups, index=index), x, groups, index, name)


@pytest.mark.parametrize("first", [True, False])
def test_groups_of_one_beside_a_large_group(first):
    """The large group's sum must not be what is left of a subtraction, whichever comes first."""
    for rng in map(np.random.default_rng, range(8)):
        x = np.c_[np.r_[4.0, 5, 6, rng.normal(size=318)], rng.normal(size=(321, 2))]
        groups = np.r_[1, 2, 3, [0] * 318]
        x, groups = (x, groups) if first else (x[::-1], groups[::-1])
        found = dg.pairwise(x, groups, seed=1)
        remoteness = oracle.distances(x)[:, groups == 0].sum(axis=1)
        for k in (1, 2, 3):  # S rises with a lone row's sum of distances to the others
            rows = np.isin(groups, (0, k))
            sums = remoteness[rows] + np.linalg.norm(x[rows] - x[groups == k], axis=1)
            expected = np.mean(sums >= sums[groups[rows] == k])
            assert found.comparisons[0, k].pvalue == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("wild", [1e30, 1e100, 1e160, 1e170, 1e300])
@pytest.mark.parametrize(("index", "given"), [(1, "euclidean"), (2, "cityblock"), (2, "distances")])
def test_a_wild_value_leaves_other_pairs_alone(pairs, wild, index, given):
    x, metric = hard(9)["normal"][0].copy(), "cityblock" if index == 2 else given
    tame = pairs(x, GROUPS, index=index, metric=metric)
    x[-1, 0] = wild
    if given == "distances":
        found = pairs(pdist(x, metric), GROUPS, index=index, distance=True)
    else:
        found = pairs(x, GROUPS, index=index, metric=metric)
    for key in (key for key in tame.comparisons if 3 not in key):
        mine, theirs = found.comparisons[key], tame.comparisons[key]
        assert mine.pvalue == theirs.pvalue
        for name in ("statistic", "distance", "omega2"):
            assert_allclose(getattr(mine, name), getattr(theirs, name), rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("value", [0.0, -0.05])
def test_pairs_of_equal_rows_are_not_tested_twice(monkeypatch, value):
    x, groups = np.r_[[value] * 39, 20], np.repeat(range(5), 8)
    monkeypatch.setattr("discogpu.comparisons.pair_tests.suits", lambda *_: True)
    monkeypatch.delattr("discogpu.comparisons.pair_tests.PairTests._alone")
    found = dg.pairwise(x, groups, control=0, seed=1)
    assert [found.comparisons[0, k].pvalue for k in (1, 2, 3)] == [1, 1, 1]


@pytest.mark.parametrize("function", taking("permutations", "missing"), ids=str)
def test_no_option_changes_a_pvalue_and_each_is_within_its_bounds(function):
    groups = np.repeat([0, 1, 2], [26, 12, 10])
    with ThreadPoolExecutor(2) as pool:
        ways = [
            {"kernels": True},
            {"precision": "mixed"},
            {"precision": "mixed", "kernels": True},
            {"memory": "2 MiB"},
            {"executor": pool},
        ]
        for name, (x, _) in hard(3).items():
            with dg.options(kernels=False, precision="float64"):
                expected = function.report(function(x, groups, permutations=COUNT))["pvalue"]
            assert np.all((np.array(expected) >= 1 / (COUNT + 1)) & (np.array(expected) <= 1))
            for options in ways:
                with dg.options(**options):
                    found = function.report(function(x, groups, permutations=COUNT))["pvalue"]
                assert_array_equal(found, expected, f"{name}, {options}")


@pytest.mark.parametrize("function", taking("permutations", "missing"), ids=str)
def test_no_unit_changes_a_pvalue(function):
    x, groups = hard(3)["normal"]
    expected = function.report(function(x, groups, permutations=COUNT))
    for name in (name for name in hard(3) if name.startswith("times")):
        found = function.report(function(*hard(3)[name], permutations=COUNT))
        assert_array_equal(found["pvalue"], expected["pvalue"], name)


@pytest.mark.parametrize("name", ["groups of one", "zero rows and a close pair", "times 1e-23"])
def test_on_each_backend(lib, name):
    x, groups = hard(25)[name]
    keywords = {"index": 2 if "times" in name else 1, "permutations": COUNT, "seed": 1}
    with lib.backend.active():
        points, stack = lib(x), lib([x] * 40)
    with dg.options(precision="mixed"):
        assert_each_pair(dg.pairwise(points, groups, **keywords), x, groups, keywords["index"])
        found = dg.disco_batch(stack, groups, **keywords).pvalue
    assert set(found) == {plain(x, groups, keywords["index"]).pvalue}
