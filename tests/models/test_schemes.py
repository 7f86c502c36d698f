"""The test that each term gets: exact ones against enumeration, wild ones against dense algebra."""

import json
import warnings
from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.sums import Sums
from discogpu.engine.distances.residuals import stretch
from discogpu.engine.resampling.permutations import Signs
from tests import oracle
from tests.designs import dummies, two_way
from tests.paths import DATA


def share_reaching(values, observed):
    return np.mean(np.asarray(values) >= observed * (1 - 1e-9))


@pytest.mark.filterwarnings("ignore:The (design is not orthogonal|test of A.B)")
@pytest.mark.parametrize("decomposition", ["sequential", "marginal", "paper"])
def test_a_main_effect_against_plain_enumeration(lib, rng, decomposition):
    data, a, b = two_way([4, 2, 2, 3], 2)
    x = rng.normal(size=(11, 2)) + 3 * b[:, None] + a[:, None]
    gamma = oracle.gower(oracle.distances(x))

    def f(a):
        own = oracle.hat(dummies(a, b)) - oracle.hat(dummies(b))
        return np.sum(own * gamma) / oracle.within(oracle.distances(x), 2 * a + b)

    first, second = (combinations(np.flatnonzero(b == k), sum(a[b == k])) for k in (0, 1))
    every = [f(1 * np.isin(np.arange(11), p + q)) for p, q in product(first, second)]
    result = dg.disco_model(
        "~ A * B", data, response=lib(x), decomposition=decomposition, align=False
    )
    term = result.terms["A"]
    assert (term.scheme, term.exact_level, term.permutations) == ("exact, within B", True, 150)
    assert term.pvalue == share_reaching(every, f(a))
    assert term.pvalue == np.mean(term.null_distribution >= term.statistic)


def dense_wild(x, index, term, rest, units, seed, count):
    """Each replicate's excess over the observed dispersion, with N × N matrices throughout."""
    q, gamma = np.eye(len(x)) - rest, oracle.gower(oracle.distances(x, index))
    same = units[:, None] == units
    i, j = np.nonzero(same)
    own, reduced = np.zeros_like(q), q @ gamma @ q
    own[i, j] = np.linalg.lstsq(q[np.ix_(i, i)] * q[np.ix_(j, j)], reduced[i, j], rcond=1e-9)[0]
    hollow = reduced - q @ own @ q
    values, vectors = np.linalg.eigh(q * same)
    root = (vectors * (values > 1e-9) / np.sqrt(np.maximum(values, 1e-9))) @ vectors.T
    leverage = np.bincount(units, np.diag(term))
    widening = 1 + 2 * (leverage @ leverage) / leverage.sum() ** 2
    draw = Signs(seed, count, units).prepare(NumPyBackend(), np.arange(count))
    s = 1 - 2 * draw(slice(0, count))
    return widening * np.vecdot(s @ (hollow * (root @ term @ root)), s) - np.sum(term * hollow)


def assert_wild(result, name, excess):
    term = result.terms[name]
    found = (term.null_distribution - term.statistic) * term.df * result.within / result.df_within
    assert_allclose(found, excess, atol=1e-8 * np.abs(excess).max())
    assert term.pvalue == (1 + np.sum(excess >= 0)) / (len(excess) + 1)


@pytest.fixture
def _first_test_alone(monkeypatch):
    monkeypatch.setattr("discogpu.models.plan.second_test", lambda *_: None)
    monkeypatch.setattr("discogpu.models.plan.nuisance_of", lambda *_: None)


