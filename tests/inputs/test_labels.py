"""Labels in forms that could pass for other groups, and calls in other packages' manner."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.spatial.distance import pdist, squareform

import discogpu as dg

ROWS = np.arange(48)
X, GROUPS, UNITS = np.random.default_rng(1).normal(size=(48, 3)), ROWS // 24, ROWS // 4


def pvalue(x=X, groups=GROUPS, **keywords):
    return dg.disco(x, groups, permutations=199, seed=1, **keywords).pvalue


def test_a_list_of_a_librarys_scalars_is_read_by_value(lib):
    def scalars(values):
        return [lib(values)[k] for k in range(len(values))]

    expected, units = pvalue(clusters=UNITS), scalars(UNITS)
    assert expected != pvalue()
    assert pvalue(groups=scalars(GROUPS), clusters=units) == expected
    assert pvalue(clusters=list(zip(units, GROUPS, strict=True))) == expected
    assert pvalue([lib(row) for row in X], clusters=UNITS) == expected
    data = {"g": GROUPS > 0, "unit": units}
    model = dg.disco_model("~ g", data, response=X, clusters="unit", permutations=199, seed=1)
    assert model.terms["g"].pvalue == expected


def test_an_array_is_no_label():
    with pytest.raises(TypeError, match=r"one is an array of shape \(3,\)"):
        pvalue(clusters=list(X))


@pytest.mark.parametrize(
    "labels",
    [
        pa.array(GROUPS, mask=ROWS % 9 == 0),
        pa.chunked_array([pa.array(GROUPS.astype(str), mask=ROWS % 9 == 0)]),
        [("a", float(k)) for k in np.where(ROWS % 9, GROUPS, np.nan)],
        pd.MultiIndex.from_arrays([0 * ROWS, np.where(ROWS % 9, GROUPS, np.nan)]),
        list(np.ma.array(GROUPS, mask=ROWS % 9 == 0)),
    ],
    ids=["arrow", "chunked", "NaN in a tuple", "MultiIndex", "masked scalars"],
)
def test_missing_labels_make_no_group(labels):
    with pytest.raises(ValueError, match=r"groups has missing .* in 6 row"):
        pvalue(groups=labels)
    assert pvalue(groups=labels, missing="drop") == pvalue(X[ROWS % 9 > 0], GROUPS[ROWS % 9 > 0])


def test_none_in_a_tuple_is_part_of_its_label():
    with pytest.warns(dg.DiscoWarning, match=r"\('placebo', None\) holds None"):
        assert pvalue(groups=[("drug", 5) if k else ("placebo", None) for k in GROUPS]) == pvalue()


def test_the_advice_for_several_columns_keeps_their_gaps():
    columns = [pl.Series(GROUPS), pl.Series([None] * 4 + ["p", "q"] * 22)]
    found = pvalue(groups=pd.MultiIndex.from_arrays(columns), missing="drop")
    assert found == pvalue(X[4:], (2 * GROUPS + ROWS % 2)[4:])


def test_tables_of_arrow_and_records():
    a, b = ROWS % 2, ROWS % 3
    assert pvalue(strata=pa.table({"a": a, "b": b})) == pvalue(strata=ROWS % 6)
    assert pvalue(groups=np.rec.fromarrays([a, b])) == pvalue(groups=ROWS % 6)


@pytest.mark.parametrize("name", ["groups", "by"])
def test_gaps_in_each_column_of_cells(name):
    columns = pd.DataFrame({"a": ROWS % 2, "b": ROWS // 2 % 2}, dtype=float)
    columns.loc[:5, "a"] = columns.loc[42:, "b"] = np.nan
    given = {"groups": GROUPS} | {name: columns}
    found = dg.pairwise(X, **given, missing="drop", seed=1)
    expected = dg.pairwise(X[6:42], **{k: v[6:42] for k, v in given.items()}, seed=1)
    assert found.dropped == 12
    assert found.to_frame().equals(expected.to_frame())


def test_gaps_in_each_named_column_of_a_models_blocks():
    data = pd.DataFrame({"g": ROWS % 2 > 0, "a": ROWS // 24, "b": ROWS // 2 % 2}, dtype=object)
    data.loc[:5, "a"] = data.loc[42:, "b"] = None
    found = dg.disco_model("~ g", data, response=X, strata="a:b", missing="drop", seed=1)
    expected = dg.disco_model("~ g", data[6:42], response=X[6:42], strata="a:b", seed=1)
    assert (found.dropped, found.terms["g"].pvalue) == (12, expected.terms["g"].pvalue)


@pytest.mark.parametrize("container", [list, tuple])
@pytest.mark.parametrize("column", [list, tuple, np.array, pd.Series])
def test_a_list_of_columns(container, column):
    a, b = ROWS % 2, ROWS % 3
    assert pvalue(strata=container([column(a), column(b)])) == pvalue(strata=ROWS % 6) != pvalue()
    with pytest.raises(ValueError, match=r"holds 2 columns.*from_arrays\(groups\)"):
        pvalue(groups=container([column(a), column(b)]))
    assert pvalue(groups=list(zip(*[a, b], strict=True))) == pvalue(groups=ROWS % 6)


@pytest.mark.parametrize("sizes", [[24, 24], np.array([10.0, 18, 20])])
def test_sizes_in_place_of_labels(sizes):
    with pytest.raises(ValueError, match=rf"sizes.*np.repeat\(range\({len(sizes)}\), sizes\)"):
        dg.energy_test(X, sizes)
    with pytest.raises(ValueError, match="x has 48 rows and groups has 2"):
        dg.energy_test(X, [24, 23])


@pytest.mark.parametrize("shape", [(48, 4, 4), (48, 4, 4, 3)])
def test_a_stack_of_images(rng, shape):
    with pytest.raises(ValueError, match=r"image.*x\.reshape\(len\(x\), -1\)") as error:
        pvalue(rng.random(shape))
    assert ("disco_batch" in str(error.value)) == (len(shape) == 3)


def test_an_ordination_and_other_objects():
    skbio = pytest.importorskip("skbio")
    axes = skbio.stats.ordination.pcoa(skbio.DistanceMatrix(pdist(X)), dimensions=3)
    with pytest.raises(TypeError, match=r"is an ordination.*DistanceMatrix.*\.samples"):
        pvalue(axes)
    assert pvalue(axes.samples) == pvalue()
    with pytest.raises(TypeError, match="is of the type SimpleNamespace"):
        pvalue(SimpleNamespace())


class LikeMlx:
    """MLX's arrays claim a namespace that lacks much of the standard, and NumPy can read them."""

    __module__ = "mlx.core"

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __len__(self):
        return len(self.values)

    def __array_namespace__(self, api_version=None):
        return SimpleNamespace(__name__="mlx.core")

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_arrays_of_mlx_run_on_numpy():
    assert pvalue(LikeMlx(X), LikeMlx(GROUPS)) == pvalue()


