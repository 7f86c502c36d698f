"""Power studies and sweeps."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import discogpu as dg
from discogpu.alternatives import GammaLognormal, NoncentralT
from tests import oracle

TESTS = ("disco", "pillai", "wilks")
SMALL = NoncentralT(0.5, dimension=3, group_size=6)


@pytest.mark.parametrize(
    ("generate", "from_r"),  # 10,000 runs each of eqdist.etest and summary.manova
    [
        (NoncentralT(0.2, dimension=10), (0.353, 0.306, 0.317)),
        (NoncentralT(0.2, dimension=50), (0.724, 0.456, 0.507)),
        (GammaLognormal(0.4, dimension=10), (0.314, 0.139, 0.149)),
        (GammaLognormal(0.4, dimension=50), (0.868, 0.162, 0.198)),
    ],
)
def test_the_papers_alternatives(generate, from_r):
    result = dg.power(generate, generate.groups, simulations=2000, level=0.1, tests=TESTS, seed=1)
    for test, expected in zip(TESTS, from_r, strict=True):
        found = result[test]
        assert abs(found.power - expected) <= 3.5 * found.standard_error * np.sqrt(1 + 1 / 5)
        assert_allclose(found.standard_error, stats.sem(found.pvalues <= 0.1, ddof=0))


@pytest.mark.parametrize("generate", [NoncentralT(0), GammaLognormal(0)])
def test_the_level_with_no_effect(generate):
    result = dg.power(generate, generate.groups, simulations=3000, tests=TESTS, seed=2)
    for test in TESTS:
        oracle.assert_level(result[test].pvalues)


def test_tests_share_their_draws_and_chunks_get_fresh_permutations():
    x, sizes = SMALL(np.random.default_rng(0), 10), []

    def generate(rng, size):
        sizes.append(size)
        return x[:size] + 0 * rng.random()

    result = dg.power(generate, SMALL.groups, simulations=23, chunk_size=10, tests=TESTS, seed=1)
    assert sizes == [10, 10, 3]
    for test in TESTS[1:]:
        expected = [dg.manova(one, SMALL.groups, statistic=test).pvalue for one in x]
        assert_allclose(result[test].pvalues, np.resize(expected, 23), rtol=1e-9)
    first, second = result["disco"].pvalues[:20].reshape(2, 10)
    assert 0 < np.abs(first - second).max() < 0.2


def test_the_result_depends_on_the_seed_alone(lib):
    def study(generate, seed):
        return dg.power(generate, SMALL.groups, simulations=8, chunk_size=4, tests=TESTS, seed=seed)

    with dg.options(memory="2 MiB"):
        found = study(lambda rng, size: lib(SMALL(rng, size)), 1)
    assert_array_equal(found["disco"].pvalues, study(SMALL, 1)["disco"].pvalues)
    assert_allclose(found["wilks"].pvalues, study(SMALL, 1)["wilks"].pvalues, rtol=1e-9)
    assert np.any(found["disco"].pvalues != study(SMALL, 2)["disco"].pvalues)


@pytest.mark.parametrize(
    ("generate", "keywords", "message"),
    [
        (np.ones(3), {}, "generate must be a function"),
        (lambda rng, size: np.ones((size, 23, 2)), {}, r"\(100, 24, p\).*\(100, 23, 2\)"),
        (lambda rng, size: np.full((size, 24, 2), np.nan), {}, "generate .* missing"),
        (NoncentralT(dimension=21, group_size=6), {"tests": ["wilks"]}, "too large for MANOVA"),
        (SMALL, {"tests": ["roy"]}, "tests must be one of"),
        (SMALL, {"simulations": 0}, "^simulations"),
        (SMALL, {"draws": "gpu"}, "^draws"),
        (lambda rng, size: rng.zipf(2), {"draws": "device"}, 'rng.zipf .*draws="host"'),
        (lambda rng, size: stats.norm.rvs(random_state=rng), {"draws": "device"}, 'draws="host"'),
        (lambda rng, size: np.random.default_rng(rng), {"draws": "device"}, 'draws="host"'),
        (SMALL, {"strata": SMALL.groups}, "constant within each stratum"),
        (SMALL, {"clusters": [1, 2]}, "groups has 24 rows and clusters has 2"),
        (SMALL, {"undefined": "skip"}, "^undefined"),
        (SMALL, {"level": 5}, "^level"),
        (SMALL, {"permutations": 0}, "^permutations"),
    ],
)
def test_mistakes(generate, keywords, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        dg.power(generate, SMALL.groups, **keywords)


def test_a_sweep_is_power_at_each_point():
    grid = {"delta": [0, 0.6], "group_size": [5, 8], "index": [0.5, 2]}
    common = {"tests": ("disco", "pillai"), "simulations": 100, "seed": 1}
    table = dg.sweep(NoncentralT, grid, **common).to_frame()
    assert len(table) == 16
    for row in table.to_dict("records"):
        generate = NoncentralT(row["delta"], group_size=row["group_size"])
        expected = dg.power(generate, generate.groups, index=row["index"], **common)[row["test"]]
        assert (row["power"], row["standard_error"]) == (expected.power, expected.standard_error)


def test_a_sweep_of_a_users_generator_past_manovas_limit():
    def alternative(n, p):
        return lambda rng, size: rng.normal(size=(size, n, p)) + 9 * (np.arange(n) % 2)[:, None]

    grid, common = {"n": 12, "p": [2, 11]}, {"tests": TESTS[:2], "simulations": 10}
    with pytest.warns(dg.DiscoWarning, match="too large for MANOVA"):
        result = dg.sweep(alternative, grid, groups=lambda n, p: np.arange(n) % 2, **common)
    assert_array_equal(result.to_frame().power, [1, 1, 1, np.nan])
    with pytest.raises(TypeError, match="groups must be given"):
        dg.sweep(alternative, grid)


def wider(rng, size):
    """The manual's generator, which assigns to its draws."""
    x = rng.normal(size=(size, 24, 5))
    x[:, 12:] *= 1.6
    return x


