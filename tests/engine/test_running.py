"""Being a good guest: threads, Ctrl-C, global state and the progress bar."""

import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import discogpu as dg
from discogpu.backend import threads
from discogpu.backend.settings import current
from discogpu.engine import progress

X = np.random.default_rng(0).normal(size=(600, 6))
GROUPS = np.arange(600) % 3


def blas_threads():
    return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_threads_do_not_disturb_each_other():
    before, barrier = blas_threads(), threading.Barrier(4)

    def work(seed):
        with dg.options(memory=(seed + 1) * 2**22):
            barrier.wait(60)
            return dg.disco(X, GROUPS, seed=seed).pvalue, current().memory

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(4)))
    assert found == [(dg.disco(X, GROUPS, seed=s).pvalue, (s + 1) * 2**22) for s in range(4)]
    assert blas_threads() == before


def test_blas_gives_up_the_cores_that_workers_take():
    before, seen = blas_threads(), []
    threads.each(lambda _: (blas_threads(), threading.get_ident()), range(4), seen.append, 2)
    assert {count for count, _ in seen} == {max(1, before // 2)}
    assert threading.get_ident() not in {thread for _, thread in seen}


def test_global_random_state_is_untouched():
    def state():
        return random.getstate(), repr(np.random.get_state())  # noqa: NPY002

    before, generate = state(), dg.alternatives.NoncentralT()
    first, second = dg.disco(X, GROUPS, bins=20), dg.disco(X, GROUPS, bins=20)
    dg.power(generate, generate.groups, simulations=5)
    assert state() == before
    assert first.seed != second.seed
    assert dg.disco(X, GROUPS, bins=20, seed=first.seed).pvalue == first.pvalue


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_of_hours():
    script = """
import signal, sys, threading, numpy as np, discogpu as dg
signal.signal(signal.SIGINT, signal.default_int_handler)
timer = threading.Timer(1, print, ["running"], {"flush": True})
timer.start()
try:
    with dg.options(memory="256 MiB"):
        dg.disco(np.random.default_rng(0).normal(size=(30000, 5)), np.arange(30000) % 2,
                 permutations=10**6)
except KeyboardInterrupt:
    timer.join()
    sys.exit(40 + threading.active_count())
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 41  # and no worker is left
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("terminal", "wanted", "delay", "shown"),
    [(True, None, 0, True), (True, None, 600, False), (False, None, 0, False),
     (True, False, 0, False), (False, True, 0, True)],
)  # fmt: skip
def test_when_the_bar_shows(capsys, monkeypatch, terminal, wanted, delay, shown):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with dg.options(progress=wanted):
        dg.disco(X, GROUPS)
        dg.disco_model("~ A + B", {"A": GROUPS == 0, "B": X[:, 0]}, response=X)
    out, err = capsys.readouterr()
    assert (out, "%|" in err) == ("", shown)
