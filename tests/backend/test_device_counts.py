"""What a GPU is asked to do. On the emulator these counts are exact, and so can be tests."""

import contextlib
import re
import threading
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

import discogpu as dg
from discogpu.backend.base import Backend
from discogpu.engine.procedures.null import Null
from discogpu.engine.session import Session
from discogpu.studies.study import Study
from tests.emulator.ledger import recording
from tests.every_function import CALLS, GROUPS, TESTS, X, study


def ledger_of(work):
    work()  # the first call of a process also probes the device
    with recording() as ledger:
        work()
    return ledger


def test_a_missing_device_context_is_caught(emulated, monkeypatch):
    with emulated.cuda.Device(1):
        x = emulated.asarray(X)
    monkeypatch.setattr(
        "discogpu.backend.with_cupy.CuPyBackend.active", lambda _: contextlib.nullcontext()
    )
    with pytest.raises(ValueError, match="current device"):
        dg.disco(x, GROUPS)


def test_a_numpy_operand_is_caught(emulated, monkeypatch):
    monkeypatch.setattr(
        Backend, "arange", lambda _, start, stop, dtype=None: np.arange(start, stop)
    )
    with pytest.raises(TypeError, match=r"numpy\.ndarray"):
        dg.disco(emulated.asarray(X), GROUPS)


@pytest.mark.parametrize("name", CALLS)
def test_the_device_does_the_work_with_few_crossings(emulated, name, monkeypatch):
    places, start = [], Session.__init__
    monkeypatch.setattr(
        Session, "__init__", lambda s, b, *more: start(s, b, *more) or places.append(b.name)
    )
    ledger = ledger_of(lambda: CALLS[name](emulated.asarray))
    assert set(places) == {"cupy"} or name == "one sample on the host"  # which is checked there
    assert ledger.count("gemm32", "gemm64", "sort") > 0 or name == "residuals"
    jobs = len(places)  # a model has a few for each term, which decide what to take out for it
    assert ledger.count("wait") <= max(40, 6 * jobs)
    assert ledger.count("upload") <= max(60, 6 * jobs)


@pytest.mark.parametrize("name", TESTS)
def test_counts_do_not_grow_with_the_permutations(emulated, name):
    with dg.options(precision="float64"):  # re-checks depend on the draws
        few, many = (
            ledger_of(lambda count=count: TESTS[name](emulated.asarray, permutations=count))
            for count in (100, 1000)
        )
    rechecks = name in ("screened", "screened omnibus")  # which insist on their screen
    assert many.launches <= few.launches * (2 if rechecks else 1)
    assert many.count("wait", "upload") <= few.count("wait", "upload") + 2 * (name == "screened")


@pytest.mark.parametrize("form", ["points", "distances", "study"])
def test_counts_do_not_grow_with_the_data_sets(emulated, rng, form):
    def work(size):
        if form == "study":
            return study(emulated.asarray, size)
        x = rng.normal(size=(size, 20, 6))
        x = emulated.asarray(np.array(list(map(pdist, x))) if form == "distances" else x)
        return dg.disco_batch(x, GROUPS[:20], distance=form == "distances")

    few, many = (ledger_of(lambda size=size: work(size)) for size in (10, 200))
    assert (many.launches, many.count("wait")) == (few.launches, few.count("wait"))
    assert many.bytes("wait") < 200 * 400  # and no replicates come down


def test_a_study_draws_while_it_tests(emulated, monkeypatch):
    second_draw, draws, test = threading.Event(), [], Study.test

    def put(x):
        draws.append(x)
        if len(draws) == 2:
            second_draw.set()
        return emulated.asarray(x)

    def waiting(*arguments):
        assert second_draw.wait(60)
        return test(*arguments)

    monkeypatch.setattr(Study, "test", waiting)
    study(put)


def test_pairwise_uploads_the_data_once(emulated, rng):
    x = rng.normal(size=(200, 500))
    ledger = ledger_of(lambda: dg.pairwise(x, np.arange(200) % 5, permutations=9, backend="cupy"))
    assert x.nbytes <= ledger.bytes("upload") < 1.1 * x.nbytes


def test_few_replicates_are_checked_again(emulated, rng, monkeypatch):
    doubtful, settle = [], Null._in_batches
    monkeypatch.setattr(Null, "_in_batches", lambda n, d: doubtful.append(len(d)) or settle(n, d))
    dg.disco(emulated.asarray(rng.normal(size=(2000, 1000))), np.arange(2000) % 4, seed=1)
    assert 0 < sum(doubtful) < 20


def test_the_planner_prices_the_precision_that_will_run(emulated, rng, monkeypatch):
    x, groups = emulated.asarray(rng.normal(size=(1000, 6))), np.arange(1000) % 12
    assert ledger_of(lambda: dg.disco(x, groups, permutations=99)).work("gemm32") > 1e9
    monkeypatch.setenv("CUPY_TF32", "1")
    assert ledger_of(lambda: dg.disco(x, groups, permutations=99)).work("gemm64") < 1e8