def test_under_a_transformation_of_jax(lib):
    if lib.name != "jax":
        pytest.skip("only JAX traces")
    jax, x = sys.modules["jax"], lib(X.astype(np.float32))
    for traced in (jax.jit(pvalue), jax.grad(lambda x: dg.energy_distance(x[:9], x[9:]))):
        with pytest.raises(TypeError, match=r"jax\.jit.*Call it outside them"):
            traced(x)
    assert float(jax.jit(lambda: pvalue(x))()) == pytest.approx(pvalue(x))


ONE_WAY = [dg.disco, dg.energy_test, dg.omnibus, dg.pairwise, dg.by_column, dg.effect_size]


@pytest.mark.filterwarnings("ignore:(?!groups looks)")
@pytest.mark.parametrize("function", ONE_WAY)
def test_two_samples_in_place_of_labels(rng, function):
    a, b = rng.poisson(3, 50), rng.poisson(4, 50)
    with pytest.warns(dg.DiscoWarning, match=r"looks like measurements.*np\.concatenate"):
        function(a, b)
    for second in (b[:40], rng.normal(size=50)):
        with pytest.raises(ValueError, match=r"If groups is a second sample"):
            function(a, second)


@pytest.mark.parametrize(
    "labels",
    [
        lambda rng: rng.choice([1, 2, 3, 4], 100, p=[0.15, 0.2, 0.25, 0.4]),
        lambda rng: rng.choice([2019, 2020, 2021], 100, p=[0.05, 0.35, 0.6]),
        lambda rng: rng.choice([0, 10, 100], 100, p=[0.05, 0.35, 0.6]),
        lambda rng: rng.choice([0.5, 2.5, 4], 100, p=[0.05, 0.35, 0.6]),
        lambda rng: np.sort(rng.poisson(3, 100)),
        lambda rng: rng.choice([1, 2, 3, 4], 100, p=[0.02, 0.28, 0.3, 0.4]),
        lambda rng: pd.Categorical(rng.poisson(3, 100)),
    ],
    ids=["sites", "years", "doses", "not whole", "sorted", "stages", "categorical"],
)
def test_numbers_that_are_labels_draw_no_warning(rng, labels):
    for x in (rng.integers(1, 6, 100), rng.poisson(3, 100), rng.normal(2, 1, 100)):
        assert dg.disco(x, labels(rng), permutations=0).notes == ()


