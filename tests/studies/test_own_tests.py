"""A user's own tests, on the same draws as the built-in ones."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import discogpu as dg
from discogpu.alternatives import NoncentralT
from discogpu.studies import diagnostics

GENERATE = NoncentralT(0.5, dimension=3, group_size=8, group_count=2)
GROUPS = np.where(GENERATE.groups == 0, "treated", "control")


def t_test(x, groups):
    return stats.ttest_ind(x[:, groups == "treated", 0], x[:, groups == "control", 0], axis=1)


def study(tests, generate=GENERATE, **keywords):
    keywords = {"simulations": 23, "chunk_size": 5, "seed": 1} | keywords
    return dg.power(generate, GROUPS, tests=tests, **keywords)


def test_all_tests_see_the_same_draws_whatever_one_does_to_them():
    drawn = []

    def spoiling(x, groups):
        x[:], groups[:] = 0, "none"
        return np.ones(len(x))

    tests = {"spoiling": spoiling, "t": t_test, "ours": "disco"}
    found = study(tests, lambda *a: drawn.append(GENERATE(*a)) or drawn[-1])
    assert list(found) == list(tests)
    assert_allclose(found["t"].pvalues, t_test(np.concatenate(drawn), GROUPS).pvalue)
    assert_array_equal(found["ours"].pvalues, study("disco")["disco"].pvalues)
    assert list(study(["disco", t_test])) == ["disco", "t_test"]


def test_the_power_of_the_t_test_is_that_of_its_theory():
    def generate(rng, size):
        return rng.normal(size=(size, 16)) + (GROUPS == "treated")

    found = study(t_test, generate, simulations=4000, chunk_size=1000)["t_test"]
    limit, law = stats.t.isf(0.025, 14), stats.nct(14, 2)
    assert abs(found.power - law.sf(limit) - law.cdf(-limit)) < 3.5 * found.standard_error


def test_a_chunk_arrives_on_the_device_with_the_keywords_that_the_test_takes(lib):
    calls, strata = [], np.arange(16) % 2

    def mine(x, groups, *, seed, strata, clusters=None):
        calls.append((lib.backend.holds(x), tuple(x.shape), seed, strata.tolist(), clusters))
        return dg.disco_batch(x, groups, strata=strata, permutations=19, seed=seed)

    on_device = {"backend": lib.backend.name} if lib.name != "strict" else {}
    generate = (lambda *a: lib(GENERATE(*a))) if lib.name == "strict" else GENERATE
    found = study(mine, generate, simulations=10, strata=strata, **on_device)["mine"].pvalues
    first, second = calls
    assert first[:2] + first[3:] == (True, (5, 16, 3), strata.tolist(), None)
    assert first[2] != second[2] < 2**31
    expected = study(mine, simulations=10, strata=strata)
    assert_array_equal(found, expected["mine"].pvalues)


def test_a_seed_that_the_user_has_fixed_is_left_alone():
    def mine(x, groups, seed):
        return np.full(len(x), seed / 10)

    assert set(study({"mine": partial(mine, seed=3)})["mine"].pvalues) == {0.3}


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_executors_change_nothing(kind):
    tests = {"t": t_test, "batch": partial(dg.disco_batch, permutations=49), "disco": "disco"}
    spawn = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn)
    with pool, dg.options(executor=pool):
        found = study(tests)
    assert found.to_dict() == study(tests).to_dict()


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (lambda x, groups: 0.5, r"'mine' must return a p-value for each of 5 .* chunk 0 .* \(\)"),
        (lambda x, groups: x[:, 0] * 0, r"the shape \(5, 3\)"),
        (lambda x, groups: np.full(5, 2.5), "the value 2.5"),
        (lambda x, groups: x[:, 0, 0] > 0, "of bool"),
        (lambda x, groups: 1 * (x[:, 0, 0] > 0), "of int"),
        (lambda x, groups: None, "NoneType"),
    ],
)
def test_what_is_no_pvalue_is_refused(test, message):
    with pytest.raises(ValueError, match=message):
        study({"mine": test})


@pytest.mark.parametrize(
    ("tests", "message"),
    [
        ({}, "at least one"),
        ({1: "disco"}, "must be text"),
        ({"a": "anova"}, "must be one of"),
        ([lambda x, g: 0, lambda x, g: 1], "each function a name"),
        ([partial(t_test)], "each function a name"),
    ],
)
def test_mistakes(tests, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study(tests)


def test_a_list_of_results_and_nan():
    def each(x, groups):
        return [stats.ttest_ind(*one[:, 0].reshape(2, 8)) for one in x[:-1]] + [np.nan]

    with pytest.warns(dg.InputWarning, match="in 5 draws where it gave NaN"):
        found = study([each, t_test])
    assert_allclose(found["each"].pvalues[:4], found["t_test"].pvalues[:4])


def test_a_masked_pvalue_counts_as_nan():
    with pytest.warns(dg.InputWarning, match="in 23 draws where it gave NaN"):
        assert study({"m": lambda x, _: np.ma.array(np.zeros(len(x)), mask=True)})["m"].power == 0


def test_scipys_tests_run_beside_a_gpu(gpus):
    def halves(x, groups):
        return stats.ttest_ind(x[:, :8, 0], x[:, 8:, 0], axis=1)

    with pytest.warns(dg.PerformanceWarning, match="'halves' cannot read") as caught:
        found = study(halves, backend="cupy")
    assert (found.to_dict(), len(caught)) == (study(halves).to_dict(), 1)


def test_an_error_names_the_test_and_the_chunk_and_finished_chunks_are_kept(tmp_path):
    path, sizes = tmp_path / "study.jsonl", []

    def failing(x, groups):
        return t_test(x, groups) if len(x) == 5 else 1 / 0

    with pytest.raises(RuntimeError, match=r"'t' failed on chunk 4 \(data sets 20 to 22.*Zero"):
        study({"disco": "disco", "t": failing}, checkpoint=path)
    mended = {"disco": "disco", "t": lambda x, groups: sizes.append(len(x)) or t_test(x, groups)}
    assert study(mended, checkpoint=path).to_dict() == study(mended | {"t": t_test}).to_dict()
    assert sizes == [5, 3]  # the first shows that the test is the same


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda x, groups: t_test(x[..., 1:], groups), "'mine' now gives other p-values"),
        (lambda x, groups: t_test(x, groups).pvalue * 0.999, "'mine' now gives other p-values"),
        ("disco", "'mine' is not the same kind"),
    ],
)
def test_a_checkpoint_notices_a_changed_test(tmp_path, changed, message):
    path = tmp_path / "study.jsonl"
    study({"mine": t_test}, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study({"mine": changed}, checkpoint=path)
    assert path.read_bytes() == before


def test_a_sweep_keeps_them_past_manovas_limit_and_draws_their_names_as_text():
    tests = {"_my $t$": t_test, "MANOVA": "pillai", "ours": "disco"}
    grid = {"dimension": [3, 40], "group_size": [8], "group_count": [2], "index": [1, 2]}
    with pytest.warns(dg.InputWarning, match="power of MANOVA"):
        found = dg.sweep(NoncentralT, grid, groups=GROUPS, tests=tests, simulations=200, seed=1)
    assert [row["test"] for row in found.rows if np.isnan(row["power"])] == ["MANOVA"] * 2
    legend = dg.plot.power_curves(found, "dimension").get_legend().get_texts()
    names = {"MANOVA", "_my $t$", "ours, index = 1", "ours, index = 2"}
    assert {text.get_text() for text in legend} == names


def test_one_cause_of_slowness_does_not_hide_another():
    advice, slow = (
        diagnostics.Advice(),
        diagnostics.Tested(None, 0, 0, "an error", None, None, ("t",)),
    )
    with pytest.warns(dg.PerformanceWarning) as caught:
        advice.hear(slow), advice.hear(slow)
    assert [str(w.message).split()[1] for w in caught] == ["failed", "test"]
