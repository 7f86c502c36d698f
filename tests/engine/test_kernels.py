"""Each compiled kernel against its array API version, on sizes that are no multiple of a vector."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.accelerated import STEPS
from discogpu.engine.algorithms import compiled
from discogpu.engine.algorithms.small import Small
from discogpu.engine.kernels import gate
from discogpu.engine.procedures.null import Null
from discogpu.engine.resampling.permutations import Shuffles
from tests import oracle
from tests.designs import KINDS
from tests.memory import peak_bytes

pytest.importorskip("numba")
WAYS = {"tables": (2, 9), "rows": (2, 120), "lookups": (2, 120)}


def both_versions(work):
    """The result in float64 through the array API, and screened through the kernels."""
    for kernels in (False, True):
        with dg.options(kernels=kernels, precision="mixed" if kernels else "float64"):
            yield work()


@pytest.fixture
def force_way(monkeypatch, force_algorithm):
    def force(way):
        force_algorithm(compiled.Compiled)
        monkeypatch.setattr(
            compiled, "cheapest_for_groups", lambda *_: getattr(compiled, way.title())
        )

    return force


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("n", "strata"), [(2, 1), (33, 1), (1001, 7), (8192, 1), (8195, 1)])
def test_compiled_streams(monkeypatch, n, strata, wide):
    backend, blocks = NumPyBackend(), np.arange(n) % strata if strata > 1 else None
    backend.kernels = gate.load()
    monkeypatch.setattr("discogpu.engine.kernels.stream.WIDE_VECTORS", wide)
    found = Shuffles(n, 30, n, blocks).prepare(backend, np.arange(30))(slice(0, 30))
    assert_array_equal(found, oracle.permutations(n, 30, n, blocks))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(7))
def test_compiled_sums_within_groups(force_way, monkeypatch, way, seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(195, 500) + 800 * (seed == 6), rng.integers(*WAYS[way])
    groups = np.r_[np.arange(k), rng.choice(k, n - k, p=rng.dirichlet([2] * k))]
    x = list(KINDS.values())[seed](rng, n)
    keywords = {"index": rng.choice([0.5, 1, 1.3]), "permutations": 67, "seed": seed}
    keywords |= {"strata": np.arange(n) // 41 if seed % 3 == 1 else None}
    with dg.options(kernels=False, precision="float64"):
        plain = dg.disco(x, groups, **keywords)
    force_way(way)
    used, screen = [], Null._screened

    def checked(self, asked, *more):
        low, high = (
            self._dispersions(asked.numbers, t, asked.meter)() for t in (np.float32, np.float64)
        )
        bound = self.algorithm.rounding * (
            self.design.df[:, None] * self.algorithm.typical + np.abs(low)
        )
        used.append(np.max(np.abs(low - high) / bound))
        return screen(self, asked, *more)

    monkeypatch.setattr(Null, "_screened", checked)
    with dg.options(kernels=True, precision="mixed"):
        fast = dg.disco(x, groups, **keywords)
    assert fast.pvalue == plain.pvalue
    assert_allclose([fast.within, fast.total], [plain.within, plain.total], rtol=1e-11)
    assert 0 < max(used) < 0.25  # float32's error, as a share of its bound


@pytest.mark.parametrize("p", [1, 3, 9])
def test_compiled_tiles_with_close_and_equal_rows(rng, p):
    x = rng.normal(size=(211, p))
    x, groups = x[rng.integers(90, size=211)] + 1e-9 * x * (x > 1), np.arange(211) % 5
    for result in both_versions(lambda: dg.disco(x, groups, index=0.3, permutations=19, seed=1)):
        oracle.assert_table(result, x, groups, 0.3)


@pytest.mark.parametrize("scheme", ["auto", "raw", "wild", "freedman-lane"])
def test_compiled_models(rng, scheme):
    x, rows = rng.normal(size=(421, 7)), np.arange(421)
    data = {"A": (rows % 3).astype(str), "B": (rows % 4).astype(str)}
    keywords = {"scheme": scheme, "permutations": 67, "seed": 1, "decomposition": "marginal"}
    plain, fast = both_versions(
        lambda: dg.disco_model("~ A * B", data, response=x, **keywords).terms
    )
    for name, term in plain.items():
        assert fast[name].pvalue == term.pvalue
        assert_allclose(fast[name].null_distribution, term.null_distribution, atol=1e-4)


@pytest.mark.parametrize("p", [1, 7, 37])
def test_compiled_city_blocks(rng, p):
    x = rng.poisson(4, size=(211, p)) + 1
    plain, fast = both_versions(
        lambda: dg.disco(x, np.arange(211) % 3, metric="braycurtis", seed=1)
    )
    assert (fast.pvalue, fast.total) == (plain.pvalue, pytest.approx(plain.total, rel=1e-13))


def test_compiled_members(rng):
    groups = np.repeat(range(6), [241, 1, 9, 15, 16, 59])
    x = rng.normal(size=(len(groups), 5))
    plain, fast = both_versions(lambda: dg.pairwise(x, groups, control=0, permutations=301, seed=1))
    for names, pair in plain.comparisons.items():
        assert_allclose(fast.comparisons[names].null_distribution, pair.null_distribution, 1e-10)


def test_the_other_analyses_agree(rng):
    x, groups = rng.normal(size=(403, 5)), np.minimum(rng.integers(9, size=403), 4)
    common = {"permutations": 99, "seed": 1}
    for work in (
        lambda: dg.energy_test(x, groups, **common).pvalue,
        lambda: dg.disco(pdist(x), groups, distance=True, **common).pvalue,
        lambda: dg.pairwise(x, groups, **common).to_frame()["pvalue"],
        lambda: dg.pairwise(x, groups, control=4, **common).to_frame()["pvalue"],
        lambda: dg.disco_batch(x[:400].reshape(8, 50, 5), groups[:50], **common).pvalue,
    ):
        assert_array_equal(*both_versions(work))


@pytest.mark.parametrize("k", [2, 12, 300])
def test_the_budget_holds(rng, k):
    x, groups = rng.normal(size=(2500, 10)), np.arange(2500) % k
    with dg.options(kernels=True):
        dg.disco(x, groups, permutations=199)  # compiling takes memory of its own
        assert peak_bytes(lambda: dg.disco(x, groups), 2**25) <= 2**25


def test_with_bounds_checks(tmp_path):
    checking = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "test_compiled", "-x"]
    done = subprocess.run(command, env=checking, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("p", "index"), [(1, 0.4), (7, 1), (21, 1.5)])
def test_compiled_small_tests(rng, force_algorithm, p, index):
    force_algorithm(Small)
    x, groups = rng.normal(size=(47, p))[rng.integers(30, size=47)] + 1e9, rng.integers(5, size=47)
    with dg.options(kernels=True):
        result = dg.disco(x, groups, index=index, permutations=29, seed=1)
    oracle.assert_table(result, x, groups, index)
    assert_allclose(
        result.null_distribution, oracle.null(oracle.distances(x, index), groups, 1, 29)
    )


@pytest.mark.parametrize("shape", [(37, 23), (37, 23, 3), (37, 23, 33)])
def test_compiled_batches(rng, shape):
    x, groups = rng.poisson(2, shape) + rng.normal(size=shape) * (shape[-1] > 3), np.arange(23) % 3
    plain, fast = both_versions(lambda: dg.disco_batch(x, groups, permutations=131, seed=1))
    assert_array_equal(fast.pvalue, plain.pvalue)
    assert_allclose(fast.statistic, plain.statistic, rtol=1e-11)


def test_each_accelerated_step_has_a_compiled_version_with_its_arguments():
    kernels = gate.load()
    assert len(STEPS) > 10
    for step in STEPS:
        version = getattr(kernels, step.__name__)
        arguments = inspect.signature(getattr(version, "py_func", version)).parameters
        assert list(arguments) == list(inspect.signature(step).parameters)[1:], step.__name__


@pytest.mark.parametrize(("constant", "unit"), [(1e300, 1e-30), (1e10, 1e-300)])
def test_a_huge_constant_column_beside_tiny_ones(rng, force_algorithm, constant, unit):
    force_algorithm(Small)
    x, groups = rng.normal(size=(20, 2)), np.arange(20) % 2
    with dg.options(kernels=True):
        found = dg.disco(np.c_[x * unit, [constant] * 20], groups, permutations=0)
        assert_allclose(found.statistic, dg.disco(x, groups, permutations=0).statistic)
