"""Terms beside strong effects: those are taken out, so that they hide nothing and make nothing."""

import warnings

import numpy as np
import pytest
from scipy import stats

import discogpu as dg
from tests.designs import two_way
from tests.levels import assert_level_or_a_warning, unwarned

SUBJECT, VISIT = np.divmod(np.arange(80), 4)
TRIAL = {"arm": (SUBJECT < 10).astype(str), "time": VISIT.astype(str), "subject": SUBJECT}


def test_an_exact_test_is_that_of_the_aligned_response(rng):
    data, a, b = two_way([6, 4, 5, 7, 4, 6])
    x = rng.normal(size=(32, 2)) + 8 * b[:, None] + 0.5 * a[:, None]
    less_means = x - np.array([x[b == k].mean(axis=0) for k in range(3)])[b]
    found, plain, by_hand = (
        dg.disco_model("~ B + A", data, response=y, align=align, seed=1)
        for y, align in ((x, "auto"), (x, False), (less_means, False))
    )
    term = found.terms["A"]
    assert term.pvalue == by_hand.terms["A"].pvalue != plain.terms["A"].pvalue
    assert term.pvalue == (1 + np.sum(term.null_distribution >= term.statistic)) / 1000
    assert (term.statistic, term.exact_level) == (plain.terms["A"].statistic, True)
    assert (term.aligned, plain.terms["A"].aligned) == (True, False)
    assert "exact, within B; aligned" in str(found)


def test_weak_effects_change_nothing(rng):
    data = two_way([8] * 6)[0] | {"x": rng.normal(size=48)}
    y = rng.normal(size=48)
    for formula in ("~ A * B", "~ x + A"):
        auto, never, always = (
            dg.disco_model(formula, data, response=y, align=a, seed=1)
            for a in ("auto", False, True)
        )
        assert auto.to_dict() == never.to_dict()
        assert all(term.aligned for term in always.terms.values())


def test_beside_a_strong_covariate(rng):
    a, x = np.arange(40) % 2, rng.normal(size=40)
    x -= np.array([x[a == k].mean() for k in (0, 1)])[a]

    def make(rng, **keywords):
        data = {"y": rng.normal(size=40) + 10 * x + 1.1 * a, "x": x, "A": a.astype(str)}
        return dg.disco_model("y ~ x + A", data, **keywords).terms["A"].pvalue

    ancova = stats.nct.sf(stats.t.isf(0.025, 37), 37, 1.1 * 10**0.5)
    assert np.mean(unwarned(make, 40, most_warned=0.05, permutations=99) <= 0.05) > 0.75 * ancova


def test_courses_of_subjects_that_differ_greatly():
    def make(rng, **keywords):
        y = rng.normal(size=80) + 10 * rng.normal(size=20)[SUBJECT] + VISIT * (SUBJECT < 10)
        found = dg.disco_model("~ arm * time", TRIAL, response=y, clusters="subject", **keywords)
        return found.terms["arm:time"].pvalue

    assert np.mean(unwarned(make, 15, most_warned=0, permutations=99) <= 0.05) > 0.8


def test_aligning_related_rows_makes_no_effect_of_time():
    """Less their subject's mean, the first and last visits vary more than those between."""
    subject, visit = np.divmod(np.arange(160), 8)
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(8), range(8))))

    def make(rng, **keywords):
        y = (root @ rng.normal(size=(20, 8, 200))).reshape(160, 200)
        data = {"time": visit.astype(str)}
        found = dg.disco_model("~ time", data, response=y, clusters=subject, **keywords)
        return found.terms["time"].pvalue

    assert_level_or_a_warning(make, 40, most_warned=0)


def test_a_small_latin_square_finds_no_more_than_its_means_show(rng):
    """The test on its residuals alone has a level of about 0.14."""
    row, column = np.divmod(np.arange(16), 4)
    data = {"B": row.astype(str), "G": column.astype(str), "A": ((row + column) % 4).astype(str)}

    for y in rng.normal(size=(12, 16, 3)) + 4 * (row + column)[:, None]:
        found, of_means = (
            dg.disco_model("~ B + G + A", data, response=y, index=index, seed=1).terms["A"].pvalue
            for index in (1, 2)
        )
        assert found >= of_means


def test_unequal_spreads_at_index_two():
    data, a, _ = two_way([18, 18, 6, 6], 2)

    def make(rng, **keywords):
        y = rng.normal(size=48) * 3**a
        return dg.disco_model("~ A + B", data, response=y, index=2, **keywords).terms["A"].pvalue

    assert_level_or_a_warning(make, 100, most_warned=0.85)


def test_the_older_schemes_refuse_to_align(rng):
    data, y = two_way([4] * 6)[0], rng.normal(size=24)
    with pytest.raises(ValueError, match="align=True cannot be used with scheme='raw'"):
        dg.disco_model("~ A * B", data, response=y, scheme="raw", align=True)