def on_device(generate, **keywords):
    keywords = {"simulations": 12, "chunk_size": 6, "seed": 1, "draws": "device"} | keywords
    return dg.power(generate, SMALL.groups, **keywords)["disco"].pvalues


@pytest.mark.parametrize("generate", [wider, SMALL, GammaLognormal(dimension=3, group_size=6)])
def test_device_draws_depend_on_the_seed_alone(lib, generate):
    if lib.name == "strict":
        pytest.skip("no option names this library")
    with dg.options(backend=lib.backend.name, memory="2 MiB"):
        found = on_device(generate)
    with dg.options(kernels=False):
        assert_array_equal(found, on_device(generate))
        assert np.any(found != on_device(generate, seed=2))
        with ThreadPoolExecutor(2) as pool, dg.options(executor=pool):
            assert_array_equal(found, on_device(generate))


@pytest.mark.parametrize(
    ("generate", "from_r"),
    [(NoncentralT(0.2), 0.353), (GammaLognormal(0.4), 0.314), (NoncentralT(0), 0.1)],
)
def test_device_draws_give_the_papers_power(generate, from_r):
    found = dg.power(generate, generate.groups, simulations=3000, level=0.1, seed=1, draws="device")
    assert abs(found["disco"].power - from_r) <= 4 * found["disco"].standard_error
    assert "device draws" in str(found)


def test_data_sets_and_chunks_get_independent_draws():
    drawn = []
    on_device(lambda rng, size: drawn.append(rng.normal(size=(size, 24, 400))) or drawn[-1])
    correlations = np.corrcoef(np.reshape(drawn, (12, -1)))[np.triu_indices(12, 1)]
    assert np.abs(correlations).max() < 4 / 9600**0.5


def test_a_generator_that_adds_numpy_arrays_runs_on_a_gpu(gpus):
    def generate(rng, size):
        return rng.normal(size=(size, 24, 2)) + SMALL.groups[:, None] / 4

    with pytest.warns(dg.DiscoWarning, match="drawn on the host") as caught:
        assert_array_equal(on_device(generate, backend="cupy"), on_device(generate))
    assert len(caught) == 1
    followed = on_device(
        lambda rng, size: rng.normal(SMALL.groups[:, None] / 4, size=(size, 24, 2)), backend="cupy"
    )
    assert_array_equal(followed, on_device(generate))


