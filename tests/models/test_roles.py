"""Each column gets the role that its writer meant, or a warning says which may not have."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import discogpu as dg
from tests.paths import CASES, REFERENCE, needs_reference
from tests.tables import KINDS, clean_table, in_cages

ROWS = np.arange(48)
HALVES = ROWS // 24


def said(formula, table, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        dg.disco_model(formula, table, permutations=0, **keywords)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def table(rng):
    return pd.DataFrame(rng.normal(size=(48, 3))).add_prefix("y").assign(g=[*"a" * 24, *"b" * 24])


DESIGNS = {
    "a dose of one group": (HALVES * np.resize([1.1, 3.3, 10, 20], 48), "nested in g"),
    "years": (2012 + 10 * HALVES + np.minimum(ROWS % 7, 2), "nested in g"),
    "unequal cages": (np.repeat(range(10), [3, 7, 4, 8, 2, 5, 9, 2, 3, 5]), "nested in g"),
    "interleaved sites": (2 * np.resize([3, 3, 3, 8, 20, 20, 31], 48) + HALVES, "nested in g"),
    "sites in each group": (ROWS % 4 + 1, "a grid of codes"),
    "months": (ROWS // 2 % 12 + 1, "a grid of codes"),
    "doses in each group": (np.array([0.5, 1, 2])[ROWS // 8 % 3], "a grid of codes"),
    "unplanned years": (2000 + np.minimum(ROWS % 11, 4), "looks like metadata"),
}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_column_of_the_design_is_named_with_the_formula_without_it(table, design, shuffled):
    values, cause = DESIGNS[design]
    table = (
        table.assign(**{"x 1": values}).sample(frac=1, random_state=1)
        if shuffled
        else table.assign(**{"x 1": values})
    )
    warning = said(". ~ g", table)
    assert f"Column 'x 1' {'is ' * (cause[0] != 'l')}{cause}" in warning
    formula = re.search("the formula '(.*?)'", warning)[1]
    assert (formula, said(formula, table)) == (". - `x 1` ~ g", "")


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("x", lambda rng: rng.permutation(48) + 1),
        ("Sample number", lambda rng: rng.permutation(400)[:48]),
        ("Plot", lambda rng: rng.permutation(400)[:48]),
        ("x", lambda rng: rng.integers(1950, 2024, 48)),
        ("x", lambda rng: rng.choice([20210501, 20210615, 20220503], 48)),
        ("dose_mg", lambda rng: rng.choice([0, 10, 100], 48)),
    ],
)
def test_ids_and_dates_are_named_in_any_order(table, rng, name, draw):
    assert f"Column {name!r} looks like" in said(". ~ g", table.assign(**{name: draw(rng)}))


def test_ranks_and_leaf_litter_are_measurements(table, rng):
    assert said(". ~ g", table.drop(columns="g").rank().assign(g=table.g)) == ""
    assert said(". ~ g", table.assign(litter=rng.gamma(4, 0.5, 48))) == ""


def test_one_formula_leaves_out_all_that_are_named(table):
    warning = said(". - y0 ~ g", table.assign(site=ROWS % 4, month=ROWS // 4 % 6))
    assert re.findall("the formula '(.*?)'", warning) == [". - y0 - site - month ~ g"] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_clean_tables_stay_quiet(kind):
    rng = np.random.default_rng(1)
    assert sum(bool(said(". ~ g", clean_table(rng, kind))) for _ in range(30)) <= 1


@needs_reference
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("iris", ". ~ species"),
        ("mite", ". ~ Shrub"),
        ("gravity", ". ~ C(series)"),
        ("warpbreaks", ". ~ wool * tension"),
        ("toothgrowth", ". ~ supp * C(dose)"),
        ("npk", ". ~ C(block) + N + P + K"),
    ],
)
def test_the_reference_data_stays_quiet(name, formula):
    assert said(formula, pd.read_csv(REFERENCE / f"{name}.csv", keep_default_na=False)) == ""


def test_species_that_do_not_overlap_stay_quiet():
    x, species = dg.datasets.iris()
    table = pd.DataFrame(x).add_prefix("y").assign(g=species)[:100]
    assert said(". ~ g", table) == said(". ~ g", table.sort_values("y3")) == ""
    assert said("y0 ~ g", table.assign(y3=np.rint(10 * table.y3))) == ""


@pytest.mark.parametrize(
    "cells",
    [
        ["12.5%", "3%", "40 %"],
        ["(0.5)", "1.2", "(3)"],
        ["<0.5", "<0.5", "<0.5", "0.7"],
        ["ND", "n.d.", "BDL", "0.7"],
        [f"{k}.5 mg/L" for k in range(10)],
        [f"{k},5" for k in range(8)],
        [f"{k}cm" for k in range(150, 160)],
        [f"{k}mmHg" for k in range(110, 120)],
        ["+", "r", "1", "2", "3"],
        [str(k) for k in np.random.default_rng(0).poisson(20, 48)],
        ["not measured"] * 7 + [f"{k}.5" for k in range(5)],
    ],
)
def test_numbers_that_could_not_be_read_are_named(table, cells):
    warning = said(". ~ g", table.assign(cover=np.resize(cells, 48), note="ok"))
    assert (
        f"could not be read, and are no part of the response: 'cover' (such as {cells[0]!r})."
        in warning
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["10 mg", "20 mg"],
        ["1", "2", "3"],
        ["18-25", "26-40"],
        ["1a", "2b"],
        [f"{k}th" for k in range(4, 12)],
    ],
)
def test_labels_with_digits_are_no_unreadable_numbers(table, cells):
    assert said(". ~ g", table.assign(kind=np.resize(cells, 48))) == ""


def test_planned_times_and_ear_tags_are_no_unreadable_numbers(table, rng):
    times, tags = [f"{6 * (k % 8)}hr" for k in ROWS], rng.integers(101, 120, 48).astype(str)
    assert said(". ~ g", table.assign(t=times, pig=tags, dose_max=rng.poisson(3, 48))) == ""


def test_columns_need_no_text_as_their_names(table, rng):
    table[3] = rng.poisson(20, 48).astype(str)
    assert "no part of the response: 3 (such as" in said(". ~ g", table)


@pytest.mark.parametrize(
    "column",
    [pd.Categorical(ROWS % 5), pd.to_datetime(ROWS, unit="D"), pd.array(ROWS % 5, "Int64")],
    ids=["categories", "dates", "integers"],
)
def test_a_mapping_may_hold_unused_pandas_arrays(table, column):
    assert said("y0 ~ g", table.to_dict("list") | {"other": column}) == ""


def test_categories_of_digits_are_no_unreadable_numbers(table, rng):
    assert said(". ~ g", table.assign(kind=pd.Categorical(rng.poisson(20, 48).astype(str)))) == ""


def test_the_notes_say_what_was_not_analysed(table):
    table = table.assign(sample=[f"s{k}" for k in ROWS], sex=np.resize(["f", "m"], 48))
    assert "Not analysed: sample (id), sex (metadata)." in dg.disco_model(". ~ g", table).notes


@pytest.mark.parametrize(
    "container",
    [pd.DataFrame, lambda t: pl.DataFrame(t.to_dict("list")), lambda t: t.to_dict("list")],
)
def test_forgotten_clusters_are_named(rng, container):
    table = container(in_cages(rng, 0.6))
    assert "give clusters='cage'" in said(". ~ g", table)
    assert said(". ~ g", table, clusters="cage") == said(". ~ g", container(in_cages(rng, 0))) == ""


def test_forgotten_clusters_in_other_forms(lib, rng):
    table = in_cages(rng, 0.7, cages=100, size=6).set_axis([f"s{k}" for k in range(600)])
    x = table[["y0", "y1", "y2"]]
    assert "'cage'" in said("~ g", table, response=lib(x.to_numpy()), metric="cityblock")
    assert "'cage'" in said("~ g", table.sample(frac=1, random_state=1), response=x)
    numbered = table.assign(cage=pd.factorize(table.cage)[0]).rename(columns={"cage": "u"})
    assert "'u'" in said("y0 ~ g", numbered)
    assert "'cage'" in said("y0 ~ g", table.assign(cage=table.cage.mask(np.arange(600) % 9 == 0)))


@pytest.mark.parametrize(("name", "step"), [("Patient number", 1), ("cow", 1), ("plot", 0.1)])
def test_numbered_units_with_uneven_visits(rng, name, step):
    table = in_cages(rng, 0.8, cages=40).sample(90, random_state=1)
    table[name] = step * rng.permutation(900)[pd.factorize(table.pop("cage"))[0]]
    assert f"give clusters={name!r}" in said("y0 + y1 + y2 ~ g", table)


def test_a_measurement_that_follows_the_response_is_no_unit(rng):
    warned = 0
    for _ in range(20):
        size = rng.normal(size=120) + np.repeat([0, 9], 60)
        table = pd.DataFrame({"y": size + rng.normal(0, 0.1, 120), "g": [*"a" * 60, *"b" * 60]})
        warned += "clusters" in said("y ~ g", table.assign(length=np.rint(50 + 4 * size)))
    assert warned <= 1


@pytest.mark.parametrize("cell", [lambda k: (k, 0), lambda k: 10**400 + k, lambda k: 1j * k])
def test_an_unused_column_stops_nothing(table, cell):
    odd = pd.Series([cell(int(k) // 4) for k in ROWS], dtype=object)
    assert said("y0 ~ g", table.assign(odd=odd)) == ""


def test_strong_effects_of_the_model_neither_hide_units_nor_make_them(rng):
    time = np.arange(48) % 4
    for correlation in (0, 0.6):
        table = in_cages(rng, correlation).assign(time=time, dose=np.arange(48) // 4 * 1.5)
        table["y0"] += 20 * time + 5 * table.dose + 10 * (table.g == "a")
        assert ("'cage'" in said("y0 ~ dose + g + C(time)", table)) == bool(correlation)


def test_units_above_the_clusters_are_named_only_if_their_clusters_are_alike(rng):
    for correlation in (0, 0.8):
        mice = in_cages(rng, correlation).assign(mouse=[f"m{k}" for k in ROWS])
        table = mice.loc[mice.index.repeat(3)].reset_index(drop=True)
        table[["y0", "y1", "y2"]] += rng.normal(0, 0.3, (144, 3))
        assert ("Clusters with the same 'cage'" in said(". ~ g", table, clusters="mouse")) == bool(
            correlation
        )


def test_what_is_no_column_is_passed_over(rng):
    data = in_cages(rng, 0).to_dict("list") | {"n": 48, "matrix": np.eye(48), "few": ["a", "a"]}
    assert said("y0 ~ g", data | {"title": "a trial", "lists": [[1]] * 48}) == ""


def test_a_table_pasted_twice(table):
    table = table.assign(sample=[f"s{k}" for k in ROWS])
    assert "48 row(s) repeat an earlier row" in said(". ~ g", pd.concat([table, table]))
    assert "1 row(s) repeat an earlier row" in said(". ~ g", pd.concat([table, table[7:8]]))
    assert "48 row(s) repeat" in said("y0 ~ g", pd.concat([table.assign(sample=ROWS)] * 2))


def test_measurements_that_were_pasted_twice_are_not_called_nested(table):
    assert "'y" not in said(". ~ g", pd.concat([table.assign(sample=ROWS)] * 2))


def test_numbers_of_households_are_no_covariate(rng, table):
    numbers = np.repeat(np.sort(rng.choice(90, 24, replace=False)), 2)
    assert "look like the ids of units" in said("y0 ~ u", table.assign(u=numbers))
    for planned in (10 * np.arange(12), np.arange(12) ** 2):
        assert said("y0 ~ u", table.assign(u=np.repeat(planned, 4))) == ""


def test_the_mice_need_their_clusters():
    mice, formula = pd.read_csv(CASES / "mice.csv"), ". ~ Treatment * C(Week)"
    keywords = {"missing": "drop", "metric": "seuclidean"}
    assert "clusters='Mouse ID'" in said(formula, mice, **keywords)
    assert said(formula, mice, clusters="Mouse ID", **keywords) == ""
