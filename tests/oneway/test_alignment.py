"""Taking the blocks' means out before a one-way test."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.data.means import GroupMeans
from tests import oracle
from tests.designs import dummies
from tests.levels import assert_level_or_a_warning, unwarned
from tests.memory import peak_bytes
from tests.paths import CASES

pytestmark = pytest.mark.filterwarnings("ignore:The effect of the (groups|factor) varies")

ROWS = np.arange(36)
BLOCKS, GROUPS = ROWS % 3, np.where(ROWS % 3 == 0, ROWS % 4 > 0, ROWS % 4 == 0) * 1
PAIRS, SIDES = ROWS[:24] // 2, ROWS[:24] % 2
COMMON = {"permutations": 99, "seed": 3}


def less_means(x, blocks):
    return x - oracle.hat(dummies(blocks)) @ (x - x.mean(axis=0)) - x.mean(axis=0)


def in_blocks(rng, *shape):
    return rng.normal(size=(*shape, 36, 5)) + 6 * BLOCKS[:, None] + 0.3 * GROUPS[:, None]


def pvalues(result):
    if isinstance(result, dg.PairwiseResult):
        return [pair.pvalue for pair in result.comparisons.values()]
    return result.terms["C(g)"].pvalue if isinstance(result, dg.ModelResult) else result.pvalue


def as_a_model(x, groups, **keywords):
    return dg.disco_model("~ C(g)", {"g": groups}, response=x, **keywords)


def in_bins(x, groups, **keywords):
    return dg.disco(x, groups, bins=18, **keywords)


@pytest.mark.parametrize(
    "function",
    [
        dg.disco, dg.energy_test, dg.pairwise, dg.by_column, dg.omnibus, dg.manova,
        dg.dispersion_test, as_a_model, in_bins,
    ],
)  # fmt: skip
@pytest.mark.parametrize("groups", [GROUPS, GROUPS + 2 * (ROWS > 29)], ids=["two", "four"])
@pytest.mark.filterwarnings("ignore:The group .* has only|1 pair")
def test_each_function_tests_the_aligned_points_and_keeps_its_table(rng, function, groups):
    x, keywords = in_blocks(rng), COMMON | {"strata": BLOCKS}
    groups = {dg.pairwise: GROUPS, dg.dispersion_test: ROWS % 2}.get(function, groups)
    found, plain = function(x, groups, **keywords), function(x, groups, align=False, **keywords)
    by_hand = function(less_means(x, BLOCKS), groups, align=False, **keywords)
    assert_allclose(pvalues(found), pvalues(by_hand))
    assert "Aligned" in str(found)
    assert "Aligned" not in str(plain)
    if function not in (dg.omnibus, dg.pairwise, as_a_model):
        assert_allclose(found.statistic, plain.statistic, rtol=1e-12)
    if function in (dg.disco, dg.energy_test, dg.dispersion_test) and not found.exact:
        assert found.pvalue == (1 + np.sum(found.null_distribution >= found.statistic)) / 100


@pytest.mark.parametrize("metric", ["euclidean", "braycurtis"])
@pytest.mark.filterwarnings("ignore:The columns' units seem to differ")
def test_against_dense_algebra(lib, rng, metric):
    x = np.exp(in_blocks(rng) * [0.1, 0.3, -0.1, 0, 0.2])
    q = np.eye(36) - oracle.hat(dummies(BLOCKS)) - 1 / 36
    gamma = q @ (squareform(pdist(x, metric)) ** 2 / -2) @ q
    d = np.sqrt(np.maximum(np.add.outer(np.diag(gamma), np.diag(gamma)) - 2 * gamma, 0))
    keywords = COMMON | {"strata": BLOCKS, "metric": metric}
    with dg.options(memory="160 KiB" if lib.name == "numpy" else None):
        found = dg.disco(lib(x), GROUPS, **keywords)
    expected = oracle.null(d, GROUPS, 3, 99, BLOCKS) / oracle.f_ratio(d, GROUPS)
    assert_allclose(found.null_distribution / found.statistic, expected, rtol=1e-7)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "braycurtis", "cosine", "given"])
@pytest.mark.parametrize("count", [2, 60])
def test_each_of_a_batch_decides_for_itself(rng, metric, count):
    strengths = np.linspace(0, 0.25, count)[:, None, None] * BLOCKS[:, None] * [1, -1, 2, 0, 1]
    x = np.exp(0.4 * rng.normal(size=(count, 36, 5)) + strengths)
    how = {"distance": True} if metric == "given" else {"metric": metric}
    sets = np.array([pdist(one) for one in x]) if metric == "given" else x
    keywords = COMMON | how | {"strata": BLOCKS}
    batch = dg.disco_batch(sets, GROUPS, keep_null=True, **keywords)
    alone = [dg.disco(one, GROUPS, **keywords) for one in sets]
    assert 0 < (aligned := sum("Aligned" in str(one) for one in alone)) < count
    assert f"in {aligned} of {count} data sets" in " ".join(batch.notes)
    assert_array_equal(batch.pvalue, [one.pvalue for one in alone])
    assert_allclose(batch.null_distribution, [one.null_distribution for one in alone], rtol=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "braycurtis"])
@pytest.mark.filterwarnings("ignore:The columns' units seem to differ")
def test_a_study_aligns_as_each_test_would(rng, metric, monkeypatch):
    x = np.exp(in_blocks(rng, 12) * np.linspace(0.1, 0.3, 5))
    monkeypatch.setattr("discogpu.studies.study.derived_seed", lambda *_: 3)
    keywords = {"strata": BLOCKS, "metric": metric, "permutations": 99}
    study = dg.power(lambda *_: x, GROUPS, tests=["disco", "omnibus"], simulations=12, **keywords)
    for name in study:
        alone = [getattr(dg, name)(one, GROUPS, seed=3, **keywords).pvalue for one in x]
        assert_array_equal(study[name].pvalues, alone)


def test_the_same_points_in_other_forms(rng):
    x, keywords = in_blocks(rng), COMMON | {"strata": BLOCKS}
    expected = dg.disco(x, GROUPS, **keywords).pvalue
    assert dg.disco(pdist(x), GROUPS, distance=True, **keywords).pvalue == expected
    for other in (sparse.csr_array(x), x + 1e9, x * 1e200, x * 1e-200):
        assert dg.disco(other, GROUPS, **keywords).pvalue == expected
    with_gaps = np.vstack([np.full((2, 5), np.nan), x])
    keywords |= {"strata": np.r_[0, 7, BLOCKS], "missing": "drop"}
    assert dg.disco(with_gaps, np.r_[0, 1, GROUPS], **keywords).pvalue == expected


def test_auto_follows_anova(rng):
    x = rng.normal(size=(36, 80)) + 0.4 * BLOCKS[:, None]
    differ = stats.f_oneway(*(x[rows] for rows in oracle.samples(BLOCKS))).pvalue <= 0.05
    auto, always, never = (
        dg.disco_batch(x.T, GROUPS, strata=BLOCKS, align=align, **COMMON).pvalue
        for align in ("auto", True, False)
    )
    assert 10 < differ.sum() < 70
    assert np.mean(always != never) > 0.5
    assert_array_equal(auto, np.where(differ, always, never))


@pytest.mark.parametrize("rank", [1, 40])
def test_blocks_that_do_not_differ_are_seldom_aligned(rng, rank):
    x = rng.normal(size=(400, 36, rank)) @ rng.normal(size=(rank, 40))
    (note,) = (n for n in dg.disco_batch(x, GROUPS, strata=BLOCKS, **COMMON).notes if "Align" in n)
    assert 8 <= int(note.split(" in ")[1].split()[0]) <= 34


def test_an_effect_cannot_mask_that_of_very_uneven_blocks(rng):
    blocks, groups = np.arange(80) // 40, np.isin(np.arange(80), [*range(8), *range(40, 72)])
    x = rng.normal(size=(200, 80)) + 0.8 * groups - 0.75 * blocks
    found = dg.disco_batch(x, groups, strata=blocks, index=2, seed=1)
    assert np.mean(found.pvalue <= 0.05) > 0.9 * stats.norm.sf(1.96 - 0.8 * 12.8**0.5)


def test_constant_blocks_leave_nothing_to_find():
    assert dg.disco(1.1 * BLOCKS, GROUPS, strata=BLOCKS).pvalue == 1
    assert dg.by_column(np.c_[1.1 * BLOCKS, GROUPS], GROUPS, strata=BLOCKS).pvalue[0] == 1
    assert "not aligned" in str(
        dg.manova(np.c_[9 * BLOCKS, np.sin(ROWS)], GROUPS, strata=BLOCKS, permutations=9)
    )


def test_the_level_stays_exact(rng):
    def make(rng, **keywords):
        x = rng.lognormal(size=(36, 2)) * 2.0 ** BLOCKS[:, None]
        return dg.disco(x, GROUPS, strata=BLOCKS, **keywords).pvalue

    assert_level_or_a_warning(make, 200, most_warned=0.03)


def test_good_pairs_have_the_power_of_the_paired_t_test(rng):
    x = rng.normal(size=(200, 24)) + 10 * rng.normal(size=(200, 12))[:, PAIRS] + 1.4 * SIDES
    classical = np.mean(stats.ttest_rel(x[:, ::2], x[:, 1::2], axis=1).pvalue <= 0.05)
    found = dg.disco_batch(x, SIDES, clusters=PAIRS, seed=1)
    assert np.mean(found.pvalue <= 0.05) > 0.9 * classical > 0.7


def test_pairs_are_not_aligned_for_a_test_of_spread(rng):
    x = rng.normal(size=24) + 3 * PAIRS
    found = dg.dispersion_test(x, SIDES, strata=PAIRS, align=True, seed=1)
    assert found.pvalue == dg.dispersion_test(x, SIDES, strata=PAIRS, align=False, seed=1).pvalue
    assert "not aligned" in str(found)


def test_uneven_allocation_turns_no_shift_into_a_spread():
    strata = np.arange(160) // 4
    groups = (np.arange(160) % 4 == 0) ^ (strata < 10)

    def make(rng, **keywords):
        x = rng.normal(size=160) + 5 * groups + 2 * rng.normal(size=40)[strata]
        return dg.dispersion_test(x, groups, strata=strata, **keywords).pvalue

    assert_level_or_a_warning(make, 40, most_warned=1)


def test_omnibus_sees_a_spread_in_aligned_pairs(rng, monkeypatch):
    pairs, sides = np.divmod(np.arange(80), 2)
    x = (
        rng.normal(size=(8, 80, 2)) * 6 ** sides[:, None]
        + 2.5 * rng.normal(size=(8, 40, 2))[:, pairs]
    )
    alone = [dg.omnibus(one, sides, strata=pairs, align=True, **COMMON) for one in x]
    assert sum(one.pvalue <= 0.05 for one in alone) >= 7
    monkeypatch.setattr("discogpu.studies.study.derived_seed", lambda *_: 3)
    keywords = {"strata": pairs, "align": True, "permutations": 99, "simulations": 8}
    study = dg.power(lambda *_: x, sides, tests="omnibus", **keywords)
    assert_array_equal(study["omnibus"].pvalues, [one.pvalue for one in alone])


def test_no_column_is_aligned_by_chance(rng):
    x = rng.normal(size=(24, 100))
    auto, never = (dg.by_column(x, SIDES, strata=PAIRS, align=a, **COMMON) for a in ("auto", False))
    assert_array_equal(auto.adjusted_pvalue, never.adjusted_pvalue)
    x[:, :8] += 5 * PAIRS[:, None]
    assert dg.by_column(x, SIDES, strata=PAIRS, **COMMON).adjust == "min-p"


def test_many_pairs_of_counts_need_no_larger_budget(rng):
    pairs, sides = np.divmod(np.arange(800), 2)
    x = rng.poisson(np.exp(2 + rng.normal(size=(400, 6)))[pairs])
    keywords = COMMON | {"strata": pairs, "metric": "braycurtis"}
    expected = dg.disco(x, sides, **keywords)
    with dg.options(memory="2 MiB"):
        assert dg.disco(x, sides, **keywords).pvalue == expected.pvalue


def test_uneven_sites():
    data = pd.read_csv(CASES / "uneven-sites.csv")
    found = dg.by_column(data[["y", "z"]], data.t, strata=data.site, seed=1)
    assert (found.pvalue[0], found.stands_out[0], found.direction[0]) == (
        0.001,
        "treated",
        "higher",
    )


@pytest.mark.parametrize("index", [0.5, 1, 2])
@pytest.mark.parametrize(
    ("groups", "blocks"),
    [
        (GROUPS + 2 * np.isin(ROWS, [0, 1, 4, 7]), {"strata": BLOCKS + 3 * (ROWS == 35)}),
        (ROWS % 3, {"strata": ROWS // 3}),
        (ROWS % 2, {"clusters": ROWS // 4}),
    ],
    ids=["strata", "blocks of three", "clusters"],
)
@pytest.mark.filterwarnings("ignore::discogpu.ValidityWarning")
def test_effect_sizes_are_within_the_blocks(rng, groups, blocks, index):
    (codes,) = blocks.values()
    x = rng.normal(size=(36, 2)) + 9 * codes[:, None] + 2 * groups[:, None]
    expected = [dg.effect_size(column, groups, index=index, **blocks).omega2 for column in x.T]
    assert min(expected) > 0.1
    assert_allclose(dg.by_column(x, groups, index=index, **blocks).omega2, expected, rtol=1e-7)
    rows = groups < 2
    of_pair = dict.fromkeys(blocks, codes[rows])
    assert_allclose(
        dg.pairwise(x, groups, index=index, permutations=0, **blocks).comparisons[0, 1].omega2,
        dg.effect_size(x[rows], groups[rows], index=index, **of_pair).omega2,
    )


@pytest.mark.filterwarnings("ignore:One .* decides most")
def test_the_effect_size_of_pairs_is_that_of_their_differences(rng):
    x = rng.normal(size=24) + 9 * PAIRS + 2 * SIDES
    by_hand = dg.effect_size(less_means(x, PAIRS), SIDES, clusters=PAIRS, align=False)
    assert dg.effect_size(x, SIDES, strata=PAIRS).omega2 == pytest.approx(by_hand.omega2)
    assert dg.effect_size(x, SIDES, strata=PAIRS, align=False).omega2 < 0.01


def test_a_difference_in_spread_is_called_so(rng):
    groups, three = np.arange(200) % 2, np.arange(200) % 3
    wider, counts = (
        rng.normal(size=(200, 40)) * 3 ** groups[:, None],
        rng.poisson(0.05 + 0.4 * groups),
    )
    found = dg.by_column(np.c_[counts, wider], groups, permutations=9)
    assert (found.stands_out[0], found.direction[0]) == (1, "higher")
    assert set(zip(found.stands_out[1:], found.direction[1:], strict=True)) == {(1, "wider")}
    found = dg.by_column(rng.normal(size=200) * np.where(three == 2, 0.2, 1), three, permutations=9)
    assert (found.stands_out, found.direction) == ((2,), ("narrower",))


@pytest.mark.parametrize("align", ["yes", 1, None])
def test_align_is_checked(align):
    with pytest.raises(ValueError, match="align must be 'auto', True or False"):
        dg.disco(ROWS, GROUPS, strata=BLOCKS, align=align)


SAMPLES = np.arange(240) // 20


def donors(offsets, effect):
    def make(rng, **keywords):
        x = rng.normal(size=(240, 5)) + offsets * rng.normal(size=(12, 5))[SAMPLES]
        x += effect * (SAMPLES % 2)[:, None]
        return dg.disco(x, SAMPLES % 2, strata=SAMPLES // 2, **keywords).pvalue

    return make


def test_an_offset_of_each_sample_warns_and_a_true_effect_does_not():
    assert_level_or_a_warning(donors(1, 0), 60, most_warned=1)
    assert np.mean(unwarned(donors(0, 0.4), 30, most_warned=0.05) <= 0.05) > 0.9


def test_few_and_wide_clusters_at_index_two():
    tanks = np.arange(66) // 6

    def make(rng, **keywords):
        x = rng.normal(size=66) + rng.normal(size=11)[tanks] * np.where(tanks < 3, 3, 1)
        return dg.disco(x, tanks < 3, clusters=tanks, index=2, **keywords).pvalue

    assert_level_or_a_warning(make, 200, most_warned=0.25, permutations=199)


def test_blocks_that_differ_in_many_columns_are_aligned_in_all(rng):
    block, groups = np.divmod(np.arange(60), 6)
    x = rng.normal(size=(60, 300)) + block[:, None] / 9
    found, expected = (
        dg.by_column(x, groups % 2, strata=block, align=align, seed=1) for align in ("auto", True)
    )
    assert found.pvalue.tolist() == expected.pvalue.tolist()


@pytest.mark.parametrize("step", [1, 0.1])
def test_rounding_does_not_tell_which_row_of_a_block_came_first(lib, rng, step):
    blocks, groups = np.divmod(np.arange(90), 3)
    x = step * rng.binomial(1, 0.3, (90, 200))
    keywords = COMMON | {"strata": blocks, "align": True}
    assert dg.omnibus(lib(x), groups, **keywords).pvalue > 0.01
    low = dg.disco_batch(lib(x.T), groups, index=0.02, **keywords).pvalue
    assert np.mean(low <= 0.05) < 0.1


@pytest.mark.parametrize("scale", [1e-300, 1, 1e307])
def test_means_in_any_order(rng, scale):
    blocks = np.arange(60) // 6
    x = scale * np.where(blocks == 0, 0.7, rng.normal(size=(4, 60)))
    means, shuffled = GroupMeans(NumPyBackend(), blocks), np.lexsort([rng.random(60), blocks])
    assert_array_equal(means.in_any_order(x), means.in_any_order(x[:, shuffled]))
    assert_array_equal(means.in_any_order(x)[:, 0], x[:, 0])
    assert_allclose(means.in_any_order(x), (x / 6).reshape(4, 10, 6).sum(axis=2), rtol=1e-12)


BATCH = np.arange(60) // 6
TREATED = np.arange(60) % 6 < np.where(BATCH < 5, 2, 4)


@pytest.mark.parametrize("function", [dg.disco, dg.energy_test, dg.manova])
def test_blocks_that_cancel_the_effect_in_their_means(function):
    x = np.random.default_rng(3).normal(size=(60, 2))
    x += (0.7 * TREATED - 0.75 * (BATCH >= 5))[:, None]
    ours, blocks_alone = (
        np.sum((x - design @ np.linalg.lstsq(design, x)[0]) ** 2)
        for design in (np.column_stack([np.eye(10)[BATCH], TREATED]), np.eye(10)[BATCH])
    )
    one_column, two = stats.f.sf((blocks_alone - ours) / (ours / 49), [1, 2], [49, 98])
    keywords = {"strata": BATCH, "permutations": 199, "seed": 1}
    with pytest.warns(dg.ValidityWarning, match="can hide the effect") as caught:
        missed = function(x, TREATED, **keywords).pvalue
    assert two / 2 < float(re.search(r"p = (0\.\d+)", str(caught[0].message))[1]) < one_column
    assert function(x, TREATED, align=True, **keywords).pvalue < missed / 3


def test_an_effect_that_hides_how_much_the_pairs_differ():
    pair, group = np.divmod(np.arange(24), 2)

    def make(rng, **keywords):
        x = rng.normal(size=(24, 3)) + (0.27 * pair + 0.85 * group)[:, None]
        with warnings.catch_warnings(record=True, action="always") as caught:
            return dg.manova(x, group, strata=pair, **keywords).pvalue <= 0.05 or bool(caught)

    rng = np.random.default_rng(0)
    hotelling = stats.ncf.sf(stats.f.isf(0.05, 3, 9), 3, 9, 3 * 6 * 0.85**2)
    assert np.mean([make(rng, seed=k, permutations=99) for k in range(150)]) > 0.9 * hotelling


def test_uneven_allocation_alone_draws_no_such_warning():
    def make(rng, **keywords):
        return dg.disco(rng.normal(size=(60, 2)), TREATED, strata=BATCH, **keywords).pvalue

    assert_level_or_a_warning(make, most_warned=0.03)


def test_the_best_of_many_pairs_in_clean_blocks_draws_no_such_warning():
    y, rows = np.random.default_rng(55).normal(size=80), np.arange(80)
    found = dg.pairwise(y, rows % 10, strata=rows // 20, seed=1)
    assert not any("hide the effect" in note for note in found.notes)


def test_too_few_permutations_are_not_blamed_on_the_blocks(rng):
    block, group = np.arange(24) // 12, np.arange(24) % 2
    y = rng.normal(size=24) + 6 * group + 1.5 * block
    assert dg.disco(y, group, strata=block, permutations=9, seed=1).pvalue == 0.1


def test_a_model_warns_of_such_blocks_too():
    rng, (block, group) = np.random.default_rng(297), np.divmod(np.arange(12), 2)
    y = rng.normal(size=12) + 2 * group + 1.2 * rng.normal(size=6)[block]
    data = {"y": y, "g": group.astype(str), "b": block.astype(str)}
    with pytest.warns(dg.ValidityWarning, match="can hide the effect"):
        assert dg.disco_model("y ~ g + b", data, seed=1).terms["g"].pvalue == 2 / 32
    assert dg.disco_model("y ~ g + b", data, align=True, seed=1).terms["g"].pvalue == 1 / 32


@pytest.mark.parametrize("effect", [0, 1])
def test_the_checks_of_blocks_keep_to_the_budget(rng, effect):
    groups, strata = rng.integers(60, size=20_000), np.arange(20_000) % 10
    y = rng.normal(size=20_000) + effect * groups
    y -= (np.bincount(strata, y) / 2000)[strata]
    assert (
        peak_bytes(lambda: dg.disco(y, groups, strata=strata, permutations=39, seed=1), 2**23)
        <= 2**23
    )


def test_few_clusters_in_each_of_several_pairs(rng):
    clusters = np.arange(90) // 10
    y = rng.normal(size=90) + 5 * (clusters % 3)
    with pytest.warns(dg.ValidityWarning, match="only 20 labelings.* below 0.1 "):
        dg.pairwise(y, clusters % 3, clusters=clusters)
