"""When the kernels are loaded or compiled, and their cache."""

import _thread
import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import discogpu as dg
from discogpu.backend import host_memory
from discogpu.engine.algorithms.compiled import Compiled
from discogpu.engine.kernels import gate, record
from discogpu.engine.progress import Meter

pytest.importorskip("numba")

PACKAGE = Path(dg.__file__).parent
PACKS = """
import numpy as np
from discogpu.engine.kernels.stream import relabel
from discogpu.engine.progress import progress_bar
out = np.zeros((1, 1, 32), np.uint8)
with progress_bar(True):
    relabel(np.arange(32, dtype=np.int32)[None], np.ones(32, np.uint8), 0, out)
print(out.sum())
"""


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """Forget what this process has counted, and keep what is on the disk."""

    def start():
        state = {"loaded": None, "forgone": 0.0, "recorded": 0.0}
        monkeypatch.setattr(gate, "_Account", type("Fresh", (gate._Account,), state))
        record.read.cache_clear()

    monkeypatch.setattr(record, "_folder", lambda: tmp_path)
    monkeypatch.setattr(gate, "NOTICEABLE", 0.1)
    start()
    yield start
    record.read.cache_clear()


def runs_with_kernels(seconds, planned, saving, kind="tables"):
    if (found := gate.kernels_for("auto", saving, kind)) is None:
        gate.note_forgone(seconds, planned, saving)
    return found is not None


def test_earlier_processes_count_by_their_measured_time(new_process):
    """The planner expects 4 s, and this machine takes 15."""
    assert not runs_with_kernels(15, 4, 3)
    new_process()
    assert runs_with_kernels(15, 4, 3)


def test_many_processes_with_one_small_test_never_compile(new_process, tmp_path):
    for _ in range(50):
        new_process()
        assert not runs_with_kernels(0.4, 0.4, 0.3)
    assert not list(tmp_path.iterdir())


def test_cached_kernels_are_loaded_once_they_would_have_paid(new_process, tmp_path):
    (tmp_path / "sums.nbi").touch()
    record.write(compiled=record.stamp(), kinds=["tables"])
    assert [runs_with_kernels(0.4, 0.4, 0.3) for _ in range(4)] == [False, False, True, True]


def test_one_cached_kernel_does_not_pass_for_all(new_process, tmp_path):
    (tmp_path / "stacks.nbi").touch()
    record.note_saved()
    record.note_run({"Small"})
    assert not runs_with_kernels(2.4, 2.4, 2, "tables")
    new_process()
    assert runs_with_kernels(2.4, 2.4, 2, "Small")


def test_work_is_recorded_until_the_kernels_change(new_process, rng, monkeypatch, force_algorithm):
    force_algorithm(Compiled)
    record.note_saved()
    for k in (2, 40):
        with dg.options(kernels=True):
            dg.disco(rng.normal(size=(400, 5)), np.arange(400) % k, permutations=9)
    assert len(set(record.read().kinds) & {"tables", "rows", "lookups"}) == 2
    record.note_saved()
    assert "tables" in record.read().kinds
    monkeypatch.setattr(record, "stamp", lambda: "other code")
    record.note_saved()
    assert record.read().kinds == ()


CHANGED_NUMBA = """
import numba.core.caching, numba.core.runtime, discogpu as dg
from discogpu.engine.kernels import gate
{change}
gate.NOTICEABLE, gate.cost = 0, lambda kind: 0
print([dg.disco(*dg.datasets.iris(), seed=1).pvalue for _ in range(2)])
with dg.options(kernels=True):
    dg.disco(*dg.datasets.iris())
"""


@pytest.mark.parametrize(
    "change",
    [
        "numba.core.caching.IndexDataCacheFile.__init__ = lambda *_, **__: None",
        "numba.core.caching.FunctionCache.flush = numba.core.runtime.rtsys.initialize = None",
    ],
    ids=["on import", "on compiling"],
)
def test_a_change_inside_numba_leaves_the_array_api_path(change, tmp_path):
    command = [sys.executable, "-c", CHANGED_NUMBA.format(change=change)]
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.stdout == "[0.001, 0.001]\n", done.stderr
    assert "kernels=True needs Numba, which is absent or does not work" in done.stderr


