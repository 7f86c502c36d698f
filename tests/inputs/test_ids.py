"""Samples matched by their ids, and distances as other tools hand them over."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import discogpu as dg

IDS, GROUPS = [f"0{k}" for k in range(111, 135)], np.arange(24) % 3
X = np.random.default_rng(0).normal(size=(24, 3)) + GROUPS[:, None]
D = squareform(pdist(X))
F = dg.disco(X, GROUPS).statistic
METADATA = pd.DataFrame({"g": [*GROUPS.astype(str), "x", None]}, [*IDS, "a", "b"]).sample(
    frac=1, random_state=1
)


@pytest.fixture(params=["frame", "scikit-bio"])
def labelled(request):
    if request.param == "frame":
        return pd.DataFrame(D, IDS, IDS)[IDS[::-1]], {"distance": True}
    return pytest.importorskip("skbio").DistanceMatrix(D, IDS), {}


def test_each_function_matches_by_id(labelled):
    d, keywords = labelled
    for work in (
        lambda x, table, **k: dg.disco(x, table["g"], **k),
        lambda x, table, **k: dg.energy_test(x, table["g"], **k),
        lambda x, table, **k: dg.pairwise(x, table["g"], **k),
        lambda x, table, **k: dg.dispersion_test(x, table["g"], **k),
        lambda x, table, **k: dg.disco_model("~ g", table, response=x, **k),
        lambda x, table, **k: dg.disco_batch([x, x], table["g"], **k),
    ):
        found, expected = (
            work(d, METADATA, seed=1, **keywords),
            work(X, {"g": GROUPS.astype(str)}, seed=1),
        )
        assert_allclose(found.to_frame()["statistic"], expected.to_frame()["statistic"], rtol=1e-6)
        assert "Metadata for 2 absent sample(s) was left out." in found.notes


def test_equal_to_scikit_bio():
    skbio = pytest.importorskip("skbio")
    matrix = skbio.DistanceMatrix(D, IDS)
    expected = skbio.stats.distance.permanova(matrix, METADATA, "g", permutations=0)
    assert_allclose(dg.disco(matrix, METADATA["g"], index=2).statistic, expected["test statistic"])
    found = dg.disco_batch([matrix, matrix.filter(IDS[::-1])], METADATA["g"])
    assert_allclose(found.statistic, F)
    with pytest.raises(TypeError, match="must be points"):
        dg.manova(matrix, METADATA["g"])


def test_lost_and_repeated_ids_are_named(labelled):
    d, keywords = labelled
    with pytest.raises(ValueError, match="sample '0113' of x has no row in groups"):
        dg.disco(d, METADATA["g"].drop("0113"), **keywords)
    with pytest.raises(ValueError, match="id '0114' is repeated"):
        dg.disco(d, METADATA["g"].rename({"a": "0114"}), **keywords)
    with pytest.raises(ValueError, match="set_index"):
        dg.disco(d, METADATA.reset_index()["g"], **keywords)


def test_numbers_match_their_text():
    labels = pd.Series(GROUPS, range(1, 25)).iloc[::-1]
    assert_allclose(dg.disco(pd.DataFrame(X, map(str, range(1, 25))), labels).statistic, F)


@pytest.mark.parametrize("half", [np.tril, np.triu])
@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_triangular_matrix(lib, half, blank):
    triangle = np.where(half(D) > 0, D, blank)
    assert_allclose(dg.disco(lib(triangle), GROUPS, distance=True, permutations=0).statistic, F)
    with pytest.warns(dg.DiscoWarning, match="triangular.*distance=True"):
        dg.disco(half(D), GROUPS)


@pytest.mark.parametrize("sample", [0, 1, 5, 23])
@pytest.mark.parametrize("condensed", [False, True])
def test_a_sample_with_no_distances(sample, condensed):
    d = pdist(np.where(np.arange(24)[:, None] == sample, np.nan, X))
    d = d if condensed else squareform(d, checks=False)
    with pytest.raises(ValueError, match=f"first in row {sample},.*missing='drop'"):
        dg.disco(d, GROUPS, distance=True)
    found = dg.disco(d, GROUPS, distance=True, missing="drop")
    expected = dg.disco(np.delete(X, sample, 0), np.delete(GROUPS, sample))
    assert (found.dropped, found.statistic) == (1, pytest.approx(expected.statistic))


def test_anndata_and_its_views():
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(sparse.csr_matrix(np.vstack([X, X[:2]])))
    cells.obs_names = [*IDS, "a", "b"]
    view = cells[np.arange(26) < 24]
    assert_allclose(
        [dg.disco(view.X, GROUPS).statistic, dg.disco(view, METADATA["g"]).statistic], F
    )


def test_two_samples_given_to_energy_test(rng):
    a, b = rng.poisson(3, 60), rng.poisson(6, 60)
    with pytest.warns(dg.DiscoWarning, match="stack the two"):
        dg.energy_test(a, b)
    for other in (b[:50], b + rng.random(60)):
        with pytest.raises(ValueError, match="stack the two"):
            dg.energy_test(a, other)
    assert dg.energy_test(np.concatenate([a, b]), [0] * len(a) + [1] * len(b)).pvalue == 0.001


def test_inputs_by_id_and_by_position_do_not_mix_in_silence(rng):
    x = pd.DataFrame(rng.normal(size=(24, 2)), [f"s{k}" for k in range(24)])
    table = pd.DataFrame({"g": np.arange(24) % 2, "block": np.arange(24) // 6}, x.index)
    mixed, expected = (
        table.sample(frac=1, random_state=1),
        dg.disco(x, table.g, strata=table.block.to_numpy(), seed=1),
    )
    with pytest.warns(dg.DiscoWarning, match="strata has none.*as a Series"):
        dg.disco(x, mixed.g, strata=mixed.block.to_numpy())
    assert dg.disco(x, mixed.g, strata=mixed.block, seed=1).pvalue == expected.pvalue


def test_batches_and_tables_without_an_index_match_by_id(rng):
    import polars as pl
    from anndata import AnnData
    from skbio import DistanceMatrix

    ids, x = [f"s{k}" for k in range(20)], rng.normal(size=(20, 3))
    labels = pd.Series(np.arange(20) % 3, ids).astype(str)
    mixed, expected = (
        labels.sample(frac=1, random_state=1),
        dg.disco(x, labels.to_numpy()).statistic,
    )
    cells = AnnData(x, pd.DataFrame(index=ids))
    assert dg.disco_batch(cells.T, mixed).statistic[0] == pytest.approx(
        dg.disco(x[:, 0], labels).statistic
    )
    square, condensed = DistanceMatrix(pdist(x), ids), DistanceMatrix(pdist(x), ids, condensed=True)
    assert dg.disco_batch([condensed, square], mixed).statistic == pytest.approx([expected] * 2)
    columns = {"sample": list(mixed.index), "g": list(mixed)}
    for data in (columns, pl.DataFrame(columns)):
        assert dg.disco_model("~ g", data, response=square).terms["g"].statistic == pytest.approx(
            expected
        )
    blanks = pd.concat([mixed, pd.Series([None, None], [np.nan, np.nan])])
    assert dg.disco(square, blanks).statistic == pytest.approx(expected)
