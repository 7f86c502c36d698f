"""Early stopping, p-values from moments, and many comparisons at once."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.engine.data.response import Response
from discogpu.engine.distances.invariants import invariants
from discogpu.engine.procedures.control import Control
from discogpu.engine.progress import Meter
from discogpu.engine.session import run
from discogpu.pvalues.moments import moments
from tests import oracle
from tests.memory import peak_bytes

GROUPS = np.repeat([0, 1, 2], [30, 7, 23])


def stopped(full, after):
    """Besag and Clifford's rule, applied to the replicates of a full run."""
    hits = np.flatnonzero(full.null_distribution >= full.statistic)
    if len(hits) < after:
        return full.pvalue, full.permutations
    return after / (hits[after - 1] + 1), hits[after - 1] + 1


@pytest.mark.parametrize("function", [dg.disco, dg.energy_test])
@pytest.mark.parametrize("shift", [0, 0.45, 3])
@pytest.mark.parametrize("clusters", [None, np.minimum(np.arange(60) // 2, 29) * 3 + GROUPS])
def test_stopping_follows_the_rule_however_it_runs(rng, function, shift, clusters):
    x = rng.normal(size=(60, 3)) + shift * (GROUPS == 0)[:, None]
    common = {"seed": 1, "clusters": clusters}
    expected = stopped(function(x, GROUPS, **common), 5)
    with ThreadPoolExecutor(3) as pool:
        for options in ({}, {"memory": "256 KiB"}, {"executor": pool}, {"precision": "mixed"}):
            with dg.options(**options):
                found = function(x, GROUPS, stop_after=5, **common)
            assert (found.pvalue, found.permutations) == expected
            assert len(found.null_distribution) == found.permutations
            assert found.stopped == (found.permutations < 999)


def test_stopping_spends_little_on_each_backend(lib, rng):
    x = rng.normal(size=(60, 6))
    found = dg.disco(lib(x), GROUPS, permutations=10**6, stop_after=3, seed=1)
    assert (found.pvalue, found.permutations) == stopped(dg.disco(x, GROUPS, seed=1), 3)
    assert f"Stopped after {found.permutations} " in str(found)


def test_the_interval_suits_the_stopping_rule(rng):
    found = dg.disco(rng.normal(size=(60, 2)), GROUPS, stop_after=8, seed=2)
    (low, high), misses = found.pvalue_interval, found.permutations - 8
    assert_allclose([stats.nbinom.cdf(misses, 8, low), stats.nbinom.sf(misses - 1, 8, high)], 0.025)


def test_an_enumeration_does_not_stop():
    found = dg.disco([1, 12, 3, 11, 2, 13], list("aaabbb"), stop_after=1)
    assert (found.exact, found.permutations, found.stopped) == (True, 20, False)


def test_level_and_family_wise_error_with_stopping(rng):
    groups, raw, any_found = np.repeat(range(4), [40, 5, 7, 10]), [], []
    for seed in range(300):
        x = rng.exponential(size=(62, 2))
        found = dg.pairwise(x, groups, control=0, permutations=199, stop_after=4, seed=seed)
        raw.append(found.comparisons[0, 1 + seed % 3].pvalue)
        any_found.append(min(pair.adjusted_pvalue for pair in found.comparisons.values()))
    oracle.assert_level(raw, 0.1)
    oracle.assert_level(any_found, 0.1, conservative=True)


@pytest.mark.parametrize("stop_after", [None, 3])
def test_unequal_groups_against_a_control_equal_disco(lib, rng, stop_after):
    sizes = [58, 1, 3, 6, 7, 7, 14]  # across 64 rows in all
    groups = rng.permutation(np.repeat(range(len(sizes)), sizes))
    x, common = rng.normal(size=(len(groups), 6)), {"permutations": 79, "seed": 3}
    found = dg.pairwise(lib(x), groups, control=0, adjust=None, stop_after=stop_after, **common)
    for (_, k), pair in found.comparisons.items():
        rows = np.r_[np.flatnonzero(groups == 0), np.flatnonzero(groups == k)]
        alone = dg.disco(x[rows], groups[rows], stop_after=stop_after, **common)
        assert (pair.pvalue, pair.permutations) == (alone.pvalue, alone.permutations)
        assert_allclose(pair.null_distribution, alone.null_distribution, rtol=1e-9)
        assert_allclose(pair.energy_distance, dg.energy_distance(x[groups == 0], x[groups == k]))


def test_a_screen_finds_its_hits_and_prints_them(rng):
    groups = np.repeat(range(61), [200, *rng.integers(10, 30, 60)])
    x = rng.normal(size=(len(groups), 3)) + 10 * (groups == 37)[:, None]
    with pytest.warns(dg.DiscoWarning, match="below 0.06.*permutations=1199 or more"):
        dg.pairwise(x, groups, control=0, seed=1)
    for mend in ({"permutations": 1199, "stop_after": 20}, {"method": "moments"}):
        found = dg.pairwise(x, groups, control=0, seed=1, **mend)
        assert found.comparisons[0, 37].adjusted_pvalue <= 0.05
        lines = str(found).splitlines()
        assert (lines[2].startswith("0 vs 37"), len(lines) < 30) == (True, True)
        assert len(found.to_frame()) == 60


def test_pooled_controls(rng):
    x, groups = rng.normal(size=(60, 2)), np.array(["nt1", "a", "nt2", "b"] * 15)
    pooled = dg.pairwise(x, groups, control=["nt1", "nt2"], seed=1)
    renamed = dg.pairwise(x, [g[:2] for g in groups], control="nt", seed=1)
    assert pooled.control == ("nt1", "nt2")
    assert_array_equal(pooled.to_frame()["pvalue"], renamed.to_frame()["pvalue"])
    with pytest.raises(ValueError, match=r"'nt3' is not one of the groups"):
        dg.pairwise(x, groups, control=["nt1", "nt3"])
    with pytest.raises(ValueError, match="not one of the groups"):  # a tuple is one label
        dg.pairwise(x, groups, control=("nt1", "nt2"))


def moments_of(x, groups, index=1.0):
    sums = run(lambda s: invariants(s, Response(x, x.shape[0]), index), x, current(), Meter())
    return moments(np.bincount(groups), sums)


@pytest.mark.parametrize("sizes", [(1, 2), (2, 2), (2, 3), (4, 4), (1, 7), (1, 2, 4), (2, 2, 2, 2)])
def test_moments_equal_those_of_all_labelings(rng, sizes):
    groups, x = np.repeat(range(len(sizes)), sizes), rng.standard_cauchy((sum(sizes), 2))
    d = oracle.distances(x, 0.8)
    shares = [1 - oracle.within(d, g) / oracle.total(d) for g in set(permutations(groups))]
    found = moments_of(x, groups, 0.8)
    expected = np.mean(shares), np.std(shares), stats.skew(shares)
    assert_allclose([found.mean, found.deviation, found.skewness], expected, rtol=1e-9)


def test_moments_by_tiles_on_each_backend(lib, rng):
    x = rng.lognormal(size=(60, 6))
    with dg.options(memory="256 KiB" if lib.name != "jax" else None):
        found = dg.disco(lib(x), GROUPS, method="moments")
    m = moments_of(x, GROUPS)
    assert_allclose(found.pvalue, stats.pearson3.sf(found.r2, m.skewness, m.mean, m.deviation))


def test_moments_keep_to_the_budget(rng):
    x, groups = rng.normal(size=(1000, 5)), np.arange(1000) % 3
    dg.disco(x[:9], groups[:9], method="moments")
    assert peak_bytes(lambda: dg.disco(x, groups, method="moments"), 2**22) <= 2**22


def near_the_tail(x, groups):
    """A labeling whose permutation p-value is near 0.001, and that p-value."""
    full = dg.disco(x, groups, permutations=40_000, seed=1)
    extreme = oracle.permutations(1, 40_000, len(x))[np.argsort(full.null_distribution)[-40]]
    return groups[extreme], 40 / 40_000


@pytest.mark.parametrize("kind", ["standard_normal", "lognormal", "standard_cauchy"])
@pytest.mark.parametrize("seed", range(2))
def test_small_pvalues_are_near_the_truth_or_warned(kind, seed):
    rng = np.random.default_rng(seed)
    x = getattr(rng, kind)(size=(200, 2))
    groups, truth = near_the_tail(x, np.arange(200) < (100 if kind == "standard_normal" else 20))
    assert dg.disco(x, groups, method="moments").pvalue > truth / 3
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = dg.disco(x, groups, method="asymptotic").pvalue
    assert caught or truth / 3 < found < 3 * truth
    assert not (caught and kind == "standard_normal")


@pytest.mark.parametrize("method", ["moments", "asymptotic"])
def test_a_smooth_tail_on_binary_data_is_warned_of(method):
    x, groups = np.r_[[1] * 14, [0] * 26, [1] * 4, [0] * 36], np.arange(80) < 40
    with pytest.warns(dg.DiscoWarning, match="Many rows are equal"):
        dg.disco(x, groups, method=method)


def test_the_bound_warns_where_it_is_no_bound():
    with pytest.warns(dg.DiscoWarning, match="nearer 0.1"):
        assert dg.disco([0, 1, 2, 10, 11, 12], list("aaabbb"), method="bound").pvalue < 1e-5
    assert dg.disco([0, 1, 2, 10, 11, 12], list("aaabbb"), method="moments").pvalue >= 0.1 - 1e-12


def test_a_spectrum_that_cannot_fit_is_refused_before_any_work(rng, monkeypatch):
    monkeypatch.delattr("discogpu.oneway.disco.run_test")
    with dg.options(memory="1 GiB"), pytest.raises(ValueError, match="method='moments'"):
        dg.disco(rng.normal(size=(60_000, 2)), np.arange(60_000) % 2, method="asymptotic")


def test_max_t_keeps_ties_across_data_sets(rng):
    x = rng.permuted(np.tile(np.arange(300) < 12, (20, 1)), axis=1)[:, :, None] * [1.0, 1.0]
    groups, found = np.arange(300) % 2, []
    for options in ({"precision": "mixed", "memory": "8 MiB"}, {"precision": "float64"}):
        with dg.options(**options):
            found.append(dg.disco_batch(x, groups, adjust="max-t", seed=1))
    # F rises with the imbalance of the ones, which integers give exactly.
    signs = 1 - 2 * groups[oracle.permutations(1, 999, 300)]
    strongest = np.abs(x[:, :, 0] @ (1 - 2 * groups)).max()
    expected = (1 + np.sum(np.abs(x[:, :, 0] @ signs.T).max(axis=0) >= strongest)) / 1000
    assert found[0].adjusted_pvalue.min() == found[1].adjusted_pvalue.min() == expected


def test_max_t_is_never_below_raw_with_a_negative_f(rng):
    groups = np.arange(8) % 2
    d = (1 + 9 * (groups[:, None] == groups) + rng.integers(2, size=(3, 1, 1))) * (1 - np.eye(8))
    with pytest.warns(dg.DiscoWarning, match="looks like similarities"):
        found = dg.disco_batch(d, groups, distance=True, adjust="max-t")
    assert np.all(found.statistic < 0)
    assert np.all(found.adjusted_pvalue >= found.pvalue)


@pytest.mark.parametrize("block", [None, 2**20], ids=["one by one", "bundled"])
def test_a_control_whose_distances_do_not_fit(lib, rng, monkeypatch, block):
    groups = np.repeat(range(7), [400, 5, 6, 5, 9, 1, 6])
    x, strips, outcomes = rng.normal(size=(len(groups), 5)), [], Control.outcomes
    monkeypatch.setattr(Control, "outcomes", lambda c: strips.append(len(c.strips)) or outcomes(c))
    if block:
        monkeypatch.setattr("discogpu.engine.session.Session.block", block)
    with dg.options(memory="10 MiB"):
        found = dg.pairwise(lib(x), groups, control=0, permutations=49, seed=1)
    assert strips[0] > 1
    for (_, k), pair in found.comparisons.items():
        rows = (groups == 0) | (groups == k)
        expected = oracle.null(oracle.distances(x[rows]), groups[rows], 1, 49)
        assert_allclose(pair.null_distribution, expected, rtol=1e-9)


def test_a_group_that_has_stopped_is_not_run_again(rng, monkeypatch):
    rounds, run_round = [], Control._round
    monkeypatch.setattr(Control, "_round", lambda *a: rounds.append(a) or run_round(*a))
    x, groups = rng.normal(size=(110, 3)), np.repeat([0, 1], [100, 10])
    found = dg.pairwise(x, groups, control=0, permutations=9999, stop_after=2, seed=1)
    assert 40 < found.comparisons[0, 1].permutations <= 80
    assert len(rounds) == 3  # which end after 20, 40 and 80
