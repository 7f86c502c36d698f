"""Numbers that break tests of this kind."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import discogpu as dg
from tests import oracle

GROUPS = np.arange(60) % 3


def test_every_labeling_ties(lib):
    x = np.array([[2.0, 2]] * 9 + [[5, 2]])
    assert dg.disco(lib(x), [0] * 5 + [1] * 5, permutations=99).pvalue == 1
    assert dg.disco(lib(x), [0] * 5 + [1] * 5).pvalue == 1


def test_a_small_design_is_enumerated(lib):
    result = dg.disco(lib([1, 2, 3, 11, 12, 13]), list("aaabbb"))
    assert (result.exact, result.pvalue, len(result.null_distribution)) == (True, 0.1, 20)
    assert "no smaller p-value is possible" in str(result)


def test_enumeration_begins_at_the_number_of_labelings():
    x, groups = [1, 12, 3, 11, 2, 13], list("aaabbb")
    assert not dg.disco(x, groups, permutations=19).exact
    assert dg.disco(x, groups, permutations=20).exact
    assert "no smaller" not in str(dg.disco(x, groups))


@pytest.mark.parametrize("levels", [2, 5])
@pytest.mark.parametrize(("index", "columns"), [(1, 1), (2, 1), (1, 6)])
def test_ties_count_as_in_integer_arithmetic(lib, rng, levels, index, columns):
    values, groups = rng.integers(levels, size=200), np.arange(200) % 5 < 2
    d = np.abs(values[:, None] - values) ** index

    def within(labels):
        return sum(Fraction(int(d[np.ix_(a, a)].sum()), len(a)) for a in oracle.samples(labels))

    hits = sum(within(groups[p]) <= within(groups) for p in oracle.permutations(1, 199, 200))
    x = np.tile(values[:, None] * 0.1, columns)
    with dg.options(precision="mixed"):
        assert (
            dg.disco(lib(x), groups, index=index, permutations=199, seed=1).pvalue
            == (1 + hits) / 200
        )


@pytest.mark.parametrize(("p", "index"), [(1, 1), (6, 2), (6, 0.7)])
def test_constant_groups(lib, rng, p, index):
    result = dg.disco(lib(rng.normal(size=(3, p))[GROUPS]), GROUPS, index=index, permutations=24)
    assert (result.within, result.statistic, result.pvalue) == (0, np.inf, 0.04)


@pytest.mark.parametrize(("p", "index"), [(1, 1), (6, 2), (6, 0.7)])
def test_all_rows_equal(lib, p, index):
    with pytest.warns(dg.DiscoWarning, match="All rows .* are equal") as caught:
        result = dg.disco(lib(np.full((60, p), 0.1)), GROUPS, index=index, permutations=24)
    assert (len(caught), caught[0].filename, result.total, result.pvalue) == (1, __file__, 0, 1)
    assert np.isnan(result.statistic)


AWKWARD = {
    "repeated rows": (lambda x, rng: x[rng.integers(10, size=60)], 0.1),
    "nearly repeated rows": (lambda x, rng: x[rng.integers(10, size=60)] + 1e-9 * x, 0.1),
    "far from 0": (lambda x, rng: x + 1e9, 1),
    "clusters as groups": (lambda x, rng: x + 1e8 * (GROUPS == 1)[:, None], 1),
    "clusters across groups": (lambda x, rng: x + 1e8 * (rng.random((60, 1)) < 0.5), 0.5),
    "cauchy": (lambda x, rng: rng.standard_cauchy(x.shape), 0.3),
    "a huge constant column": (lambda x, rng: np.where(np.arange(x.shape[1]) == 5, 1e200, x), 1),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_points(lib, rng, name):
    make, index = AWKWARD[name]
    x = make(rng.normal(size=(60, 6)), rng)
    oracle.assert_table(dg.disco(lib(x), GROUPS, index=index, permutations=24), x, GROUPS, index)


def test_200_rows_from_10(lib, rng):
    x, groups = rng.normal(size=(10, 8))[rng.integers(10, size=200)], np.arange(200) % 3
    x[7, 7] = np.nextafter(x[7, 7], 9)  # which only a direct comparison tells from its twins
    oracle.assert_table(dg.disco(lib(x), groups, index=0.1, permutations=24), x, groups, 0.1)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("p", [1, 2, 80])
@pytest.mark.parametrize("memory", [None, "200 KiB"])
@pytest.mark.parametrize("kernels", [False, True])
def test_awkward_points_on_each_algorithm(rng, name, p, memory, kernels):
    if kernels:
        pytest.importorskip("numba")
    x = AWKWARD[name][0](rng.normal(size=(60, p)), rng)
    for index in (0.1, 1, 2):
        for groups in (GROUPS, np.arange(60) % 30):
            with dg.options(memory=memory, kernels=kernels):
                result = dg.disco(x, groups, index=index, permutations=9)
                batch = dg.disco_batch(np.stack([x, x[::-1]]), groups, index=index, permutations=9)
            expected = oracle.f_ratio(oracle.distances(x, index), groups)
            assert_allclose([result.statistic, batch.statistic[0]], expected, rtol=1e-9)


@pytest.mark.parametrize("factor", [1e-170, 1e170])
@pytest.mark.parametrize(("p", "index"), [(1, 1), (6, 2), (6, 0.7)])
def test_extreme_units(lib, rng, factor, p, index):
    x = rng.normal(size=(60, p))
    result, d = (
        dg.disco(lib(x * factor), GROUPS, index=index, permutations=24),
        oracle.distances(x, index),
    )
    assert_allclose(result.statistic, oracle.f_ratio(d, GROUPS), rtol=1e-9)
    if index < 2:
        assert_allclose(result.total, oracle.total(d) * factor**index, rtol=1e-9)


def test_differences_that_overflow():
    with pytest.raises(ValueError, match="overflow"):
        dg.disco([1.7e308, -1.7e308, 1.6e308, -1.6e308], [0, 0, 1, 1])


@pytest.mark.parametrize("dtype", ["uint8", "int32", "bool", "float16", "float32"])
def test_dtypes(lib, rng, dtype):
    if (lib.name, dtype) == ("strict", "float16"):
        pytest.skip("the standard has no float16")
    x = rng.normal(size=(60, 6))
    x = {
        "uint8": np.abs(x) * 60,
        "int32": np.sign(x) * (2**31 - 9 - np.abs(x) * 99),
        "bool": x > 0,
    }.get(dtype, x).astype(dtype)
    oracle.assert_table(dg.disco(lib(x), GROUPS, permutations=24), x, GROUPS)


def test_many_float32_rows(rng):
    x, groups = rng.normal(size=(20_000, 2)).astype(np.float32), np.arange(20_000) % 2
    line = np.outer(x[:, 0], [1, 0]).astype(np.float32)  # tiled, while one column is sorted
    expected = dg.disco(x[:, 0].astype(float), groups, permutations=0).statistic
    assert_allclose(dg.disco(line, groups, permutations=0).statistic, expected, rtol=1e-9)


def _read_only(x, folder):
    x = x.copy()
    x.flags.writeable = False
    return x


def _mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "layout",
    [
        _read_only,
        _mapped,
        lambda x, _: np.asfortranarray(x),
        lambda x, _: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
        lambda x, _: x.astype(">f8"),
        lambda x, _: sparse.coo_array(x),
        lambda x, _: sparse.csc_matrix(x),
    ],
)
def test_layouts_on_the_way_to_a_backend(lib, rng, tmp_path, layout):
    x = rng.normal(size=(60, 6)) * (rng.random((60, 6)) < 0.7)
    given, backend = layout(x, tmp_path), None if lib.name == "strict" else lib.backend.name
    oracle.assert_table(dg.disco(given, GROUPS, permutations=24, backend=backend), x, GROUPS)
    assert np.array_equal(given.toarray() if sparse.issparse(given) else given, x)


@pytest.mark.parametrize(("sizes", "p"), [([1, 29, 30], 6), ([2, 2000], 2), ([6, 6], 50_000)])
def test_extreme_shapes(lib, rng, sizes, p):
    x, groups = rng.normal(size=(sum(sizes), p)), np.repeat(range(len(sizes)), sizes)
    oracle.assert_table(dg.disco(lib(x), groups, permutations=24), x, groups)


@pytest.mark.parametrize("sizes", [(12, 12, 12), (3, 8, 25)])
@pytest.mark.parametrize("kind", ["normal", "cauchy", "tied"])
def test_the_level_holds(rng, kind, sizes):
    draw = {"normal": rng.standard_normal, "cauchy": rng.standard_cauchy}.get(
        kind, lambda shape: rng.random(shape) < 0.3
    )
    groups = np.repeat(range(3), sizes)
    batches = [
        dg.disco_batch(draw((40, 36, 2)), groups, permutations=39, seed=s) for s in range(100)
    ]
    oracle.assert_level(np.concatenate([b.pvalue for b in batches]), conservative=kind == "tied")


@pytest.mark.parametrize("kernels", [False, True])
@pytest.mark.parametrize("p", [1, 3, 8])
def test_columns_whose_range_overflows(kernels, p):
    x, groups = np.random.default_rng(0).uniform(-1, 1, (400, p)), np.repeat([0, 1], 200)
    x[::57] = 0  # these rows give the origin
    with dg.options(kernels=kernels):
        found, expected = (dg.disco(v, groups, permutations=99, seed=1) for v in (x * 1.2e308, x))
    assert found.pvalue == expected.pvalue
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-9)