def test_slow_drawing_is_mentioned_once(monkeypatch):
    clock = [0.0]
    for module in ("study", "drawing"):
        ticking = SimpleNamespace(perf_counter=lambda: clock[0])
        monkeypatch.setattr(f"discogpu.studies.{module}.time", ticking)

    def slow(seconds):
        def generate(rng, size):
            clock[0] += seconds
            return SMALL(rng, size)

        return generate

    common = {"groups": SMALL.groups, "simulations": 10}
    with pytest.warns(dg.DiscoWarning, match='draws="device"') as caught:
        dg.sweep(slow, {"seconds": [3, 3, 3]}, **common)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        dg.sweep(slow, {"seconds": [1, 1]}, **common)
        dg.sweep(slow, {"seconds": [9]}, draws="device", **common)


def test_a_warning_of_a_sweep_points_at_the_users_line():
    with pytest.warns(dg.InputWarning, match="power of MANOVA") as caught:
        dg.sweep(
            dg.alternatives.NoncentralT,
            {"dimension": [200]},
            tests=["disco", "pillai"],
            simulations=2,
        )
    assert caught[0].filename == __file__


PAIRS, ARMS = np.arange(24) // 2, np.arange(24) % 2


def related(units):
    def generate(rng, size):
        return rng.normal(size=(size, 24, 2)) + 3 * rng.normal(size=(size, 24, 2))[:, units]

    return generate


@pytest.mark.parametrize(
    ("groups", "blocks"),
    [
        (ARMS, {"strata": PAIRS}),
        (PAIRS % 2, {"clusters": PAIRS}),
        (np.arange(24) >= 12, {"clusters": np.repeat(range(10), [2, 3, 2, 3, 2] * 2)}),
    ],
)
def test_strata_and_clusters_hold_the_level_where_rows_are_related(groups, blocks):
    generate, tests = related(*blocks.values()), ("disco", "omnibus")
    found = dg.power(generate, groups, tests=tests, simulations=1000, seed=1, **blocks)
    for test in tests:
        oracle.assert_level(found[test].pvalues, 0.1)
    assert "were permuted" in str(found)
    ignoring = dg.power(generate, groups, simulations=300, level=0.1, seed=1)
    assert not 0.03 < ignoring["disco"].power < 0.2