@pytest.mark.usefixtures("_first_test_alone")
@pytest.mark.parametrize(
    ("algorithm", "index", "memory", "distance"),
    [(Products, 0.7, None, False), (Products, 1, "400 KiB", True), (Sums, 2, "400 KiB", False)],
)
def test_wild_replicates(lib, rng, force_algorithm, algorithm, index, memory, distance):
    force_algorithm(algorithm)
    data, a, b = two_way([12, 9, 5, 14, 12, 8])
    x = rng.normal(size=(60, 6)) * (1 + a[:, None]) + b[:, None]
    keywords = {"index": index, "distance": distance, "decomposition": "marginal", "seed": 3}
    with dg.options(memory=memory):
        response = lib(pdist(x) if distance else x)
        result = dg.disco_model("~ A * B", data, response=response, permutations=24, **keywords)
    rest = oracle.hat(dummies(a, b))
    term = oracle.hat(dummies(3 * a + b)) - rest
    assert (result.terms["A:B"].scheme, result.terms["A:B"].exact_level) == ("wild", False)
    assert_wild(result, "A:B", dense_wild(x, index, term, rest + 1 / 60, np.arange(60), 3, 24))


@pytest.mark.usefixtures("_first_test_alone")
@pytest.mark.parametrize(("algorithm", "index"), [(Products, 1), (Sums, 2)])
@pytest.mark.parametrize("formula", ["~ arm * time", "~ arm * time + subject"])
def test_wild_replicates_by_cluster_with_missed_visits(
    lib, rng, force_algorithm, algorithm, index, formula
):
    force_algorithm(algorithm)
    subject, time = np.divmod(np.delete(np.arange(64), [3, 10, 11, 40]), 4)
    arm, x = subject % 2, rng.normal(size=(60, 6)) + rng.normal(size=(16, 6))[subject]
    data = {"arm": arm == 1, "time": time.astype(str), "subject": subject.astype(str)}
    keywords = {"clusters": "subject", "index": index, "decomposition": "marginal", "seed": 3}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "arm is aliased")
        result = dg.disco_model(formula, data, response=lib(x), permutations=24, **keywords)
    rest = oracle.hat(dummies(subject, time))
    term = oracle.hat(dummies(subject, 4 * arm + time)) - rest
    assert result.terms["arm:time"].scheme == "wild, by cluster"
    assert_wild(result, "arm:time", dense_wild(x, index, term, rest + 1 / 60, subject, 3, 24))


def test_the_stream_of_signs_is_frozen_and_fair(lib):
    def throws(count, n):
        with lib.backend.active():
            draw = Signs(1, count, np.arange(n)).prepare(lib.backend, np.arange(count))
            return lib.host(draw(slice(0, count)))

    assert ["".join(map(str, row)) for row in throws(2, 24)] == [
        "010110011011001001000110",
        "000010000010010011101101",
    ]
    s = 1.0 - 2 * throws(4000, 200)
    assert np.abs(s.mean(axis=0)).max() < 4.5 / 4000**0.5
    assert np.abs(s.T @ s / 4000 - np.eye(200)).max() < 5.5 / 4000**0.5


def test_index_two_against_aov_with_error_strata():
    data = pd.read_csv(DATA / "r_designs.csv")
    keywords = {"clusters": "subject", "index": 2, "permutations": 19_999, "seed": 1}
    result = dg.disco_model("y ~ arm * time", data, **keywords)
    # aov takes a subject's visits as exchangeable, which here is what strata say.
    within = keywords | {"clusters": None, "strata": "subject"}
    with pytest.warns(dg.DiscoWarning, match="^arm is constant"):
        result.terms["time"] = dg.disco_model("y ~ arm * time", data, **within).terms["time"]
    for name, theirs in json.loads((DATA / "r_designs.json").read_text()).items():
        assert_allclose(result.terms[name].dispersion, theirs["sum"], rtol=1e-9)
        # aov assumes normal errors, and the wild test does not pool the arms' variances.
        assert_allclose(result.terms[name].pvalue, theirs["p"], rtol=0.6 if ":" in name else 0.2)


@pytest.mark.parametrize("scheme", ["auto", "freedman-lane"])
def test_tanks_are_the_units_for_diet(rng, scheme):
    tank = np.arange(60) // 5
    y = rng.normal(size=(60, 2)) + 2 * rng.normal(size=(12, 2))[tank]
    data, d = {"diet": tank < 6, "tank": tank.astype(str)}, oracle.distances(y)
    result = dg.disco_model(
        "~ diet / tank", data, response=y, clusters="tank", scheme=scheme, seed=1
    )
    every = [oracle.between(d, np.isin(tank, six)) for six in combinations(range(12), 6)]
    assert result.terms["diet"].pvalue == share_reaching(every, every[0])
    assert [t.scheme for t in result.terms.values()] == [
        "exact, whole clusters",
        "exact, within diet",
    ]
    assert result.terms["diet:tank"].pvalue == 0.001


