"""Work spread over a Dask cluster of two processes, or a `concurrent.futures` executor."""

import itertools
import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import discogpu as dg
from discogpu.backend import executors
from discogpu.backend.settings import Settings

X = np.random.default_rng(0).integers(4, size=(90, 6))
GROUPS = np.arange(90) % 3
SCREEN = np.maximum(0, np.arange(90) // 7 - 8)
TALL = np.random.default_rng(1).normal(size=(1100, 6))
"""Enough rows for the workers to share the tiles."""
HALVES = np.arange(1100) % 2
GENERATE = dg.alternatives.NoncentralT(0.5, dimension=3, group_size=6)


@pytest.fixture(scope="module")
def dask_client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("dask_client")
        return
    spawn = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(2, spawn)
    with pool:
        yield pool


def study(generate=GENERATE, **keywords):
    result = dg.power(generate, GENERATE.groups, simulations=95, chunk_size=5, seed=1, **keywords)
    return result["disco"].pvalues


def model(scheme):
    data = {"A": GROUPS == 0, "B": np.arange(90) < 40}
    result = dg.disco_model("~ A * B", data, response=X, scheme=scheme, seed=1)
    return [term.pvalue for term in result.terms.values()]


def tall_model():
    data = {"A": HALVES == 0, "z": np.sin(np.arange(1100))}
    result = dg.disco_model("~ A * z", data, response=TALL, permutations=49, seed=1)
    return [term.pvalue for term in result.terms.values()]


WORK = {
    "one test": lambda: dg.disco(X, GROUPS, seed=1).pvalue,
    "an exact test": lambda: dg.disco(X[:4], [0, 1, 1, 1]).pvalue,
    "an energy test": lambda: dg.energy_test(X[1:], GROUPS[1:], seed=1).pvalue,
    "a model": lambda: model("raw") + model("freedman-lane"),
    "tiles": lambda: dg.disco(TALL, HALVES, permutations=99, seed=1).pvalue,
    "tiles of a model": tall_model,
    "tiles of bins": lambda: dg.disco(TALL, HALVES, bins=30, seed=1).pvalue,
    "tiles of omnibus": lambda: dg.omnibus(TALL, HALVES, permutations=49, seed=1).pvalue,
    "tiles of effect_size": lambda: np.round(dg.effect_size(TALL, TALL[:, 0] > 0).interval, 10),
    "a batch": lambda: dg.disco_batch(X.T, GROUPS, adjust="max-t", seed=1).adjusted_pvalue,
    "a study": study,
    "pairs": lambda: dg.pairwise(X, np.arange(90) % 4, seed=1).to_frame()["pvalue"],
    "a screen": lambda: dg.pairwise(X, SCREEN, control=0, seed=1).to_frame()["pvalue"],
}


@pytest.mark.parametrize("name", WORK)
def test_results_equal_the_local_ones(executor, name, monkeypatch):
    tasks, submit = [], executor.submit
    monkeypatch.setattr(executor, "submit", lambda *a, **k: tasks.append(1) or submit(*a, **k))
    with dg.options(executor=executor):
        found = WORK[name]()
    assert len(tasks) >= 2
    assert_array_equal(found, WORK[name]())


def test_replicates_keep_their_order(executor):
    with dg.options(executor=executor):
        found = dg.disco(X, GROUPS, seed=1).null_distribution
    assert_allclose(found, dg.disco(X, GROUPS, seed=1).null_distribution, rtol=1e-10)


def test_a_workers_error_reaches_the_caller(executor):
    with dg.options(executor=executor), pytest.raises(ValueError, match="must return the shape"):
        study(dg.alternatives.NoncentralT())


def test_a_pool_gets_the_data_once_for_each_worker(monkeypatch):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        sent = tasks_sent_to(pool, monkeypatch)
        with dg.options(executor=pool, memory="1 MiB"):
            dg.disco(X, GROUPS, permutations=9999)
    assert len(sent) == 2


@pytest.mark.parametrize("has_a_disk", [True, False])
def test_a_pool_maps_large_data_from_one_file(monkeypatch, tmp_path, has_a_disk):
    x = np.random.default_rng(2).normal(size=(1100, 150))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        sent = tasks_sent_to(pool, monkeypatch)
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / ("" if has_a_disk else "absent")))
        with dg.options(executor=pool):
            found = dg.disco(x, HALVES, permutations=99, seed=1)
    assert found.pvalue == dg.disco(x, HALVES, permutations=99, seed=1).pvalue
    assert (max(sent) < x.nbytes / 100) == has_a_disk
    assert not list(tmp_path.iterdir())


