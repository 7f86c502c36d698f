"""`by_column` and `effect_size`."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.cli.main import main
from tests import oracle
from tests.paths import CASES

GROUPS = np.repeat([0, 1, 2], [18, 9, 13])


def omega2(d, groups, units, shares=None):
    members, apart = oracle.samples(groups), units[:, None] != units
    g = np.array([[d[np.ix_(a, b)][apart[np.ix_(a, b)]].mean() for a in members] for b in members])
    shares = np.bincount(groups) / len(groups) if shares is None else shares
    return 1 - shares @ np.diag(g) / (shares @ g @ shares)


@pytest.mark.filterwarnings("ignore:The group")
@pytest.mark.parametrize(
    "units", [np.arange(40), 20 * GROUPS + np.arange(40) // 2, np.arange(40) % 10]
)
def test_omega_and_its_jackknife(lib, rng, units):
    x = rng.normal(size=(40, 3)) + GROUPS[:, None]
    d, found = oracle.distances(x, 0.8), dg.effect_size(lib(x), GROUPS, index=0.8, clusters=units)
    assert_allclose(found.omega2, omega2(d, GROUPS, units))
    assert found.interval[0] < found.omega2 < found.interval[1]
    kept = [units != unit for unit in np.unique(units)]
    left = np.array(
        [omega2(d[np.ix_(k, k)], GROUPS[k], units[k], np.bincount(GROUPS) / 40) for k in kept]
    )
    assert_allclose(found.standard_error, left.std() * (len(left) - 1) ** 0.5, rtol=0.1)


def test_omega_at_index_two_is_the_share_of_variance(rng):
    groups = np.arange(3000) % 2
    found = dg.effect_size(rng.normal(size=3000) + 2 * groups, groups, index=2, level=0.999)
    assert found.interval[0] < 0.5 < found.interval[1] < found.interval[0] + 0.1


def test_omega_stays_at_zero_where_r2_grows(rng):
    x, groups = rng.normal(size=(400, 5)), np.arange(400) % 40
    assert (
        dg.disco(x, groups, permutations=0).r2 > 0.08 > 0.01 > abs(dg.effect_size(x, groups).omega2)
    )


def coverage(draw, true, runs=200, **keywords):
    """The shares of runs that miss below and above with no warning, and that warn."""
    rng, found = np.random.default_rng(26), []
    for _ in range(runs):
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = dg.effect_size(*draw(rng), **keywords).interval
        found.append((high < true and not caught, low > true and not caught, bool(caught)))
    return np.mean(found, axis=0)


def share_of_a_shift(shift, mixed):
    """For normal errors, where the share `mixed` of all pairs spans the two groups."""
    same, apart = (stats.foldnorm(d / 2**0.5, scale=2**0.5).mean() for d in (0, shift))
    return 1 - same / (same + mixed * (apart - same))


@pytest.mark.parametrize("shift", [1.5, 3])
def test_each_arm_of_the_interval_is_as_long_as_it_must_be(shift):
    groups = np.arange(120) % 2
    below, above, warned = coverage(
        lambda rng: (rng.normal(size=120) + shift * groups, groups),
        share_of_a_shift(shift, 0.5),
        400,
        level=0.8,
    )
    assert below < 0.145  # 0.1 and three standard errors
    assert 0.055 < above < 0.145
    assert warned == 0


@pytest.mark.parametrize(
    ("rates", "most_warned"), [((0.05, 0.95), 0.6), ((0.1, 0.9), 0.25), ((0.2, 0.8), 0.05)]
)
def test_the_interval_of_rare_events_covers_or_warns(rates, most_warned):
    groups = np.arange(30) % 2
    below, above, warned = coverage(
        lambda rng: (rng.random(30) < np.take(rates, groups), groups), np.ptp(rates) ** 2
    )
    assert below + above < 0.08
    assert warned < most_warned


@pytest.mark.parametrize(
    ("x", "omega2"), [([0, 1, 0, 1], -1 / 3), (np.arange(30) // 15 / 10, 1)], ids=["alike", "apart"]
)
def test_an_interval_is_never_a_point(x, omega2):
    with pytest.warns(dg.DiscoWarning):
        found = dg.effect_size(x, np.arange(len(x)) < len(x) / 2)
    assert (found.omega2, found.interval) == (pytest.approx(omega2), (0, 1))


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize(
    "cells", [[(30, 6), (6, 30)], [(2, 2)] * 5, [(1, 3)] * 15], ids=["uneven", "few", "many"]
)
def test_within_strata(cells, shift):
    groups = np.concatenate([np.repeat([0, 1], sizes) for sizes in cells])
    strata = np.repeat(range(len(cells)), list(map(sum, cells)))
    mixed = sum(2 * a * b / (a + b) for a, b in cells) / len(groups)
    below, above, warned = coverage(
        lambda rng: (rng.normal(size=len(groups)) + 5 * strata + shift * groups, groups),
        share_of_a_shift(shift, mixed),
        80,
        strata=strata,
    )
    assert below + above < 0.12
    assert warned < 0.25


def test_strata_keep_their_own_units(lib, rng):
    """A wide stratum weighs more, a constant one nothing, and one with no replicate is left out."""
    groups, strata = np.arange(62) % 2, np.arange(62) // 20
    x = (rng.normal(size=62) + groups * (strata == 1)) * np.take(
        [1, 5, 0, 1], strata
    ) + 1e3 * strata
    found, parts = dg.effect_size(lib(x), groups, strata=strata), []
    for rows in (strata == 0, strata == 1):
        d, own = oracle.distances(x[rows]), groups[rows]
        within = np.mean([d[np.ix_(a, a)].sum() / 90 for a in oracle.samples(own)])
        parts.append((within, within / (1 - omega2(d, own, np.arange(20)))))
    assert_allclose(found.omega2, 1 - np.divide(*np.sum(parts, axis=0)))
    assert (found.strata, found.notes[0][:22]) == (3, "2 row(s) were left out")


def test_strata_of_one_group_do_not_dilute_the_effect(rng):
    groups, strata = np.repeat([0, 1, 0, 1], [10, 10, 40, 40]), np.repeat([0, 1, 2], [20, 40, 40])
    x = rng.normal(size=100) + 2 * groups
    found, expected = dg.effect_size(x, groups, strata=strata), dg.effect_size(x[:20], groups[:20])
    assert_allclose([found.omega2, *found.interval], [expected.omega2, *expected.interval])
    assert found.notes[0].startswith("80 row(s) were left out")


def test_pairs_as_strata_are_the_units(rng):
    x, groups, pairs = rng.normal(size=40), np.arange(40) % 2, np.arange(40) // 2
    found, expected = (
        dg.effect_size(x, groups, **{name: pairs}) for name in ("strata", "clusters")
    )
    assert (found.omega2, found.interval) == (expected.omega2, expected.interval)
    assert "share of all dispersion" in found.notes[0]


def test_doubts_about_an_effect(rng):
    with pytest.warns(dg.DiscoWarning, match="only 3 row"):
        dg.effect_size(rng.normal(size=20), np.arange(20) < 3)
    with pytest.warns(dg.DiscoWarning, match="undefined"):
        assert np.isnan(dg.effect_size(np.ones(40), GROUPS).omega2)
    with pytest.warns(dg.DiscoWarning, match="One row decides"):
        dg.effect_size(np.r_[300, rng.normal(size=39)] + 3 * GROUPS, GROUPS)


@pytest.mark.filterwarnings("ignore:The group")
@pytest.mark.parametrize(
    "keywords", [{}, {"stop_after": 5}, {"control": 0}, {"clusters": np.arange(130) // 2}], ids=str
)
def test_each_pair_has_the_effect_size_of_its_rows(rng, keywords):
    groups = np.repeat([0, 1, 2], [100, 12, 18])
    x = rng.normal(size=(130, 2)) * (1 + groups[:, None]) * 1e3
    for (a, b), pair in dg.pairwise(x, groups, permutations=19, **keywords).comparisons.items():
        rows, units = np.isin(groups, (a, b)), keywords.get("clusters", np.arange(130))
        assert_allclose(
            pair.omega2, dg.effect_size(x[rows], groups[rows], clusters=units[rows]).omega2
        )


@pytest.fixture
def genes(rng):
    x = rng.poisson(1, (40, 6)) * 1.0
    x[:, 1] += 4 * (GROUPS == 1)
    x[:, 4] += 2 * (GROUPS != 2)
    x[:, 5] = 3
    return x


def test_each_column_is_disco(lib, genes):
    found = dg.by_column(lib(genes), GROUPS, permutations=199, seed=1)
    for k in range(5):
        expected = dg.disco(genes[:, k], GROUPS, permutations=199, seed=1)
        assert (found.pvalue[k], found.statistic[k]) == (
            expected.pvalue,
            pytest.approx(expected.statistic),
        )
        assert_allclose(
            found.omega2[k],
            omega2(oracle.distances(genes[:, k]), GROUPS, np.arange(40)),
            atol=1e-12,
        )
    top = found.to_frame()[["column", "stands_out", "direction"]].iloc[[0, 1, -1]]
    assert top.fillna(-1).to_numpy().tolist() == [[1, 1, "higher"], [4, 2, "lower"], [5, -1, ""]]
    with pytest.warns(dg.DiscoWarning, match="all rows are equal"):
        batch = dg.disco_batch(genes.T, GROUPS, adjust="max-t", permutations=199, seed=1)
    assert_allclose(found.adjusted_pvalue, batch.adjusted_pvalue)


@pytest.mark.parametrize("index", [0.5, 1, 2])
def test_the_group_that_stands_out(lib, rng, index):
    groups = np.repeat(range(4), [5, 20, 9, 14])
    x = rng.normal(size=(48, 12)) + rng.normal(size=(4, 12))[groups]
    found = dg.by_column(lib(x), groups, index=index, permutations=19, seed=1)
    for k, column in enumerate(x.T):
        d = oracle.distances(column, index)
        own = np.argmax([oracle.between(d, groups == label) for label in range(4)])
        higher = column[groups == own].mean() > column[groups != own].mean()
        assert (found.stands_out[k], found.direction[k]) == (own, "higher" if higher else "lower")
        assert_allclose(found.omega2[k], omega2(d, groups, np.arange(48)))
    assert found.index == index


@pytest.mark.parametrize("labels", ["ab", "ba"])
def test_of_two_groups_the_higher_is_named(rng, labels):
    second = np.arange(30) >= 10
    x = rng.normal(size=(30, 2)) + np.outer(second, [3, -3])
    found = dg.by_column(x, np.take(list(labels), second * 1), permutations=0)
    assert (found.stands_out, found.direction) == ((labels[1], labels[0]), ("higher", "higher"))


@pytest.mark.parametrize("function", [dg.by_column, dg.pairwise])
def test_a_table_says_adjusted_only_if_it_is(genes, function):
    assert " adjusted" in str(function(genes[:, :5], GROUPS))
    assert " adjusted" not in str(function(genes[:, :5], GROUPS, adjust=None))


def test_frames_sparse_matrices_and_anndata(genes):
    import polars as pl
    from anndata import AnnData

    names, ids = list("abcdef"), [f"s{k}" for k in range(40)]
    frame, labels = pd.DataFrame(genes, ids, names), pd.Series(GROUPS, ids)[::-1]
    cells = AnnData(sparse.csr_matrix(genes), pd.DataFrame(index=ids), pd.DataFrame(index=names))
    expected = dg.by_column(genes, GROUPS, seed=1)
    for x, groups in (
        (frame, labels),
        (cells, labels),
        (pl.DataFrame(frame.to_dict("list")), GROUPS),
    ):
        found = dg.by_column(x, groups, seed=1)
        assert (found.columns, found.pvalue.tolist()) == (tuple(names), expected.pvalue.tolist())
    with pytest.raises(TypeError, match="columns"):
        dg.by_column(pytest.importorskip("skbio").DistanceMatrix(pdist(genes)), GROUPS)


def test_on_the_command_line(capsys, tmp_path):
    path = CASES / "batch-pairs.csv"
    flags = ["--omnibus", "treat", "--by-column", "treat", "--effect-size", "treat", "--seed", "1"]
    assert (
        main(
            [
                "run",
                str(path),
                ". ~ batch + treat",
                *flags,
                "--format",
                "json",
                "--plot",
                str(tmp_path / "a.png"),
                "--dpi",
                "30",
            ]
        )
        == 0
    )
    found, table = json.loads(capsys.readouterr().out), pd.read_csv(path)
    x = table[["y1", "y2", "y3"]]
    assert (
        found["omnibus"]["pvalue"] == dg.omnibus(x, table.treat, strata=table.batch, seed=1).pvalue
    )
    assert found["by_column"]["columns"] == list(x)
    assert found["effect_size"]["omega2"] == pytest.approx(dg.effect_size(x, table.treat).omega2)
    assert "does not allow for batch" in found["effect_size"]["notes"][0]


def test_a_few_tiny_strata_are_left_out_and_the_large_ones_kept(rng):
    sites, groups = np.repeat(range(5), [100, 100, 2, 2, 2]), np.arange(206) % 2
    x = rng.normal(size=206) + groups + 10 * sites
    large = dg.effect_size(x[:200], groups[:200], strata=sites[:200])
    every = dg.effect_size(x, groups, strata=sites)
    assert (every.omega2, every.strata) == (pytest.approx(large.omega2), 2)
    assert "6 row(s) were left out" in every.notes[0]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["first", "last"])
def test_true_findings_do_not_hide_those_that_spreads_made(rng, order):
    groups, x = np.repeat([0, 1], [60, 12]), rng.normal(size=(72, 103))
    x[:, :3] += 3 * groups[:, None]
    x[:, 3:] *= np.where(groups, 4, 1)[:, None]
    with pytest.warns(
        dg.DiscoWarning, match=r"clearly in spread.*response=x\[.*b\].*beginning with b = \d+"
    ):
        dg.by_column(x[:, order], groups, index=2, seed=1)


def test_chance_findings_among_many_do_not_pass_for_unequal_spreads(rng):
    groups, counts = np.repeat([0, 1], [60, 12]), rng.poisson(0.5, (20, 100, 72))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for batch in counts:
            dg.disco_batch(batch, groups, index=2, permutations=199, seed=1)
    assert len(caught) <= 4