def test_strong_terms_do_not_hide_the_blocks_from_alignment(rng):
    rows = np.arange(80)
    a, b, block = rows % 2, rows // 2 % 2, rows // 4
    data = {"A": a.astype(str), "B": b.astype(str)}
    y = rng.normal(size=(80, 3)) + (20 * a + 20 * b + 0.6 * (a == b))[:, None]
    pvalues = [
        dg.disco_model("~ A * B", data, response=y + shift[:, None], strata=block, seed=1)
        .terms["A:B"]
        .pvalue
        for shift in (0 * block, block / 2, 100 * block)
    ]
    assert len(set(pvalues)) == 1
    assert pvalues[0] < 0.01


def test_aligning_related_rows_makes_no_interaction_beside_effects_that_add_up(rng):
    """Slopes make the first and last visits wider once each subject's mean is out."""
    slope = (VISIT - 1.5)[:, None]

    def pvalue():
        level, course = rng.normal(size=(2, 20, 10))[:, SUBJECT]
        z = (level + slope * course + 0.3 * rng.normal(size=(80, 10))) / np.sqrt(1.09 + slope**2)
        x = z * np.where(SUBJECT < 10, 1, 3)[:, None] + (3 * (SUBJECT < 10) + VISIT)[:, None]
        model = dg.disco_model(
            "~ arm * time", TRIAL, response=x, clusters="subject", permutations=99, seed=rng
        )
        return model.terms["arm:time"].pvalue

    with warnings.catch_warnings(action="ignore"):
        assert sum(pvalue() <= 0.05 for _ in range(50)) <= 6


def test_wild_rows_make_no_interaction_beside_strong_effects(rng):
    """With their distances scaled back like those of ordinary rows, the level is 0.17."""
    subject, visit = np.divmod(np.arange(120), 3)
    arm = subject >= 30
    data = {"arm": arm.astype(str), "time": visit.astype(str)}

    def make(rng, **keywords):
        z = rng.normal(size=(40, 20))[subject] + rng.normal(size=(120, 20)) / 20
        errors = stats.cauchy.ppf(stats.norm.cdf(z)) * np.where(arm, 6, 1)[:, None]
        x = errors + (60 * arm + 30 * visit)[:, None]
        found = dg.disco_model("~ arm * time", data, response=x, clusters=subject, **keywords)
        return found.terms["arm:time"].pvalue

    assert np.mean(unwarned(make, 100, most_warned=0.05, permutations=99) <= 0.05) <= 0.07


def test_a_term_does_not_hide_the_other_effects(rng):
    x, a = rng.normal(size=40), np.arange(40) % 2
    x -= np.array([x[a == k].mean() for k in (0, 1)])[a]
    data = {"y": rng.normal(size=40) + x + 30 * a, "x": x, "A": a.astype(str)}
    assert stats.linregress(x, data["y"]).pvalue > 0.5
    assert dg.disco_model("y ~ x + A", data, seed=1).terms["A"].aligned


def test_a_wild_row_does_not_hide_the_other_effects(rng):
    data, a, b = two_way([8] * 6)
    y = rng.normal(size=48) + 5 * (a + b)
    y[0] = 1e4
    assert stats.f_oneway(*(y[b == k] for k in range(3))).pvalue > 0.3
    assert dg.disco_model("~ A * B", data, response=y, seed=1).terms["A:B"].aligned


def test_wild_rows_alone_change_nothing(rng):
    data, y = two_way([8] * 6)[0], rng.standard_cauchy((48, 2))
    y[0] = 1e4
    auto, never = (
        dg.disco_model("~ A * B", data, response=y, align=a, seed=1) for a in ("auto", False)
    )
    assert auto.terms["A:B"].pvalue == never.terms["A:B"].pvalue


def test_a_fit_that_takes_much_makes_no_effect():
    """In this Latin square the test on the residuals alone has a level of over 0.1."""
    row, column = np.divmod(np.arange(36), 6)
    data = {"B": row.astype(str), "G": column.astype(str), "A": ((row + column) % 6).astype(str)}

    def make(rng, **keywords):
        x = rng.lognormal(size=(36, 20)) + 10 * (row + column)[:, None]
        return dg.disco_model("~ B + G + A", data, response=x, **keywords).terms["A"].pvalue

    assert np.mean(unwarned(make, 100, most_warned=0.05, permutations=99) <= 0.05) <= 0.07


def test_a_clear_effect_in_the_spreads_is_still_found_beside_such_a_fit(rng):
    data, a, b = two_way([9] * 4, 2)
    x = rng.normal(size=(36, 10)) * np.where(a == b, 1, 3)[:, None] + 10 * (a + b)[:, None]
    found, of_means = (
        dg.disco_model("~ A * B", data, response=x, index=index, seed=1).terms["A:B"]
        for index in (1, 2)
    )
    assert found.pvalue == 0.004 < 0.05 < of_means.pvalue
    assert found.pvalue == (1 + np.sum(found.null_distribution >= found.statistic)) / 1000
