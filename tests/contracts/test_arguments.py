"""Each shared argument is honoured, as brute force shows, or else refused."""

from dataclasses import replace
from functools import cache
from inspect import isfunction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests.contracts.answers import RANDOM, Case
from tests.contracts.functions import FUNCTIONS, SHARED, taking

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")  # of the small groups

ROWS = np.arange(12)
COUNTS = np.random.default_rng(5).poisson(2, (12, 4)) * np.random.default_rng(6).uniform(1, 2, 4)
PLAIN = Case(COUNTS + np.outer(ROWS // 6, [0.7, 0, 0, 0]), ROWS // 6)
STRATA = np.array([0, 0, 0, 1, 1, 1, 0, 0, 0, 1, 1, 1])
CHANGES = {
    "index 0.5": {"index": 0.5},
    "index 2": {"index": 2},
    **{name: {"metric": name} for name in ("cityblock", "braycurtis", "jaccard", "cosine")},
    "strata": {"strata": STRATA},
    "whole clusters": {"clusters": ROWS // 2},
    "pairs": {"clusters": ROWS % 6},
    "stop_after": {"stop_after": 3},
}
GIVEN = {"distance": True, "missing": "drop", "stop_after": 3, "index": 2, "metric": "cosine"}


@cache
def answer(function, case):
    return function.answer(case)


@cache
def changed(name):
    return replace(PLAIN, **CHANGES[name])


def assert_reports(function, result, case):
    found = function.report(result)
    for name, expected in answer(function, case).items():
        assert_allclose(np.squeeze(found[name]), expected, rtol=1e-7, atol=1e-12, err_msg=name)


def test_the_table_has_every_public_function():
    public = {name for name in dg.__all__ if isfunction(getattr(dg, name))} - {"options"}
    assert public | {"ordination"} == set(map(str, FUNCTIONS))


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
def test_with_no_argument(function):
    assert_reports(function, function(PLAIN.x, PLAIN.groups), PLAIN)


@pytest.mark.parametrize(
    ("function", "change"),
    [(f, name) for name, change in CHANGES.items() for f in taking(*change)],
    ids=str,
)
def test_it_is_honoured(function, change):
    keywords, case = CHANGES[change], changed(change)
    with_it, without = (
        np.hstack([*map(np.ravel, answer(function, c).values())]) for c in (case, PLAIN)
    )
    assert not np.allclose(with_it, without), "this case cannot tell"
    if case.stop_after:
        keywords = keywords | {"permutations": RANDOM}
    assert_reports(function, function(case.x, case.groups, **keywords), case)


@pytest.mark.parametrize(
    ("function", "name"),
    [(f, name) for f in FUNCTIONS for name in SHARED if name != "ids" and not f.takes(name)],
    ids=str,
)
def test_it_is_refused(function, name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        function(PLAIN.x, PLAIN.groups, **{name: GIVEN.get(name, STRATA)})


@pytest.mark.parametrize("form", [pdist, lambda *given: squareform(pdist(*given))])
@pytest.mark.parametrize("function", taking("distance"), ids=str)
def test_given_distances(function, form):
    keywords = {"index": 0.5} if function.takes("index") else {}
    result = function(form(PLAIN.x, "cityblock"), PLAIN.groups, distance=True, **keywords)
    assert_reports(function, result, replace(PLAIN, metric="cityblock", **keywords))


def with_a_row_at(values, place, row):
    return np.insert(np.asarray(values, float), place, row, axis=0)


@pytest.mark.parametrize("function", taking("missing"), ids=str)
def test_gaps_in_the_response(function):
    x, groups = with_a_row_at(PLAIN.x, 3, [1, np.nan, 1, 1]), np.insert(PLAIN.groups, 3, 0)
    with pytest.raises(ValueError, match=r"1 row\(s\), first in row 3.*missing='drop'"):
        function(x, groups)
    assert_reports(function, function(x, groups, missing="drop"), PLAIN)


@pytest.mark.parametrize("function", taking("missing", "ids"), ids=str)
def test_gaps_in_the_groups(function):
    x, groups = with_a_row_at(PLAIN.x, 3, 50), with_a_row_at(PLAIN.groups, 3, np.nan)
    result = function(x, groups, missing="drop")
    assert_reports(function, result, PLAIN)
    assert getattr(result, "dropped", 1) == 1


@pytest.mark.parametrize("container", [pd.DataFrame, np.array, lambda rows: list(rows.T)])
@pytest.mark.parametrize(("name", "change"), [("strata", "strata"), ("clusters", "whole clusters")])
@pytest.mark.parametrize("function", taking("missing", "strata"), ids=str)
def test_gaps_in_each_column_of_the_blocks(function, name, change, container):
    blocks = CHANGES[change][name]
    x, groups = with_a_row_at(PLAIN.x, [2, 9], 50), np.insert(PLAIN.groups, [2, 9], [0, 1])
    columns = with_a_row_at(np.c_[blocks // 2, blocks % 2], [2, 9], [[np.nan, 0], [0, np.nan]])
    result = function(x, groups, missing="drop", **{name: container(columns)})
    assert_reports(function, result, changed(change))
    assert result.dropped == 2


@pytest.mark.parametrize("function", taking("ids"), ids=str)
def test_rows_are_matched_by_id(function):
    ids, keywords = [f"s{k}" for k in ROWS], {}
    shuffled = np.random.default_rng(1).permutation(12)
    case = changed("strata") if function.takes("strata") else PLAIN
    if case.strata is not None:
        keywords["strata"] = pd.Series(STRATA, ids).iloc[np.roll(shuffled, 5)]
    x, groups = pd.DataFrame(case.x, ids), pd.Series(case.groups, ids).iloc[shuffled]
    assert_reports(function, function(x, groups, **keywords), case)
    with pytest.raises(ValueError, match=r"'s0'.* has no row"):
        function(x, groups.rename({"s0": "other"}))


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("index", 2.5),
        ("metric", "bray"),
        ("distance", "yes"),
        ("missing", "omit"),
        ("stop_after", 0),
        ("permutations", -1),
        ("seed", -1),
        ("backend", "numpi"),
        ("strata", ROWS[:7]),
        ("clusters", ROWS[:7]),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_bad_value_is_named(name, bad):
    for function in taking(name):
        with pytest.raises((TypeError, ValueError), match=name):
            function(PLAIN.x, PLAIN.groups, **{name: bad})


def test_max_t_is_refused_for_pairs_with_the_reason():
    with pytest.raises(ValueError, match=r"permuted on its own rows\. Use adjust='holm'"):
        dg.pairwise(PLAIN.x, PLAIN.groups, adjust="max-t")
