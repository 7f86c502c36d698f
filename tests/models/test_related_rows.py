"""Clusters whose rows are related or whose sizes go with the groups, and small or large designs."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import discogpu as dg
from discogpu.models import plan
from discogpu.models.rules import RULES
from tests import oracle
from tests.designs import last_term, latin
from tests.levels import assert_level_or_a_warning, unwarned
from tests.memory import peak_bytes
from tests.paths import CASES, ROOT

SUBJECT, DAY = np.divmod(np.arange(200), 10)
UNEVEN = np.repeat(np.arange(79), [4] * 9 + [1] * 70)
LOPSIDED = np.repeat(np.arange(20), [6] * 10 + [1] * 10)


def serial(rng):
    y = rng.normal(size=(20, 10, 10))
    for day in range(1, 10):
        y[:, day] += 0.5 * y[:, day - 1] - 0.134 * y[:, day]
    return y.reshape(200, 10)


def related(rng, units, p):
    return rng.normal(size=(len(units), p)) + rng.normal(size=(units.max() + 1, p))[units]


def test_the_manual_follows_the_rules():
    table = re.findall(
        r"^\| \d\. \*\*(.*?)\*\* \|.*\| (.*) \|$",
        (ROOT / "docs/designs.md").read_text("utf-8"),
        re.M,
    )
    assert table == [(rule.name, rule.assumes) for rule in RULES]


@pytest.mark.parametrize(
    ("groups", "clusters", "draw", "most_warned"),
    [
        (DAY, SUBJECT, serial, 0.2),
        (UNEVEN < 9, UNEVEN, lambda rng: related(rng, UNEVEN, 12), 1),  # the design itself tells
        (UNEVEN % 2, UNEVEN, lambda rng: related(rng, UNEVEN, 12), 0.1),
    ],
    ids=["serial correlation", "sizes go with groups", "sizes do not"],
)
def test_a_model_holds_its_level_and_one_way_tests_warn(groups, clusters, draw, most_warned):
    data = {"g": groups.astype(str)}
    model = last_term("~ g", lambda rng: (data, draw(rng)), clusters=clusters)
    assert_level_or_a_warning(model, most_warned=0.05)
    for test in (dg.disco, dg.energy_test):

        def one_way(rng, test=test, **common):
            return test(draw(rng), groups, clusters=clusters, **common).pvalue

        assert_level_or_a_warning(one_way, 40, most_warned=most_warned)


def test_the_call_that_the_warning_names(rng):
    x, groups, clusters = (
        related(rng, LOPSIDED, 50) + 0.8 * (LOPSIDED < 10)[:, None],
        LOPSIDED < 10,
        LOPSIDED,
    )
    for test in (dg.disco, dg.pairwise, dg.energy_test):
        with pytest.warns(dg.DiscoWarning, match="sizes go with their groups") as caught:
            test(x, groups, clusters=clusters)
    call = re.search(r"disco_model\(.*\)", str(caught[0].message))[0]
    (term,) = eval(f"dg.{call}").terms.values()
    assert (term.scheme, term.exact_level, term.pvalue < 0.02) == ("wild, by cluster", False, True)


@pytest.mark.parametrize(
    ("visits", "blocks", "exact"),
    [(2, "clusters", True), (4, "clusters", False), (4, "strata", True)],
)
def test_exact_is_said_only_where_the_design_says_so(rng, visits, blocks, exact):
    subject, day = np.divmod(np.arange(20 * visits), visits)
    result = dg.disco_model(
        "~ d", {"d": day.astype(str)}, response=rng.normal(size=len(day)), **{blocks: subject}
    )
    assert (result.terms["d"].exact_level, "exact" in result.terms["d"].scheme) == (exact, exact)


def test_rotation_is_anova_in_a_latin_square(lib, rng):
    data, y = latin(4, 1.5)(rng)
    term = dg.disco_model(
        "~ r + c + t", data, response=lib(y), index=2, permutations=9999, seed=1
    ).terms["t"]
    assert term.scheme == "rotation"
    assert_allclose(
        term.pvalue, stats.f.sf(term.statistic, 3, 6), atol=4 * (term.pvalue / 9999) ** 0.5
    )


def test_rotation_is_the_t_test_of_a_split_plots_differences(rng):
    plot, late = np.divmod(np.arange(24), 4)
    late, first = late >= 2, plot % 2 == 0
    y, order = related(rng, plot, 1)[:, 0] + late * (1 + first), rng.permutation(24)
    data = pd.DataFrame(
        {"y": y, "A": first, "B": late, "C": np.arange(24) % 2 > 0, "plot": plot}
    ).iloc[order]
    terms = dg.disco_model(
        "y ~ A * B + C", data, clusters="plot", index=2, permutations=9999, seed=1
    ).terms
    change = np.bincount(plot, y * (2 * late - 1))
    assert terms["A:B"].scheme == "rotation, by cluster"
    assert_allclose(
        terms["A:B"].pvalue, stats.ttest_ind(change[::2], change[1::2]).pvalue, atol=0.015
    )


@pytest.mark.parametrize("index", [1, 2])
def test_large_clusters_give_the_same_replicates(lib, rng, monkeypatch, index):
    units = np.repeat(np.arange(20), [1, 2, *[9, 10, 11] * 6])
    data, x = {"g": units % 2 == 0, "z": rng.normal(size=len(units))}, related(rng, units, 6)
    keywords = {"clusters": units, "index": index, "scheme": "wild", "permutations": 29, "seed": 3}
    expected = dg.disco_model(
        "~ z + g", data, response=x, decomposition="marginal", **keywords
    ).terms
    monkeypatch.setattr("discogpu.engine.procedures.wild.LARGE_BLOCKS", (0, 0))
    found = dg.disco_model(
        "~ z + g", data, response=lib(x), decomposition="marginal", **keywords
    ).terms
    for name, term in found.items():
        assert_allclose(term.null_distribution, expected[name].null_distribution, atol=1e-7)


def test_large_clusters_fit_a_small_budget(rng):
    units = np.arange(3000) // 250
    data, x = {"g": units % 2 == 0}, related(rng, units, 3)
    keywords = {"clusters": units, "scheme": "wild", "permutations": 9}
    assert peak_bytes(lambda: dg.disco_model("~ g", data, response=x, **keywords), 2**24) <= 2**24


@pytest.mark.filterwarnings("ignore:(arm is aliased|The design is not orth|subject is nested)")
@pytest.mark.parametrize("missed", [[], [3, 10, 11, 40]])
@pytest.mark.parametrize("decomposition", ["sequential", "marginal"])
@pytest.mark.parametrize(
    ("formula", "clusters"),
    [("subject + time", None), ("time + subject", None), ("arm * time + subject", "subject")],
)
def test_a_large_factor_is_absorbed_with_the_same_result(
    rng, monkeypatch, formula, clusters, decomposition, missed
):
    subject, time = np.divmod(np.delete(np.arange(330), missed), 3)
    data = {"subject": subject.astype(str), "time": time.astype(str), "arm": subject % 2 == 0}
    y = rng.normal(size=(len(time), 2)) + 0.2 * rng.normal(size=(110, 2))[subject]
    keywords = {"clusters": clusters, "decomposition": decomposition, "permutations": 49, "seed": 1}
    found = dg.disco_model(f"~ {formula}", data, response=y, **keywords)
    monkeypatch.setattr(plan, "absorbable", lambda *_: None)
    expected = dg.disco_model(f"~ {formula}", data, response=y, **keywords)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-8)
    assert found.orthogonal == expected.orthogonal


def test_a_thousand_pairs_fit_a_small_budget(rng):
    subject, time = np.divmod(np.arange(2000), 2)
    data = {"y": rng.normal(size=2000), "subject": subject.astype(str), "time": time > 0}
    assert (
        peak_bytes(lambda: dg.disco_model("y ~ subject + time", data, permutations=19), 2**24)
        <= 2**24
    )


def test_spreads_of_unequal_groups_of_clusters():
    units = np.arange(200) // 5

    def test(rng, **common):
        return dg.dispersion_test(
            related(rng, units, 200), units < 30, clusters=units, centre="mean", **common
        ).pvalue

    assert_level_or_a_warning(test, most_warned=0.1)


def test_subjects_in_the_formula_and_not_in_clusters(rng):
    data = {
        "subject": SUBJECT.astype(str),
        "day": DAY * 0.5,
        "arm": SUBJECT < 10,
        "y": rng.normal(size=200),
    }
    with pytest.warns(dg.DiscoWarning, match="clusters='subject'"):
        dg.disco_model("y ~ subject + day + arm:day", data, index=2)
    dg.disco_model("y ~ subject + day + arm:day", data, index=2, clusters="subject")
    dg.disco_model(
        "y ~ time + arm:time", data | {"time": DAY.astype(str)}, clusters="subject", seed=1
    )


def test_an_independent_covariate_rarely_warns():
    def test(rng, **common):
        data = {"g": np.arange(60) % 2 == 0, "x": rng.normal(size=60)}
        dg.disco_model("~ g + x", data, response=3 * data["x"] + rng.normal(size=60), **common)
        return 0

    unwarned(test, 60, most_warned=0.07)


def test_ids_as_a_covariate():
    data = pd.read_csv(CASES / "households.csv")
    with pytest.warns(dg.DiscoWarning, match="clusters='household'"):
        dg.disco_model(". ~ household + visit + arm", data, seed=1)
    assert dg.disco_model(". ~ visit + arm", data, clusters="household", seed=1).df_within > 0


@pytest.mark.parametrize("test", [dg.disco, dg.pairwise])
def test_unequal_spreads_at_index_two(rng, test):
    groups, x = np.arange(60) < 12, rng.normal(size=(60, 5))
    test(x, groups, index=2, seed=1)
    with pytest.warns(dg.DiscoWarning, match="scheme='wild'"):
        test(x * (1 + 2 * groups[:, None]), groups, index=2, seed=1)


def test_moments_on_rare_events():
    x = np.isin(np.arange(1000), [0, 1, 2, 3, *range(200, 1000, 90)]) * 1
    with pytest.warns(dg.DiscoWarning, match="method='permutation'"):
        dg.disco(x, np.arange(1000) < 80, method="moments")


@pytest.mark.parametrize("effect", ["(1|subject)", "(day | subject)", "Error(subject/day)"])
def test_the_advice_on_random_effects_works(rng, effect):
    data = {"subject": SUBJECT, "day": DAY.astype(str), "y": rng.normal(size=200)}
    with pytest.raises(ValueError, match="random effect") as caught:
        dg.disco_model(f"y ~ day + {effect}", data)
    formula, clusters = re.search("write '(.*)' with clusters='(.*)'", str(caught.value)).groups()
    assert (formula, clusters) == ("y ~ day", "subject")


def test_strata_from_several_columns(rng):
    data = pd.DataFrame({"a": DAY % 2, "b": SUBJECT % 3, "g": DAY < 5, "y": rng.normal(size=200)})
    listed, joined = (dg.disco_model("y ~ g", data, strata=s, seed=1) for s in (["a", "b"], "a:b"))
    with pytest.raises(ValueError, match=r"strata=data\[\['a', 'b'\]\]"):
        dg.disco(data.y, data.g, strata=["a", "b"])
    framed = dg.disco(data.y, data.g, strata=data[["a", "b"]], seed=1)
    assert listed.terms["g"].pvalue == joined.terms["g"].pvalue == framed.pvalue


@pytest.mark.parametrize(
    ("clusters", "keywords"),
    [
        (np.arange(49) // 10, {}),
        (np.delete(np.arange(15) // 3, 4), {}),
        (np.arange(32) // 4, {"scheme": "wild"}),
    ],
    ids=["a short last cluster", "a missed visit", "wild with eight subjects"],
)
def test_few_subjects_get_a_result_and_its_warning(clusters, keywords):
    rows = np.arange(len(clusters))
    y, groups = rows % 2 * 2 + np.sin(rows), rows % 2 > 0
    with pytest.warns(dg.DiscoWarning) as caught:
        model = dg.disco_model(
            "~ g", {"g": groups}, response=y, clusters=clusters, seed=1, **keywords
        )
    assert "name the clusters in strata= instead" in str(caught[0].message)
    assert model.terms["g"].statistic == pytest.approx(oracle.f_ratio(oracle.distances(y), groups))
    if not keywords:
        with pytest.warns(dg.DiscoWarning, match="Rows were moved within clusters"):
            plain = dg.disco(y, groups, clusters=clusters, seed=1)
        assert plain.pvalue == dg.disco(y, groups, strata=clusters, seed=1).pvalue < 0.05


def test_heavy_tails_in_a_few_large_clusters():
    """Nine clusters seldom hold a wild value, and so look narrow: the level is 0.09."""
    clusters = np.repeat(np.arange(49), [5] * 9 + [2] * 40)
    data = {"g": (clusters < 9).astype(str)}

    def draw(rng):
        return data, rng.standard_cauchy((49, 50))[clusters] + rng.normal(size=(125, 50)) / 10

    found = unwarned(last_term("~ g", draw, clusters=clusters), 150, most_warned=0.2)
    assert np.mean(found <= 0.05) <= 0.05