SUBJECT = np.repeat(np.arange(6), [2, 4, 3, 2, 4, 3])
ARM = np.array([0, 0, 1, 1, 2, 2])
ASSIGNMENTS = [np.array(arms)[SUBJECT] for arms in sorted(set(permutations(ARM)))]


@pytest.mark.filterwarnings("ignore:The clusters allow only")
@pytest.mark.parametrize("index", [1, 2])
def test_clusters_of_unequal_size_in_each_function(lib, rng, index):
    x = rng.normal(size=(18, 2)) + rng.normal(size=(6, 2))[SUBJECT]
    d, groups, common = oracle.distances(x, index), ARM[SUBJECT], {"clusters": SUBJECT}
    f = [oracle.f_ratio(d, labels) for labels in ASSIGNMENTS]
    found = dg.disco(lib(x), groups, index=index, **common)
    assert_allclose(np.sort(found.null_distribution), np.sort(f), rtol=1e-9)
    assert found.pvalue == share_reaching(f, f[0])
    assert dg.disco_batch(lib([x] * 40), groups, index=index, **common).pvalue[7] == found.pvalue

    def energy(labels):
        return sum(oracle.d_alpha(d, a, b) for a, b in combinations(oracle.samples(labels), 2))

    e = [energy(labels) for labels in ASSIGNMENTS]
    found = dg.energy_test(lib(x), groups, index=index, **common)
    assert_allclose(np.sort(found.null_distribution), np.sort(e), rtol=1e-9)

    pillai = [dg.manova(x, labels).statistic for labels in ASSIGNMENTS]
    found = dg.manova(lib(x), groups, permutations=999, **common)
    assert_allclose(np.sort(found.null_distribution), np.sort(pillai), rtol=1e-9)

    two = [np.isin(SUBJECT[:11], pair) for pair in combinations(range(4), 2)]
    f = [oracle.f_ratio(d[:11, :11], labels) for labels in two]
    pairs = dg.pairwise(lib(x), groups, index=index, adjust=None, **common)
    assert pairs.comparisons[0, 1].pvalue == share_reaching(f, f[0])


@pytest.mark.filterwarnings("ignore:The test of time rests")
@pytest.mark.parametrize("scheme", ["auto", "raw", "freedman-lane"])
def test_arms_with_missed_visits_against_enumeration(lib, rng, scheme):
    time = np.concatenate([np.arange(n) for n in np.bincount(SUBJECT)])
    x = rng.normal(size=(18, 2)) + time[:, None]
    data = {"time": time.astype(str), "arm": ARM[SUBJECT].astype(str)}
    keywords = {"clusters": SUBJECT, "decomposition": "marginal", "scheme": scheme, "align": False}
    term = dg.disco_model("~ time + arm", data, response=lib(x), **keywords).terms["arm"]
    gamma, rest = oracle.gower(oracle.distances(x)), oracle.hat(dummies(time))
    every = [np.sum((oracle.hat(dummies(time, arm)) - rest) * gamma) for arm in ASSIGNMENTS]
    assert term.pvalue == share_reaching(every, every[0])


