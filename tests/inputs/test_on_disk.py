"""Arrays that are not in memory give the same results, and are read within the budget."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests.every_function import numbers
from tests.memory import peak_bytes

KINDS = ["dask", "zarr", "hdf5", "dask-backed", "backed", "backed csr", "backed csc", "lazy csr"]


def stored(kind, x, folder):
    import anndata
    import dask.array as da
    import h5py
    import zarr

    if kind == "zarr":
        return zarr.create_array(folder / "x.zarr", data=x, chunks=(50,) * x.ndim)
    if kind == "hdf5":
        return h5py.File(folder / "x.h5", "w").create_dataset("x", data=x)
    if kind.startswith("dask"):
        return da.from_array(x, 50) if kind == "dask" else anndata.AnnData(da.from_array(x, 50))
    form = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix}.get(kind[-3:], np.asarray)
    anndata.AnnData(form(x), pd.DataFrame(index=map(str, range(len(x))))).write_h5ad(
        folder / "x.h5ad"
    )
    if kind.startswith("lazy"):
        return anndata.AnnData(
            anndata.experimental.read_elem_lazy(h5py.File(folder / "x.h5ad")["X"])
        )
    return anndata.read_h5ad(folder / "x.h5ad", backed="r")


@pytest.mark.parametrize("kind", KINDS)
def test_the_result_in_memory(rng, tmp_path, kind):
    x, groups = (
        rng.poisson(0.7, (60, 400)).astype(np.float32),
        np.where(np.arange(60) == 7, None, np.arange(60) % 3),
    )
    given, common = stored(kind, x, tmp_path), {"permutations": 19, "seed": 1, "missing": "drop"}
    for test in (dg.disco, dg.by_column):
        with dg.options(memory="600 KiB"):
            found = test(given, groups, **common)
        assert_allclose(numbers(found), numbers(test(x, groups, **common)))


@pytest.mark.parametrize("kind", ["dask", "zarr", "hdf5"])
@pytest.mark.parametrize("form", ["distances", "batch"])
def test_distances_and_batches(rng, tmp_path, kind, form):
    x, groups = rng.normal(size=(4, 70, 3)), np.where(np.arange(70) == 7, None, np.arange(70) % 3)
    x, test = (x, dg.disco_batch) if form == "batch" else (squareform(pdist(x[0])), dg.disco)
    common = {"permutations": 19, "seed": 1, "missing": "drop", "distance": form == "distances"}
    with dg.options(memory=None if form == "batch" else "150 KiB"):
        found = test(stored(kind, x, tmp_path), groups, **common)
    assert_allclose(numbers(found), numbers(test(x, groups, **common)))


@pytest.mark.parametrize("kind", ["backed", "backed csr"])
def test_a_file_several_times_the_budget(rng, tmp_path, kind):
    x, groups = rng.random((200, 16_000)), np.arange(200) % 2
    given = stored(kind, np.where(x < 0.02, x, 0) if "csr" in kind else x, tmp_path)
    assert (
        peak_bytes(lambda: dg.disco(given, groups, permutations=9), 2**23) <= 2**23 < x.nbytes / 3
    )