def sample(*counts):
    """Values 0.5, 1.5 and so on that often, in no order."""
    return np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)) + 0.5, counts))


THINNING = sample(50, 25, 12, 8, 5)
LIKE_AND_UNLIKE = {  # x and groups, just within a limit and just beyond it
    "five values": [(THINNING, THINNING), (THINNING, sample(50, 30, 15, 5))],
    "a rare value": [(THINNING, THINNING), (THINNING, sample(50, 25, 12, 7, 6))],
    "a rare value of few": [(x, x) for x in (sample(9, 7, 5, 4, 2), sample(9, 7, 5, 4, 3))],
    "as many values": [(sample(50, 30, 20 - k, *[1] * k) / 2, THINNING) for k in (7, 8)],
    "a like spread": [(THINNING * k, THINNING) for k in (2.9, 3.1)],
    "a like centre": [(THINNING + k * THINNING.std(), THINNING) for k in (2.9, 3.1)],
}


@pytest.mark.parametrize("limit", LIKE_AND_UNLIKE)
def test_what_makes_labels_look_like_a_second_sample(limit):
    like, unlike = LIKE_AND_UNLIKE[limit]
    with pytest.warns(dg.DiscoWarning, match="looks like measurements"):
        dg.disco(*like, permutations=0)
    assert dg.disco(*unlike, permutations=0).notes == ()


def test_energy_test_suspects_numbers_whose_counts_differ_twofold():
    with pytest.warns(dg.DiscoWarning, match="looks like measurements"):
        dg.energy_test(np.arange(50) + 0.5, sample(20, 20, 10), permutations=0)
    assert dg.energy_test(np.arange(51) + 0.5, sample(20, 20, 11), permutations=0).notes == ()


def test_a_wrong_length_elsewhere_is_not_taken_for_a_second_sample():
    with pytest.raises(ValueError, match="Lengths differ") as caught:
        dg.disco(X, GROUPS, strata=[0, 1])
    assert "second sample" not in str(caught.value)


def test_counts_as_labels_of_another_kind_of_response(rng):
    children = rng.poisson(1.5, 150)
    for x in (rng.integers(1, 6, 150), rng.integers(2, size=150), rng.poisson(40, 150)):
        assert dg.disco(x, children, permutations=0).notes == ()
    assert dg.pairwise(rng.poisson(1.5, 150), children, control=0, permutations=0).control == 0


@pytest.mark.parametrize("p", [2, 5, 20, 100])
@pytest.mark.parametrize("form", [squareform, np.array])
def test_a_kernel_in_place_of_distances(rng, p, form):
    squares, groups = pdist(rng.normal(size=(100, p))) ** 2, np.arange(100) % 2
    kernel = np.exp(-squares / np.median(squares))
    for function, batch in ((dg.disco, np.array), (dg.disco_batch, lambda d: d[None])):
        with pytest.warns(dg.DiscoWarning, match="The matrix in x.* looks like similarities"):
            function(batch(form(kernel)), groups, distance=True, permutations=0)
        assert function(batch(form(1 - kernel)), groups, distance=True, permutations=0).notes == ()


@pytest.mark.parametrize("n", [6, 12, 80])
@pytest.mark.parametrize(
    "metric", ["euclidean", "sqeuclidean", "braycurtis", "jaccard", "chebyshev", "correlation"]
)
def test_distances_are_not_taken_for_similarities(rng, metric, n):
    for p in (4, 30, 1000):
        x = rng.poisson(rng.lognormal(size=(n, p))) + np.eye(p)[np.arange(n) % p] / 2
        x[1] = x[0]  # twins among distant rows skew the eigenvalues down
        d = pdist(x > 0 if metric == "jaccard" else x, metric)
        notes = dg.disco(d, np.arange(n) % 2, distance=True, permutations=0, index=0.2).notes
        assert notes == ()


def test_equal_distances_are_not_taken_for_similarities():
    for n in range(6, 48):
        half = np.tril(np.full((n, n), 0.1), -1)
        found = dg.disco(half, np.arange(n) % 2, distance=True, permutations=0)
        assert "similarities" not in str(found)
