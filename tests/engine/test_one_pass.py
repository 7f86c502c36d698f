"""Where D is not kept, it is made once. Workers make it once between them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import discogpu as dg
from discogpu.engine.algorithms.gathers import Gathers
from discogpu.engine.algorithms.products import Products, float32_error
from discogpu.engine.distances.tiles import Tiles
from discogpu.engine.procedures import null, wild
from discogpu.engine.refinement import measured_bound
from discogpu.engine.sharing import shares_of
from tests import oracle
from tests.designs import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")

N = 1700
ROWS = np.arange(N)
X = np.random.default_rng(0).normal(size=(N, 8))
SMALL = "16 MiB"
"""Room for the kernels and the labels, and not for D."""
FLOAT32 = 2 * float32_error(N)
"""The bound on the sums of the replicates, which both results may have in float32."""


@pytest.fixture(params=["numpy", "kernels"])
def kernels(request):
    with dg.options(kernels=request.param == "kernels"):
        yield


@pytest.fixture
def passes(monkeypatch):
    """How many times over all pairs of the N rows have been made since the last call."""
    pairs, tile = [], Tiles.tile

    def counting(tiles, rows, columns):
        if tiles.n == N and (rows.start, columns.start) not in tiles._kept:
            area = (rows.stop - rows.start) * (columns.stop - columns.start)
            pairs.append(area if rows == columns else 2 * area)
        return tile(tiles, rows, columns)

    def count():
        made, pairs[:] = sum(pairs), []
        return made / N**2

    monkeypatch.setattr(Tiles, "tile", counting)
    return count


def model(formula, **keywords):
    """An aligned term has distances of its own, and so a pass of its own."""
    data = {"A": ROWS % 2 == 0, "B": (ROWS % 7 % 3).astype(str), "z": np.sin(ROWS)}
    response = X + 3 * data["A"][:, None] * (formula != "~ A")
    result = dg.disco_model(
        formula,
        data,
        response=response,
        metric="cityblock",
        permutations=199,
        seed=1,
        align=False,
        **keywords,
    )
    return list(result.terms.values())


def one_way(groups, **keywords):
    return [dg.disco(X, groups, seed=1, **{"permutations": 199} | keywords)]


ANALYSES = {
    "two groups": lambda: one_way(ROWS % 5 == 0),
    "a tensor too large to hold": lambda: one_way(ROWS % 11 % 6, permutations=349),
    "twelve groups": lambda: one_way(ROWS % 12),
    "many groups": lambda: one_way(ROWS % 150, permutations=99),
    "strata": lambda: one_way(ROWS % 3, strata=ROWS // 100),
    "unequal clusters": lambda: one_way(ROWS // 3 % 2, clusters=ROWS // 3, permutations=49),
    "a stop": lambda: one_way(ROWS % 2, stop_after=5),
    "an energy test": lambda: [dg.energy_test(X, ROWS % 5 % 3, permutations=199, seed=1)],
    "raw terms": lambda: model("~ A * B", scheme="raw"),
    "residuals": lambda: model("~ A + z", scheme="freedman-lane"),
    "the wild bootstrap": lambda: model("~ A * z", scheme="wild"),
    "the rules' choice": lambda: model("~ A * B"),
}


def assert_same(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        assert (mine.pvalue, mine.permutations) == (theirs.pvalue, theirs.permutations)
        assert_allclose(mine.statistic, theirs.statistic, rtol=1e-9)
        assert_allclose(mine.null_distribution, theirs.null_distribution, FLOAT32, FLOAT32)


@pytest.mark.parametrize("name", ANALYSES)
def test_the_table_and_all_replicates_share_one_pass(kernels, passes, name):
    with dg.options(precision="float64"):
        expected = ANALYSES[name]()
    passes()
    with dg.options(memory=SMALL):
        assert_same(ANALYSES[name](), expected)
    assert passes() == 1


@pytest.mark.parametrize("name", ANALYSES)
def test_workers_share_that_pass(kernels, passes, name):
    expected = ANALYSES[name]()
    passes()
    with ThreadPoolExecutor(3) as pool, dg.options(executor=pool):
        found = ANALYSES[name]()
    assert_same(found, expected)
    assert passes() == 1


def test_aligned_strata_take_one_more_pass(kernels, passes):
    keywords = {"strata": ROWS // 100, "align": True}
    expected = one_way(ROWS % 3, **keywords)
    passes()
    with ThreadPoolExecutor(3) as pool, dg.options(executor=pool):
        assert_same(one_way(ROWS % 3, **keywords), expected)
    assert passes() == 2


def test_against_the_oracle(lib, rng):
    x, groups = rng.lognormal(size=(150, 6)), np.arange(150) % 7 % 3
    with dg.options(memory="256 KiB", precision="mixed"):
        found = dg.disco(lib(x), groups, permutations=19, seed=1)
    oracle.assert_table(found, x, groups, 1)
    assert_allclose(found.null_distribution, oracle.null(oracle.distances(x), groups, 1, 19), 1e-5)


def test_labels_that_do_not_fit_take_several_passes(passes, force_algorithm):
    force_algorithm(Products)
    expected = one_way(ROWS % 2, permutations=999)
    passes()
    with dg.options(memory="3 MiB"):
        assert_same(one_way(ROWS % 2, permutations=999), expected)
    assert 2 <= passes() <= 4


def test_a_dear_fit_leaves_the_wild_bootstrap_a_pass_of_its_own(passes, monkeypatch):
    expected = model("~ A * z", scheme="wild")
    monkeypatch.setattr(wild.WildPass, "_saves_a_pass", lambda *_: False)
    passes()
    with dg.options(memory=SMALL):
        assert_same(model("~ A * z", scheme="wild"), expected)
    assert passes() > 1


@pytest.mark.parametrize("algorithm", [Products, Gathers])
def test_close_pairs_cost_no_second_pass(passes, force_algorithm, algorithm):
    force_algorithm(algorithm)
    x = X[ROWS % (N - 40)] + 1e-9 * X[::-1]
    with dg.options(memory=SMALL):
        found = dg.disco(x, ROWS % 2, index=0.3, permutations=9, seed=1)
    assert passes() == 1
    oracle.assert_table(found, x, ROWS % 2, 0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_controls_bound_the_error_of_every_replicate(kernels, monkeypatch, rng, kind):
    x, groups, used = KINDS[kind](rng, N), rng.choice(3, N, p=[0.05, 0.3, 0.65]), []
    screen = null.Null._screened

    def checked(self, asked, approximate, comparison):
        exact = self._dispersions(asked.numbers, np.float64, asked.meter)()
        size = self.design.df[:, None] * self.algorithm.typical + np.abs(approximate)
        bound = measured_bound(approximate, exact[:, :8], self.algorithm.rounding * size)
        used.append(np.max(np.abs(approximate - exact) / bound))
        return screen(self, asked, approximate, comparison)

    monkeypatch.setattr(null.Null, "_screened", checked)
    with dg.options(memory=SMALL):
        dg.disco(x, groups, index=1.5, permutations=199, seed=1)
    assert 0 < max(used) < 0.5


def test_controls_that_break_the_bound_turn_float32_off(monkeypatch, force_algorithm):
    force_algorithm(Products)
    centred = Products._centred

    def coarse(self, tile, rows, columns, dtype):
        tile = centred(self, tile, rows, columns, dtype)
        return np.round(tile * 64) / 64 if dtype == np.float32 else tile

    with dg.options(precision="float64"):
        (expected,) = one_way(ROWS < 900)
    monkeypatch.setattr(Products, "_centred", coarse)
    with dg.options(memory=SMALL):
        (found,) = one_way(ROWS < 900)
    assert_allclose(found.null_distribution, expected.null_distribution, rtol=1e-9)


SHARED = {
    "bins": (lambda: dg.disco(X, ROWS % 3, bins=40, seed=1), "pvalue", 1),
    "effect_size": (lambda: dg.effect_size(X, ROWS % 3, clusters=ROWS % 300), "interval", 1),
    "energy_distance": (lambda: dg.energy_distance(X[:700], X[700:]), "real", 1),
    "omnibus": (lambda: dg.omnibus(X, ROWS % 3, permutations=99, seed=1), "pvalue", 3),
}


@pytest.mark.parametrize("name", SHARED)
@pytest.mark.parametrize("workers", [2, 7])
def test_other_analyses_share_their_tiles(passes, monkeypatch, name, workers):
    work, field, most = SHARED[name]
    expected = getattr(work(), field)
    passes()
    with ThreadPoolExecutor(workers) as pool, dg.options(executor=pool):
        tasks, submit = [], pool.submit
        monkeypatch.setattr(pool, "submit", lambda *given: tasks.append(1) or submit(*given))
        assert_allclose(getattr(work(), field), expected, rtol=1e-9)
    assert 1 <= (made := passes()) <= most
    assert len(tasks) == made * workers


@pytest.mark.parametrize(("n", "count"), [(20, 4), (100, 50), (6000, 8), (10**6, 3)])
def test_shares_cover_the_rows_with_equal_areas(n, count):
    shares = shares_of(n, count)
    assert_array_equal(np.concatenate([np.arange(n)[rows] for rows in shares]), np.arange(n))
    areas = np.array([(n - rows.start) ** 2 - (n - rows.stop) ** 2 for rows in shares])
    assert areas.min() > 0
    assert areas.max() <= n * n / count + 64 * n


def test_the_caller_needs_no_device_of_the_workers_kind(monkeypatch):
    from discogpu.backend.base import UnusableBackendError
    from discogpu.engine import session, sharing

    def only_on_workers(x, settings, choose=session.choose):
        if settings.tile_workers is not None and settings.backend == "numpy":
            raise UnusableBackendError("no such device here")
        return choose(x, settings)

    expected = one_way(ROWS % 2)
    for module in (session, sharing):
        monkeypatch.setattr(module, "choose", only_on_workers)
    with ThreadPoolExecutor(2) as pool, dg.options(executor=pool, backend="numpy"):
        assert_same(one_way(ROWS % 2), expected)


def test_a_worker_with_another_unit_is_refused(monkeypatch):
    monkeypatch.setattr("discogpu.engine.sharing.arithmetic_of", lambda a: (2 * a.scale, True))
    with ThreadPoolExecutor(2) as pool, dg.options(executor=pool):  # noqa: SIM117
        with pytest.raises(ValueError, match="computes unlike the caller's device"):
            one_way(ROWS % 2)