ROWS = np.arange(1500)
FACTORS = {"A": ROWS % 2 == 0, "B": ROWS % 3 == 0}
LARGE = {
    "disco": lambda x: dg.disco(x[:, :20], ROWS % 3, permutations=199),
    "many groups": lambda x: dg.disco(x[:, :20], ROWS % 300, permutations=49),
    "one column": lambda x: dg.disco(x[:, 0], ROWS % 3),
    "a model": lambda x: dg.disco_model("~ A * B", FACTORS, response=x[:, :20], permutations=49),
    "pairwise": lambda x: dg.pairwise(x[:, :20], np.maximum(0, ROWS // 50 - 26), control=0),
    "a batch": lambda x: dg.disco_batch(x[:50].T, ROWS[:50] % 2, permutations=199),
    "manova": lambda x: dg.manova(x[:, :20], ROWS % 3, permutations=199),
    "energy_distance": lambda x: dg.energy_distance(x[:150], x[150:300]),
    "residuals": lambda x: dg.residuals(x, ROWS % 3),
}


@pytest.mark.parametrize("name", LARGE)
def test_the_pool_stays_within_the_budget(emulated, rng, name):
    wide = name == "energy_distance"
    x = emulated.asarray(rng.normal(size=(300, 10_000) if wide else (1500, 1500)))
    with dg.options(memory=2**24), recording() as ledger:
        result = LARGE[name](x)
    assert 0 < ledger.peak - getattr(result, "nbytes", 0) <= 2**24


def test_a_study_with_device_draws_uploads_none_of_its_data(emulated):
    paper = dg.alternatives.NoncentralT(dimension=500, group_size=6)
    ledger = ledger_of(
        lambda: dg.power(paper, paper.groups, simulations=100, draws="device", backend="cupy")
    )
    data = 4 * 100 * 24 * 500
    assert ledger.bytes("upload") < data / 100
    assert ledger.bytes("wait") < data / 8  # four data sets come down twice, to be checked
    # One for each call of rng, in the study and in the check on four data sets.
    assert sum(event.name.startswith("draw_") for event in ledger.events) == 4


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_batch_goes_up_once_in_its_own_dtype_and_max_t_stays_there(emulated, rng, dtype):
    x = rng.poisson(2, (200, 120)).astype(dtype)
    ledger = ledger_of(
        lambda: dg.disco_batch(x, GROUPS, adjust="max-t", permutations=199, backend="cupy")
    )
    assert x.nbytes <= ledger.bytes("upload") < x.nbytes + 20_000
    assert ledger.bytes("wait") < 200 * 100


@pytest.mark.parametrize("control", [None, 0])
def test_comparisons_are_batched(emulated, rng, control):
    sizes = rng.integers(8, 14, 20) if control is None else [300, *rng.integers(8, 14, 190)]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    x = emulated.asarray(rng.normal(size=(len(groups), 6)))
    ledger = ledger_of(lambda: dg.pairwise(x, groups, control=control, permutations=99))
    assert ledger.launches < 4 * 190
    assert ledger.count("wait") < 30


def test_city_blocks_are_one_fused_step(emulated, rng):
    x = emulated.asarray(rng.poisson(3, (120, 300)))
    ledger = ledger_of(lambda: dg.disco(x, GROUPS, metric="braycurtis", permutations=9))
    assert ledger.bytes("elementwise") < 8 * 120 * 120 * 300 / 3
    assert ledger.work("elementwise") == pytest.approx(120 * 120 * 300, rel=0.02)


def test_a_gather_is_not_charged_for_its_whole_table(emulated):
    table, places = emulated.zeros(10**6), emulated.arange(100)
    assert ledger_of(lambda: table.take(places)).bytes("elementwise") == 100 * (32 + 8 + 8)


def test_columns_do_not_take_a_launch_for_each_row(emulated, rng):
    x = emulated.asarray(rng.normal(size=(2000, 20)))
    ledger = ledger_of(lambda: dg.by_column(x, np.arange(2000) % 2, permutations=19))
    assert ledger.launches < 500


def test_the_spatial_medians_take_few_launches(emulated, rng):
    x = emulated.asarray(rng.normal(size=(2000, 50)))
    ledger = ledger_of(lambda: dg.dispersion_test(x, np.arange(2000) % 4, permutations=19))
    assert ledger.launches < 300


@pytest.mark.parametrize("test", [dg.disco, lambda x, g, **k: dg.disco_batch(x.T, g, **k)])
def test_host_input_is_sent_as_it_is(emulated, rng, test):
    dense = (rng.random((120, 2000)) * (rng.random((120, 2000)) < 0.1)).astype(np.float32)
    for x, size in ((dense, dense.nbytes), (sparse.csr_array(dense), 8 * np.count_nonzero(dense))):
        ledger = ledger_of(lambda x=x: test(x, GROUPS, permutations=9, backend="cupy"))
        assert size <= ledger.bytes("upload") < size + 60_000


def test_each_fused_step_compiles_with_the_real_compiler(emulated, capsys):
    """The emulator has used g++. `doctor` runs every step."""
    from cupy._core.core import add_cupy_include_dirs
    from cupy.cuda import compiler

    from discogpu.cli.main import main
    from tests.emulator.kernels import requested

    assert main(["doctor", "--backend", "cupy"]) == 0
    steps = set(
        re.findall(r"the fused step (\w+) agrees with its plain form: ok", capsys.readouterr().out)
    )
    assert {"apart", "draw_normals", "redraw_gamma", "hashed", "square_sums", "stretch"} <= steps
    headers = find_spec("nvidia") and find_spec("nvidia.cuda_runtime")
    if not headers or not find_spec("nvidia.cuda_nvrtc"):
        pytest.skip("needs nvidia-cuda-nvrtc-cu12 and nvidia-cuda-runtime-cu12")
    include = f"-I{headers.submodule_search_locations[0]}/include"
    for step in steps:
        source, options = next(
            item for item in requested.items() if re.search(rf"void _?{step}\(", item[0])
        )
        assert compiler.compile_using_nvrtc(
            source, add_cupy_include_dirs((*options, include)), arch="86"
        )[0]
