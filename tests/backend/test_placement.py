"""Each public function on CuPy, wherever its input lives. These run on a real GPU too."""

import gc
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import discogpu as dg
from discogpu.engine.distances.tiles import Tiles
from tests.emulator.ledger import recording
from tests.every_function import CALLS, COUNTS, DATA, GROUPS, X


def on_device(cupy, number):
    if cupy.cuda.runtime.getDeviceCount() <= number:
        pytest.skip("needs a second device")

    def put(values):
        with cupy.cuda.Device(number):
            return cupy.asarray(values)

    return put


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("lives", "runs"),
    [(0, None), ("host", 0), (1, None), (0, 1), (1, "host")],
    ids=["on the device", "from the host", "on a second", "to a second", "to the host"],
)
def test_equal_to_numpy(gpus, name, lives, runs):
    put = np.asarray if lives == "host" else on_device(gpus, lives)
    place = {} if runs is None else {"backend": "numpy"}
    if isinstance(runs, int):
        place = on_device(gpus, runs) and {"backend": "cupy", "device": runs}
    with dg.options(**place):
        found = gpus.asnumpy(CALLS[name](put))
    assert_allclose(found, CALLS[name](np.asarray), rtol=1e-8, atol=1e-11)
    assert gpus.cuda.Device().id == 0


def test_formula_columns_stay_on_their_device(gpus):
    columns = {"y1": gpus.asarray(X[:, 0]), "y2": gpus.asarray(X[:, 1]), "A": GROUPS.astype(str)}
    for left in ("y1 + y2", "y1 + I(y2 ** 2)", "I(y1 ** 2)", "."):
        assert isinstance(dg.residuals(f"{left} ~ A", columns), gpus.ndarray)


def test_a_full_pool_is_a_memory_error(gpus):
    pool, x = gpus.get_default_memory_pool(), gpus.asarray(X)
    gc.collect()  # or else earlier tests' arrays might make room during the call
    pool.free_all_blocks()
    pool.set_limit(pool.used_bytes())
    try:
        with pytest.raises(MemoryError, match="memory"):
            dg.disco(x, GROUPS)
    finally:
        pool.set_limit(0)


SPREAD = ["disco", "auto", "pairwise", "control", "batch", "max-T", "power", "manova", "spread"]


@pytest.mark.parametrize("name", SPREAD)
@pytest.mark.parametrize(("lives", "device"), [("host", "all"), (1, "all"), (0, [1, 0])])
def test_all_devices_give_the_same_results(gpus, name, lives, device):
    put = on_device(gpus, 1) and (np.asarray if lives == "host" else on_device(gpus, lives))
    with dg.options(device=device):
        found = CALLS[name](put)
    assert_allclose(found, CALLS[name](np.asarray), rtol=1e-8, atol=1e-11)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("discogpu")]


PAPER = dg.alternatives.NoncentralT(dimension=3, group_size=6)
SHARED = {
    "disco": lambda: dg.disco(X, GROUPS, seed=1),
    "model": lambda: dg.disco_model("~ A * B", DATA, response=X, seed=1),
    "pairwise": lambda: dg.pairwise(X, np.arange(120) % 8, permutations=199, seed=1),
    "batch": lambda: dg.disco_batch(X.reshape(8, 30, 4), GROUPS[:30], seed=1),
    "study": lambda: dg.power(PAPER, PAPER.groups, simulations=40, chunk_size=10, draws="device"),
}


@pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")
@pytest.mark.parametrize("name", SHARED)
def test_each_device_does_about_half(emulated, name):
    with dg.options(device="all"), recording() as ledger:
        SHARED[name]()
    work = np.bincount(
        *zip(*((e.device, e.work) for e in ledger.of("gemm32", "gemm64")), strict=True)
    )
    assert 0.2 < work[0] / work.sum() < 0.8


def test_one_device_of_all_costs_nothing(monkeypatch):
    monkeypatch.setattr("discogpu.backend.executors.DevicePool", None)
    with dg.options(device="all", backend="numpy"):
        assert dg.disco(*dg.datasets.iris(), seed=1).pvalue == 0.001