def test_a_sweep_makes_its_blocks_from_the_point():
    def pairs(n):
        return lambda rng, size: rng.normal(size=(size, 2 * n, 1)) + np.arange(2 * n)[:, None] % 2

    design = {"groups": lambda n: np.arange(2 * n) % 2, "strata": lambda n: np.arange(2 * n) // 2}
    found = dg.sweep(pairs, {"n": [7, 10]}, simulations=50, seed=1, **design)
    for n, study in zip([7, 10], found.studies, strict=True):
        labels = {name: make(n) for name, make in design.items()}
        expected = dg.power(pairs(n), simulations=50, seed=1, **labels)
        assert_array_equal(study["disco"].pvalues, expected["disco"].pvalues)


def test_another_level_needs_no_new_run():
    common = {"tests": TESTS, "simulations": 200, "seed": 1}
    for run in (
        lambda level: dg.power(SMALL, SMALL.groups, level=level, **common),
        lambda level: dg.sweep(NoncentralT, {"delta": [0, 0.3]}, level=level, **common),
    ):
        found = run(0.05)
        assert found.at_level(0.01).to_dict() == run(0.01).to_dict() != found.to_dict()
        with pytest.warns(dg.ValidityWarning, match="smallest p-value .* 0.005"):
            found.at_level(0.001)
        with pytest.raises(ValueError, match=r"^level"):
            found.at_level(5)


@pytest.mark.parametrize(
    ("groups", "keywords", "smallest"),
    [
        (SMALL.groups, {"level": 0.001}, 1 / 200),
        ([0, 0, 0, 1, 1, 1], {}, 2 / 20),
        ([0, 0, 1, 1, 1], {}, 1 / 10),
        ([0, 0, 1, 1, 2, 2], {}, 6 / 90),
        (ARMS[:10], {"strata": PAIRS[:10]}, 2 / 32),
        (PAIRS[:12] % 2, {"clusters": PAIRS[:12]}, 2 / 20),
    ],
)
def test_a_level_that_no_permutation_test_can_reach(groups, keywords, smallest):
    def apart(rng, size):
        return rng.normal(size=(size, len(groups))) + 100 * np.array(groups)

    with pytest.warns(dg.ValidityWarning, match=f"smallest p-value .* {smallest:.3g}"):
        found = dg.power(apart, groups, simulations=20, seed=1, **keywords)
    assert found["disco"].pvalues.min() == pytest.approx(smallest)
    assert found.at_level(found.smallest_pvalue)["disco"].power > 0.9


@pytest.mark.parametrize("draws", ["host", "device"])
@pytest.mark.parametrize("simulations", [20, 15])
def test_a_generator_with_a_seed_of_its_own_is_refused(draws, simulations):
    keywords = {"simulations": simulations, "chunk_size": 10, "draws": draws}
    with pytest.raises(ValueError, match="same data sets in every chunk"):
        dg.power(lambda rng, size: wider(np.random.default_rng(0), size), ARMS, **keywords)
    own = np.random.default_rng(0)
    for sound in (
        lambda rng, size: own.multinomial(50, [0.2, 0.3, 0.5], (size, 24)),
        lambda rng, size: 0 * wider(rng, size),
    ):
        assert dg.power(sound, ARMS, **keywords).simulations == simulations


def sparse_counts(rng, size):
    return rng.poisson(1.2, (size, 24, 3))


@pytest.mark.parametrize("metric", ["braycurtis", "cosine"])
def test_data_sets_with_an_empty_sample_can_be_left_out(metric, tmp_path):
    drawn = []

    def generate(rng, size):
        drawn.append(sparse_counts(rng, size))
        return drawn[-1]

    tests = {"disco": "disco", "sum": lambda x, groups: x.sum(axis=(1, 2)) / 1000}
    keywords = {"metric": metric, "simulations": 41, "chunk_size": 2, "seed": 1, "tests": tests}
    with pytest.raises(ValueError, match=r'all zero.*undefined="drop"'):
        dg.power(sparse_counts, ARMS, **keywords)
    found = dg.power(generate, ARMS, undefined="drop", checkpoint=tmp_path / "c", **keywords)
    kept = [x for x in np.concatenate(drawn) if x.any(axis=1).all()]
    assert 5 < found.dropped == 41 - len(kept) == 41 - len(found["disco"].pvalues)
    assert_array_equal(found["sum"].pvalues, np.sum(kept, axis=(1, 2)) / 1000)
    assert f"{found.dropped} of them were left out" in str(found)
    again = dg.power(generate, ARMS, undefined="drop", checkpoint=tmp_path / "c", **keywords)
    assert again.to_dict() == found.to_dict()
    with pytest.raises(ValueError, match="undefined in all 41"):
        dg.power(lambda *a: 0 * sparse_counts(*a), ARMS, undefined="drop", **keywords)


def test_negative_counts_are_never_left_out():
    with pytest.raises(ValueError, match="negative value"):
        dg.power(lambda *a: sparse_counts(*a) - 1, ARMS, metric="braycurtis", undefined="drop")


def test_a_sweep_over_sizes_that_are_floats():
    sizes, common = np.linspace(10, 30, 3), {"simulations": 20, "seed": 1}
    found, expected = (
        dg.sweep(NoncentralT, {"group_size": s}, **common) for s in (sizes, [10, 20, 30])
    )
    assert found.rows == expected.rows
    with pytest.raises(ValueError, match="group_size must be a whole number"):
        dg.sweep(NoncentralT, {"group_size": [2.5]})
    with pytest.raises(TypeError) as caught:
        dg.sweep(lambda n: lambda rng, size: rng.random((size, n)), {"n": [24.0]}, groups=ARMS)
    assert "If n is a size, give ints" in caught.value.__notes__[0]