def test_a_real_test_is_counted(new_process, rng):
    dg.disco(rng.normal(size=(600, 5)), np.arange(600) % 8)
    assert gate._Account.forgone > 0


@pytest.mark.parametrize("text", ["", "[1]", '{"forgone": "x"}', '{"slowness": NaN}'])
def test_a_damaged_record_counts_as_new(new_process, text):
    record._path().write_text(text)
    assert record.read() == record.Record()


def test_without_numba(new_process, monkeypatch):
    monkeypatch.setitem(sys.modules, "discogpu.engine.kernels.primitives", None)
    monkeypatch.setattr(gate, "NOTICEABLE", 0)
    monkeypatch.setattr(gate, "cost", lambda kind: 0)
    assert dg.disco(*dg.datasets.iris(), seed=1).pvalue == 0.001
    with pytest.raises(ValueError, match=r"needs Numba.*`fast`"), dg.options(kernels=True):
        dg.disco(*dg.datasets.iris())


def test_with_the_compiler_turned_off(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert gate.kernels_for(True, 1e9, "any") is gate.kernels_for("auto", 1e9, "any") is None


def test_the_cache_follows_all_its_sources_and_survives_damage(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "discogpu", ignore=shutil.ignore_patterns("*.nb?"))
    cache, layout = tmp_path / "cache", tmp_path / "discogpu/engine/kernels/layout.py"

    def compiles(expected):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-c", PACKS]
        done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == f"{expected}\n", done.stderr
        return "compiling kernel 1" in done.stderr

    assert [compiles(32), compiles(32)] == [True, False]
    layout.write_text(layout.read_text("utf-8").replace("LANES = 32", "LANES = 16"), "utf-8")
    assert compiles(16)
    for pattern, length in (("*.nbc", 100), ("*.nbi", 0)):
        for path in cache.rglob(pattern):
            os.truncate(path, length)
        assert compiles(16)
    assert not compiles(16)


@pytest.mark.parametrize("when", ["no folder", "a full disk"])
def test_a_cache_that_cannot_be_written_is_no_error(monkeypatch, when):
    from numba.core import caching

    from discogpu.engine.kernels.compiling import kernel

    reached = []

    def refuse(*_):
        reached.append(when)
        raise PermissionError

    target = (
        (caching._CacheLocator, "ensure_cache_path")
        if when == "no folder"
        else (caching.IndexDataCacheFile, "save")
    )
    monkeypatch.setattr(*target, refuse)
    assert kernel(twice)(21) == 42
    assert reached


def twice(x):
    return 2 * x


def test_a_layout_beyond_16_bits_is_refused():
    source = (PACKAGE / "engine/kernels/layout.py").read_text("utf-8")
    with pytest.raises(ImportError, match="16 bits"):
        exec(source.replace("HEIGHT = 192", "HEIGHT = 384"), {})


def test_progress_and_ctrl_c_with_kernels(rng, monkeypatch, force_algorithm):
    force_algorithm(Compiled)
    x, groups, seen = rng.normal(size=(1500, 5)), np.arange(1500) % 3, []

    def watched(stop_at):
        def report(fraction):
            seen.append(fraction)
            if stop_at < sum(seen) <= stop_at + fraction:
                _thread.interrupt_main()

        seen.clear()
        bar = nullcontext(Meter(report))
        monkeypatch.setattr("discogpu.engine.session.progress_bar", lambda _: bar)
        with dg.options(kernels=True, progress=True):
            dg.disco(x, groups, permutations=20_000, seed=1)

    watched(9)
    assert sum(seen) == pytest.approx(1, abs=0.11)
    with pytest.raises(KeyboardInterrupt):
        watched(0.1)
    assert sum(seen) < 0.8


def test_free_memory_on_windows(monkeypatch, tmp_path):
    def fill(status):
        assert status._obj[0] == ctypes.sizeof(status._obj) == 64
        status._obj[2] = 40 * 2**30

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.delattr(os, "sysconf")
    assert host_memory.free_memory_under(tmp_path) == 40 * 2**30