@pytest.mark.parametrize("metric", ["euclidean", "braycurtis"])
def test_sparse_input_on_the_device(gpus, metric):
    from anndata import AnnData  # which would import CuPy before the emulator is in place
    from cupyx.scipy.sparse import csr_matrix

    x, common = csr_matrix(sparse.csr_matrix(COUNTS)), {"permutations": 49, "seed": 1}
    rows = np.where(np.arange(120) == 5, None, GROUPS)
    for given in (x, AnnData(x), csr_matrix(sparse.csr_matrix(COUNTS.T)).T):
        found, expected = (
            dg.disco(v, rows, metric=metric, missing="drop", **common) for v in (given, COUNTS)
        )
        assert (found.pvalue, found.statistic) == (
            expected.pvalue,
            pytest.approx(expected.statistic),
        )
    genes = csr_matrix(sparse.csr_matrix(COUNTS.T))
    found, expected = (
        dg.disco_batch(v, GROUPS, adjust="max-t", **common) for v in (genes, COUNTS.T)
    )
    assert_allclose(found.adjusted_pvalue, expected.adjusted_pvalue)


class OnGpu:
    """What discogpu uses of a cuDF DataFrame or Series."""

    def __init__(self, pandas, cupy):
        self.pandas, self.cupy = pandas, cupy

    def __getattr__(self, name):
        if name not in ("shape", "dtype", "dtypes", "columns", "name"):
            raise AttributeError(name)
        return getattr(self.pandas, name)

    def __getitem__(self, key):
        return OnGpu(self.pandas[key], self.cupy)

    def to_cupy(self):
        return self.cupy.asarray(self.pandas.to_numpy())

    def to_pandas(self):
        return self.pandas


def test_frames_on_the_device(gpus):
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": GROUPS.astype(str), "z": X[:, 2]})
    frame = OnGpu(table, gpus)
    assert (
        dg.disco(frame[["a", "b"]], frame["g"], seed=1).pvalue
        == dg.disco(X[:, :2], GROUPS, seed=1).pvalue
    )
    found, expected = (
        dg.disco_model("a + b ~ z + g", t, seed=1).to_frame().pvalue for t in (frame, table)
    )
    assert_allclose(found, expected)
    assert isinstance(dg.residuals(frame[["a", "b"]], frame["g"]), gpus.ndarray)


def test_another_allocator_may_hold_the_card(emulated, monkeypatch):
    pool = emulated.cuda.MemoryPool()
    monkeypatch.setattr("tests.emulator.runtime.CAPACITY", 2**30)
    with emulated.cuda.using_allocator(lambda size: pool.malloc(size)):
        pool.malloc(2**30)  # which goes back to the pool, and not to the driver
        assert (
            dg.disco(emulated.asarray(X), GROUPS, seed=1).pvalue
            == dg.disco(X, GROUPS, seed=1).pvalue
        )
    pool.free_all_blocks()


TALL, HALVES = np.random.default_rng(1).normal(size=(1200, 100)), np.arange(1200) % 2
TILES = {
    "disco": lambda x: dg.disco(x, HALVES, permutations=99, seed=1).pvalue,
    "bins": lambda x: dg.disco(x, HALVES, bins=20, seed=1).pvalue,
    "omnibus": lambda x: dg.omnibus(x, HALVES, permutations=19, seed=1).pvalue,
    "effect_size": lambda x: dg.effect_size(x, TALL[:, 0] > 0).omega2,
}


@pytest.mark.parametrize("name", TILES)
@pytest.mark.parametrize("lives", ["host", 1])
def test_all_devices_share_the_tiles(emulated, monkeypatch, name, lives):
    pairs, tile = {0: 0, 1: 0}, Tiles.tile

    def counting(tiles, rows, columns):
        if tiles.n == len(TALL):
            area = (rows.stop - rows.start) * (columns.stop - columns.start)
            pairs[emulated.cuda.Device().id] += area if rows == columns else 2 * area
        return tile(tiles, rows, columns)

    expected = TILES[name](TALL)
    monkeypatch.setattr(Tiles, "tile", counting)
    with dg.options(backend="cupy", device="all"):
        found = TILES[name](TALL if lives == "host" else on_device(emulated, lives)(TALL))
    assert_allclose(found, expected, rtol=1e-9)
    assert sum(pairs.values()) / len(TALL) ** 2 in ((2, 3) if name == "omnibus" else (1,))
    assert 0.4 < pairs[0] / sum(pairs.values()) < 0.6