def reporting(pipe, ballast, rng, size):
    pipe.send(size)
    return GENERATE(rng, size)


def test_a_generator_is_pickled_in_the_pools_own_way():
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    with ProcessPoolExecutor(1, spawn) as pool, dg.options(executor=pool):
        study(partial(reporting, theirs, np.ones(200_000)))
    assert ours.poll(60)
    assert ours.recv() == 5


def tasks_sent_to(pool, monkeypatch):
    """A list that gets the bytes of each task."""
    sizes, submit = [], pool.submit
    monkeypatch.setattr(pool, "submit", lambda *a: sizes.append(len(pickle.dumps(a))) or submit(*a))
    return sizes


@dataclass
class Watched:
    """A generator that notes each process which unpickles it, and can kill one worker."""

    folder: Path
    kills: bool = False

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / "arrivals").open("a") as file:
            print(os.getpid(), file=file)

    def __call__(self, rng, size):
        self.calls = getattr(self, "calls", 0) + 1
        (self.folder / f"ran {os.getpid()}").touch()
        if self.kills and self.calls == 4 and not (self.folder / "killed").exists():
            (self.folder / "killed").touch()
            os._exit(1)
        return GENERATE(rng, size)


def test_dask_gets_the_data_once_for_each_worker(dask_client, tmp_path):
    with dg.options(executor=dask_client):
        study(Watched(tmp_path))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert {arrivals.count(path.name.split()[1]) for path in tmp_path.glob("ran *")} == {1}


def test_a_budget_is_divided_among_those_on_one_device(dask_client):
    def sharers():
        shared = executors.for_tasks(Settings(executor=dask_client))
        return shared.sharing_host, shared.sharing_gpu

    def visible(devices):
        os.environ["CUDA_VISIBLE_DEVICES"] = devices

    dask_client.run(visible, "0,1")
    assert sharers() == (2, 2)
    dask_client.run(visible, "1,0", workers=list(dask_client.nthreads())[:1])
    assert sharers() == (2, 1)


def test_workers_that_join_later_get_tasks(monkeypatch):
    """Sixteen tasks must wait at once, though there was one worker when the call began."""
    barrier, widths, clock = threading.Barrier(16), iter([1, 1]), itertools.count()
    monkeypatch.setattr(executors, "width", lambda _: next(widths, 16))
    monkeypatch.setattr(executors, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with ThreadPoolExecutor(16) as pool:
        arrivals = []
        executors.spread(pool, lambda _: barrier.wait(60), range(16), arrivals.append)
    assert sorted(arrivals) == list(range(16))


def test_a_worker_is_killed_in_mid_run(dask_client, tmp_path):
    with dg.options(executor=dask_client):
        found = study(Watched(tmp_path, kills=True), checkpoint=tmp_path / "study.jsonl")
    assert (tmp_path / "killed").exists()
    assert_array_equal(found, study())
    dask_client.wait_for_workers(2, timeout=60)


def test_a_worker_dies_with_its_share_of_the_tiles(dask_client, tmp_path):
    marker = str(tmp_path / "killed")

    def die_in_the_next_share():
        from discogpu.engine.distances.tiles import Tiles

        def dying(tiles, rows, columns, tile=Tiles.tile):
            if rows != columns and not os.path.exists(marker):
                Path(marker).touch()
                os._exit(1)
            return tile(tiles, rows, columns)

        Tiles.tile = dying

    dask_client.run(die_in_the_next_share)
    with dg.options(executor=dask_client):
        found = dg.disco(TALL, HALVES, permutations=99, seed=1)
    expected = dg.disco(TALL, HALVES, permutations=99, seed=1)
    assert Path(marker).exists()
    assert found.pvalue == expected.pvalue
    assert_allclose(found.statistic, expected.statistic, rtol=1e-9)
    dask_client.wait_for_workers(2, timeout=60)


@pytest.mark.parametrize("kind", ["HDF5", "memory map", "few rows"])
def test_what_is_not_sent_to_other_processes(tmp_path, kind):
    import h5py

    np.save(tmp_path / "x.npy", TALL)
    refusing = SimpleNamespace(submit=lambda *_: pytest.fail("a task was sent"))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        x = {
            "HDF5": file.create_dataset("x", data=TALL),
            "memory map": np.load(tmp_path / "x.npy", mmap_mode="r"),
            "few rows": TALL[:200],
        }[kind]
        with dg.options(executor=refusing):
            found = dg.disco(x, HALVES[: len(x)], bins=20, seed=1)
        assert found.pvalue == dg.disco(x[:], HALVES[: len(x)], bins=20, seed=1).pvalue
