"""The shared input layer: containers, labels, missing values and mistakes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform

import discogpu as dg

X = np.random.default_rng(0).normal(size=(24, 2))
CODES = np.arange(24) % 3
NAMES = np.array(["a", "b", "c"])[CODES]
CLEAN = dg.disco(X, CODES, seed=1)
D = squareform(pdist(X))


def assert_same(result, expected=CLEAN):
    assert_allclose(result.statistic, expected.statistic, rtol=1e-9)
    assert (result.pvalue, result.df_between) == (expected.pvalue, expected.df_between)


@pytest.mark.parametrize(
    "x",
    [
        X.tolist(),
        pd.DataFrame(X),
        pd.DataFrame(X).astype("Float64"),
        pl.DataFrame(X),
        X.astype(object),
    ],
)
def test_containers(x):
    assert_same(dg.disco(x, CODES, seed=1))


@pytest.mark.parametrize(
    "labels",
    [
        NAMES,
        NAMES.tolist(),
        2.5 - CODES,
        CODES[:, None],
        [(1, "1", 1.5)[k] for k in CODES],
        [("a", k) for k in CODES],
        np.datetime64("2010-01-01") + CODES,
        pd.Categorical(NAMES, categories=["z", "c", "b", "a"]),
        pd.Series(NAMES),
        pd.Series(CODES, dtype="Int64"),
        pl.Series(NAMES).cast(pl.Categorical),
    ],
)
def test_labels(labels):
    assert_same(dg.disco(X, labels, seed=1))


def test_labels_on_a_device(lib):
    assert_same(dg.disco(X, lib(CODES), seed=1))


def spoiled(values, gap, dtype=object):
    values = np.array(values, dtype=dtype)
    values[5], values[9] = gap, gap
    return values


GAPS = np.isin(np.arange(24), [5, 9])


@pytest.mark.parametrize(
    ("x", "labels"),
    [
        (spoiled(X, np.nan, float), CODES),
        (spoiled(X, -np.inf, float), CODES),
        (spoiled(X, None).tolist(), CODES),
        (pd.DataFrame(spoiled(X, pd.NA)).astype("Float64"), CODES),
        (np.ma.array(X, mask=np.c_[GAPS, GAPS & False]), CODES),
        (pl.DataFrame(spoiled(X, np.nan, float)).fill_nan(None), CODES),
        (X, spoiled(NAMES, None)),
        (X, spoiled(NAMES, np.nan).tolist()),
        (X, spoiled(CODES, np.inf, float)),
        (X, pd.Series(spoiled(NAMES, pd.NA), dtype="string")),
        (X, pd.Categorical(spoiled(NAMES, None))),
        (X, pl.Series(spoiled(NAMES, None).tolist())),
        (X, np.ma.array(NAMES, mask=GAPS)),
    ],
)
def test_missing_values(x, labels):
    with pytest.raises(ValueError, match=r"2 row\(s\), first in row 5.*missing='drop'"):
        dg.disco(x, labels)
    result = dg.disco(x, labels, missing="drop", seed=1)
    assert_same(result, dg.disco(X[~GAPS], CODES[~GAPS], seed=1))
    assert result.dropped == 2
    assert "2 row(s) with missing values were dropped" in str(result)


def test_missing_values_on_a_device(lib):
    x = lib(spoiled(X, np.nan, float))
    with pytest.raises(ValueError, match="first in row 5"):
        dg.disco(x, CODES)
    assert_same(
        dg.disco(x, CODES, missing="drop", seed=1), dg.disco(X[~GAPS], CODES[~GAPS], seed=1)
    )
    assert_array_equal(np.isnan(lib.host(dg.residuals(x, CODES, missing="drop"))[:, 0]), GAPS)


def test_pandas_indexes_are_aligned():
    keys = [f"row {i}" for i in range(24)]
    x, labels = pd.DataFrame(X, index=keys), pd.Series(NAMES, index=keys).sample(24, random_state=1)
    assert_same(dg.disco(x, labels, seed=1))
    assert_same(dg.disco(pd.DataFrame(D, keys, keys).iloc[:, ::-1], labels, distance=True, seed=1))
    assert_same(
        dg.disco(dg.residuals(x, labels), labels, seed=1),
        dg.disco(dg.residuals(X, CODES), CODES, seed=1),
    )
    for other in (labels.reset_index(drop=True), labels.rename({"row 1": "row 2"})):
        with pytest.raises(ValueError, match="indexes of x and groups"):
            dg.disco(x, other)


@pytest.mark.parametrize(
    ("x", "labels", "message"),
    [
        (X, [7] * 24, "only one group"),
        (X, range(24), "only one row"),
        ([], [], "no rows"),
        (X[:, :0], CODES, "no columns"),
        (X, CODES[1:], "x has 24 rows and groups has 23"),
        (X * 1j, CODES, "complex"),
        (X.astype(str), CODES, "text"),
        (pd.DataFrame({"y": X[:, 0], "who": NAMES}), CODES, "column 'who' of x .* text"),
        ([[1, 2], [3]], [0, 1], "rows of one length"),
        (X[None], CODES, "disco_batch"),
        (X, "species", "sequence with one label"),
        (X, np.c_[CODES, CODES], "disco_model"),
        (X, [[k] for k in CODES], "hashable"),
    ],
)
def test_bad_data(x, labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.disco(x, labels)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("index", value) for value in (0, 2.5, np.nan, "1", True)),
        *(("permutations", value) for value in (-1, 9.5, None, np.inf)),
        *(("seed", value) for value in (-1, 1.5, "1")),
        ("missing", "omit"),
        ("missing", None),
        ("method", "exact"),
        ("bins", 1),
        ("distance", "yes"),
        ("backend", "cuda"),
    ],
)
def test_bad_arguments(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} "):
        dg.disco(X, CODES, **{name: value})


def test_absurd_permutations_are_refused():
    with pytest.raises(ValueError, match=r"permutations.*limit of [\d,]+"):
        dg.disco(X, CODES, permutations=10**12)


def test_distances_taken_for_points(lib):
    with pytest.warns(dg.DiscoWarning, match="distance=True"):
        dg.disco(lib(D), CODES, permutations=0)


def changed(value, i=2, j=7):
    d = D.copy()
    d[i, j] = value
    return d


def test_slight_asymmetry_is_accepted(lib):
    assert_same(dg.disco(lib(changed(D[2, 7] + 1e-10)), CODES, distance=True, seed=1))


@pytest.mark.parametrize(
    ("d", "message"),
    [
        (changed(np.nan, 7, 2), r"NaN or infinite for 1 pair\(s\), first in row 2"),
        (changed(np.inf), "NaN or infinite"),
        (-D, "negative"),
        (changed(9), "asymmetric"),
        (changed(1, 3, 3), "diagonal"),
        (D[:, 1:], "square"),
        (pdist(X)[1:], "condensed"),
    ],
)
def test_bad_distances(lib, d, message):
    with pytest.raises(ValueError, match=message):
        dg.disco(lib(d), CODES, distance=True)


def test_distances_that_are_not_of_negative_type():
    d = np.where(CODES[:, None] == CODES, 9.0, 1.0) - 9 * np.eye(24)
    with (
        pytest.warns(dg.DiscoWarning, match="negative type"),
        pytest.warns(dg.DiscoWarning, match="looks like similarities"),
    ):
        assert dg.disco(d, CODES, distance=True).between < 0