def test_many_strata_are_flipped_whole_and_few_are_fitted(rng):
    rows, x = np.arange(120), rng.normal(size=(120, 2))
    data = {"A": rows % 2 == 0, "B": rows % 4 < 2}
    for size, scheme in [(4, "wild, by stratum"), (40, "wild")]:
        plain, shifted = (
            dg.disco_model("~ A * B", data, response=y, strata=rows // size, index=2, seed=1)
            for y in (x, x + 30 * np.sin(rows // size)[:, None])
        )
        assert plain.terms["A:B"].scheme == scheme
        assert plain.to_frame().pvalue[:3].tolist() == shifted.to_frame().pvalue[:3].tolist()


def test_raw_keeps_its_released_pvalues():
    data = pd.read_csv(DATA / "r_designs.csv")
    result = dg.disco_model("y ~ arm * time", data, clusters="subject", scheme="raw", seed=1)
    assert [term.pvalue for term in result.terms.values()] == [0.393, 0.072, 0.057]


def simulated(draw, formula, data, name, **keywords):
    rng = np.random.default_rng(10)
    return [
        dg.disco_model(formula, data, response=draw(rng), permutations=39, seed=seed, **keywords)
        .terms[name]
        .pvalue
        for seed in range(250)
    ]


@pytest.mark.parametrize("p", [3, 200])
def test_the_level_of_an_interaction_when_small_cells_are_wide(p):
    data, a, _ = two_way([12, 12, 12, 4, 4, 4])
    spread = (1 + 2 * a)[:, None]
    oracle.assert_level(
        simulated(lambda r: r.normal(size=(48, p)) * spread, "~ A * B", data, "A:B"), 0.1
    )


def test_the_level_of_a_wild_test_of_means():
    wide = np.arange(50) < 10
    draw, keywords = lambda r: r.normal(size=50) * (1 + 2 * wide), {"index": 2, "scheme": "wild"}
    oracle.assert_level(simulated(draw, "~ wide", {"wide": wide}, "wide", **keywords), 0.1)


@pytest.mark.parametrize("scheme", ["auto", "freedman-lane"])
def test_the_level_with_subjects_in_the_formula(scheme):
    subject, time = np.divmod(np.arange(48), 4)
    data = {"arm": subject < 6, "subject": subject.astype(str), "time": time.astype(str)}

    def draw(rng):
        return rng.normal(size=48) + 2 * rng.normal(size=12)[subject] + time

    keywords = {"clusters": "subject", "scheme": scheme}
    oracle.assert_level(simulated(draw, "~ arm + subject + time", data, "arm", **keywords), 0.1)


def test_a_real_effect_is_found_beside_a_strong_one():
    data, a, b = two_way([8] * 6)
    shift = (0.6 * a + 3 * b)[:, None]
    auto, raw = (
        simulated(lambda r: r.normal(size=(48, 3)) + shift, "~ A * B", data, "A", scheme=scheme)
        for scheme in ("auto", "raw")
    )
    assert np.mean(np.array(auto) <= 0.05) > np.mean(np.array(raw) <= 0.05) + 0.3


def test_a_distance_that_the_fit_shrank_is_restored_at_most_fourfold():
    shrunk_to = np.array([1, 1 / 2, 1 / 4, 1 / 5, 0])
    _, factor = stretch(np, shrunk_to, 0.0, np.ones(5), shrunk_to**2)
    assert_allclose(np.sqrt(factor), [1, 2, 4, 4, 4])


@pytest.mark.parametrize(
    ("formula", "keywords", "expected"),
    [
        (
            "~ arm / subject",
            {"clusters": "subject", "strata": "site"},
            "exact, within strata × arm",
        ),
        ("~ a * b", {"strata": "subject"}, "wild, by stratum"),
    ],
    ids=["75% of the information", "twelve strata"],
)
def test_a_design_on_a_limit_gets_one_test_in_any_order(formula, keywords, expected, rng):
    subject, visit = np.divmod(np.arange(48), 4)
    design = {"subject": subject, "arm": subject // 6, "site": subject % 3}
    table = pd.DataFrame(design | {"a": visit % 2, "b": visit // 2}).astype(str)
    y, schemes = rng.normal(size=48), set()
    for _ in range(20):
        shuffled = table.iloc[rng.permutation(48)].reset_index(drop=True)
        with warnings.catch_warnings(action="ignore", category=dg.ValidityWarning):
            result = dg.disco_model(
                formula, shuffled, response=y, permutations=9, align=False, seed=1, **keywords
            )
        schemes.add(list(result.terms.values())[-1].scheme)
    assert schemes == {expected}
