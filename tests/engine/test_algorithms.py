"""Each algorithm through the engine against the plain oracle, replicate by replicate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform
from scipy.stats import special_ortho_group

import discogpu as dg
from discogpu.backend.tuning import NUMPY
from discogpu.engine import planner
from discogpu.engine.algorithms.base import Shape
from discogpu.engine.algorithms.compiled import Compiled
from discogpu.engine.algorithms.gathers import Gathers
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.ranks import Ranks
from discogpu.engine.algorithms.sums import Sums
from tests import oracle

FEW = np.repeat([0, 1, 2], [30, 7, 23])
MANY = np.repeat(np.arange(20), [1, 2, 4, 5] * 5)


@pytest.mark.parametrize("memory", [None, "256 KiB"])
@pytest.mark.parametrize(
    ("algorithm", "p", "index", "groups"),
    [
        (Products, 6, 0.7, FEW),
        (Gathers, 6, 1.0, MANY),
        (Ranks, 1, 1.0, FEW),
        (Sums, 6, 2.0, FEW),
        (Sums, 2, 2.0, MANY),
    ],
)
def test_algorithm_equals_oracle(lib, rng, force_algorithm, algorithm, p, index, groups, memory):
    x, groups = rng.normal(size=(60, p)), rng.permutation(groups)
    force_algorithm(algorithm)
    with dg.options(memory=memory):
        result = dg.disco(lib(x), groups, index=index, permutations=24, seed=5)
    oracle.assert_table(result, x, groups, index)
    null = oracle.null(oracle.distances(x, index), groups, 5, 24)
    assert_allclose(result.null_distribution, null, rtol=1e-10)
    assert result.pvalue == (1 + np.sum(null >= result.statistic)) / 25


@pytest.mark.parametrize("seed", range(60))
def test_random_designs(seed, force_algorithm):
    rng = np.random.default_rng(seed)
    n, p, k = rng.integers(16, 150), rng.choice([1, 3, 5, 40]), rng.integers(2, 12)
    index = rng.choice([0.1, 0.5, 1.0, 1.0, 1.3, 2.0])
    groups = rng.permutation(np.r_[np.arange(k), rng.choice(k, n - k, p=rng.dirichlet([1] * k))])
    x = rng.standard_t(3, (n, p)) + rng.normal(size=(k, p))[groups] * rng.random()
    strata = np.arange(n) % 3 if seed % 3 == 0 else None
    null = oracle.null(oracle.distances(x, index), groups, seed, 9, strata)
    for algorithm in (Products, Gathers, Ranks, Sums):
        if algorithm.cost(Shape(n, p, index, k - 1, 9, 1), NUMPY.rates):
            force_algorithm(algorithm)
            with dg.options(memory=int(rng.choice([150_000, 10**6, 10**8]))):
                result = dg.disco(
                    x, groups, index=index, permutations=9, seed=seed, strata=strata, align=False
                )
            oracle.assert_table(result, x, groups, index)
            assert result.between >= 0
            assert_allclose(result.between + result.within, result.total, rtol=1e-14)
            assert result.exact or np.allclose(result.null_distribution, null, rtol=1e-9)


@pytest.mark.parametrize("algorithm", [Products, Gathers, Ranks, Sums])
def test_algorithms_on_several_threads(rng, force_algorithm, algorithm):
    x, groups = rng.normal(size=(700, 1)), rng.integers(9, size=700)
    index = 2 if algorithm is Sums else 1
    force_algorithm(algorithm)
    with dg.options(precision="float64"):
        result = dg.disco(x, groups, index=index, seed=1)
    chosen = oracle.permutations(1, 999, 700)[::37]
    null = [oracle.f_ratio(oracle.distances(x, index), groups[p]) for p in chosen]
    assert_allclose(result.null_distribution[::37], null, rtol=1e-9)


def test_invariance(lib, rng):
    x = rng.normal(size=(60, 6))
    first = dg.disco(lib(x), FEW, permutations=24, seed=1)
    moved = x @ special_ortho_group.rvs(6, random_state=1) + 100 * rng.normal(size=6)
    second = dg.disco(lib(moved), np.array(["z", "a", "m"])[FEW], permutations=24, seed=1)
    assert_allclose([second.between, second.within], [first.between, first.within], rtol=1e-11)
    assert_allclose(second.null_distribution, first.null_distribution, rtol=1e-10)


@pytest.mark.parametrize("form", [lambda d: d, squareform], ids=["condensed", "square"])
@pytest.mark.parametrize("groups", [FEW, MANY], ids=["few", "many"])
def test_given_distances(lib, rng, form, groups):
    x, labels = rng.normal(size=(60, 6)), np.where(np.arange(60) == 30, None, groups)
    common = {"index": 0.7, "permutations": 24, "seed": 1, "missing": "drop"}
    result = dg.disco(lib(form(pdist(x))), labels, distance=True, **common)
    oracle.assert_table(result, np.delete(x, 30, 0), np.delete(groups, 30), 0.7)
    assert_allclose(
        result.null_distribution, dg.disco(x, labels, **common).null_distribution, 1e-10
    )


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (Shape(2000, 50, 1.0, 3, 999, 500), Products),
        (Shape(2000, 50, 1.0, 49, 999, 40), Gathers),
        (Shape(2000, 50, 1.0, 19, 999, 1900), Products),
        (Shape(5000, 1, 1.0, 3, 999, 1250), Ranks),
        (Shape(5000, 10, 2.0, 3, 999, 1250), Sums),
        (Shape(200, 20_000, 2.0, 3, 999, 50), Products),
    ],
)
def test_the_cost_model(shape, expected):
    costs = {algorithm: algorithm.cost(shape, NUMPY.rates) for algorithm in planner.ALGORITHMS}
    del costs[Compiled]
    seconds = {algorithm: cost[0] + 999 * cost[1] for algorithm, cost in costs.items() if cost}
    assert min(seconds, key=seconds.get) is expected


@pytest.mark.parametrize("memory", [None, "128 KiB"])
def test_gini_sums(lib, rng, memory):
    d, m = rng.random((30, 30)), np.eye(4, dtype=bool)[rng.integers(4, size=(2, 10, 30))]
    with dg.options(memory=memory):
        found = lib.host(dg.gini_sums(lib(d), lib(m)))
    assert found.dtype == (np.float32 if lib.name == "jax" else np.float64)
    assert_allclose(
        found, np.einsum("abik,ij,abjl->abkl", m, d, m), rtol=50 * np.finfo(found.dtype).eps
    )


def test_residuals(lib, rng):
    x = rng.normal(size=(60, 6)) + 1e6 * FEW[:, None]
    expected = x - np.array([x[k == FEW].mean(axis=0) for k in FEW])
    assert_allclose(
        lib.host(dg.residuals(lib(x), FEW)), expected, atol=3e-7 if lib.name == "jax" else 2e-9
    )
    assert dg.residuals(lib(x[:, 0]), FEW).shape == (60,)
