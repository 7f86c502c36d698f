"""Choosing a backend, and the ways of each library."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.backend import choose as choosing
from discogpu.backend.base import Backend, UnusableBackendError
from discogpu.backend.settings import current
from discogpu.engine.algorithms.gathers import Gathers
from discogpu.engine.algorithms.products import Products
from discogpu.engine.distances.tiles import tile_side
from discogpu.engine.session import Session

X = np.random.default_rng(0).normal(size=(60, 6))
GROUPS = np.arange(60) % 3
DEVICE = strict.Device("device1")


def has_gpu():
    try:
        return choosing.named("cupy").on_gpu
    except UnusableBackendError:
        return False


def test_precedence(monkeypatch):
    x = strict.asarray(X, device=DEVICE)
    assert choosing.choose(x, current()).device == DEVICE
    monkeypatch.setenv("DISCOGPU_BACKEND", "numpy")
    assert choosing.choose(x, current()).name == "numpy"
    with dg.options(backend="jax"), dg.options(memory=10**6):
        assert (current().backend, current("torch").backend) == ("jax", "torch")
    assert current().backend == "numpy"
    monkeypatch.setenv("DISCOGPU_BACKEND", "gpu")
    with pytest.raises(ValueError, match="DISCOGPU_BACKEND"):
        dg.disco(X, GROUPS)


def test_data_moves_to_the_named_backend_and_back(lib):
    expected = dg.disco(X, GROUPS, seed=1)
    assert dg.disco(lib(X), GROUPS, seed=1, backend="numpy").pvalue == expected.pvalue
    assert lib.backend.holds(dg.residuals(lib(X), GROUPS, backend="numpy"))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "discogpu.backend.with_cupy", None)
    with pytest.raises(ValueError, match=r"Install .* cuda12 and cuda13"):
        dg.disco(X, GROUPS, backend="cupy")


@pytest.mark.parametrize(
    "bad",
    [{"memory": "lots"}, {"memory": 0}, {"precision": "half"}, {"executor": 2}, {"device": 1}],
)
def test_bad_options(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))), dg.options(**bad):
        dg.disco(X, GROUPS)


@pytest.mark.backend
def test_real_cupy_with_no_driver():
    pytest.importorskip("cupy")
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(ValueError, match=r"installed but cannot use a GPU.*driver"):
        dg.disco(X, GROUPS, backend="cupy")
    if choosing._first_with_gpu() not in ("torch", "jax"):
        assert choosing.choose(X, current("auto")).name == "numpy"


def test_pytest_fails_for_a_backend_that_does_not_work():
    if has_gpu():
        pytest.skip("there is a GPU")
    command = [sys.executable, "-m", "pytest", "--backend", "cupy", "--collect-only", __file__]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "--backend cupy" in done.stdout + done.stderr) == (1, True)


@pytest.mark.backend
def test_cupy_has_each_function_and_keyword_that_we_use():
    pytest.importorskip("cupy")
    from array_api_compat import cupy as xp

    seen = set()
    for path in Path(dg.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        keywords = {id(n.func): n.keywords for n in ast.walk(tree) if isinstance(n, ast.Call)}
        for node in ast.walk(tree):
            _, found, name = (
                f".{ast.unparse(node)}".rpartition(".xp.")
                if isinstance(node, ast.Attribute)
                else ("", "", "")
            )
            if not found or not name.replace(".", "_").isidentifier():
                continue
            target = xp
            for part in name.split("."):
                target = getattr(target, part)
            if passed := {keyword.arg for keyword in keywords.get(id(node), ())}:
                assert passed <= set(inspect.signature(target).parameters), (name, passed)
            seen.add(name)
    assert {"sort", "linalg.cholesky", "cumulative_sum", "searchsorted"} <= seen


@pytest.mark.backend
def test_torch_settings_change_nothing():
    torch = pytest.importorskip("torch")
    x, expected = torch.tensor(X, requires_grad=True), dg.disco(X, GROUPS, seed=1)
    with dg.options(precision="mixed"):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            under_autocast = dg.disco(x, GROUPS, seed=1)
            assert torch.is_autocast_enabled("cpu")
        torch.set_float32_matmul_precision("medium")
        try:
            reduced = dg.disco(x, GROUPS, seed=1)
            assert torch.get_float32_matmul_precision() == "medium"
        finally:
            torch.set_float32_matmul_precision("highest")
    assert under_autocast.pvalue == reduced.pvalue == expected.pvalue
    assert_allclose(under_autocast.null_distribution, expected.null_distribution, rtol=1e-5)
    assert_allclose(reduced.null_distribution, expected.null_distribution, rtol=1e-11)
    coarse = x.to(torch.bfloat16)
    assert (
        dg.disco(coarse, GROUPS, seed=1).pvalue == dg.disco(coarse.double(), GROUPS, seed=1).pvalue
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.backend
def test_jax_in_its_default_mode():
    jax = pytest.importorskip("jax")
    x = jax.numpy.asarray(X)
    with jax.default_matmul_precision("bfloat16"), dg.options(precision="mixed"):
        result = dg.disco(x, GROUPS, seed=1)
    expected = dg.disco(np.asarray(x), GROUPS, seed=1)
    assert_allclose(result.statistic, expected.statistic, rtol=1e-12)
    assert result.pvalue == expected.pvalue
    assert (jax.config.jax_enable_x64, jax.numpy.ones(1).dtype) == (False, np.float32)
    assert dg.residuals(x, GROUPS).dtype == np.float32


@pytest.mark.parametrize("algorithm", [Products, Gathers])
@pytest.mark.backend
def test_jax_compiles_nothing_for_a_new_seed(force_algorithm, caplog, algorithm):
    jax = pytest.importorskip("jax")
    x = jax.numpy.asarray(np.round(X))  # with ties, so that the re-checks vary
    force_algorithm(algorithm)
    counts = []
    for seed in range(4):
        caplog.clear()
        with jax.log_compiles(), dg.options(precision="mixed"):
            dg.disco(x[:21, :1], GROUPS[:21], index=0.9, permutations=203, seed=seed)
        counts.append(caplog.text.count("Compiling"))
    assert counts[0] > 0
    assert counts[1:] == [0, 0, 0]


@pytest.mark.backend
def test_manova_with_very_many_permutations_needs_no_solver_on_the_device(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.delattr("array_api_compat.torch.linalg.eigvalsh")
    found, expected = (
        dg.manova(x, GROUPS, permutations=99_999, seed=1) for x in (torch.tensor(X), X)
    )
    assert found.pvalue == expected.pvalue


@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize(("p", "index", "k"), [(1, 1, 3), (6, 2, 3), (6, 1, 3), (6, 0.5, 50)])
def test_a_device_with_no_float64(rng, n, p, index, k):
    x, groups = (rng.normal(size=(n, p)) + 100).astype(np.float32), np.arange(n) % k
    on_device = strict.asarray(x, device=strict.Device("no_float64"))
    found, expected = (
        dg.disco(v, groups, index=index, permutations=99, seed=1) for v in (on_device, x)
    )
    assert abs(found.statistic - expected.statistic) <= 1e-6 * n  # the documented accuracy
    assert abs(found.pvalue - expected.pvalue) <= (0 if n == 200 else 0.021)


def test_bins_on_a_device_with_no_float64():
    x = X.astype(np.float32)
    on_device = strict.asarray(x, device=strict.Device("no_float64"))
    found, expected = (
        dg.disco(v, GROUPS, bins=20, permutations=99, seed=1) for v in (on_device, x)
    )
    assert found.pvalue == expected.pvalue


@pytest.fixture
def crossings(monkeypatch):
    """Counts waits for the strict device and transfers to and from it, and the largest download."""
    counts, array = Counter(), type(strict.zeros(1))

    def counted(owner, name):
        original = getattr(owner, name)

        def wrapper(x, *arguments, **keywords):
            if owner is array or isinstance(x, np.ndarray):
                counts[name] += 1
            if name == "__dlpack__":
                counts["largest"] = max(counts["largest"], x.size)
            return original(x, *arguments, **keywords)

        monkeypatch.setattr(owner, name, wrapper)

    for name in ("__bool__", "__int__", "__float__", "__index__", "__dlpack__"):
        counted(array, name)
    counted(strict, "asarray")
    return counts


@pytest.mark.parametrize("algorithm", [Products, Gathers])
@pytest.mark.parametrize("close", [False, True])
def test_crossings_grow_with_neither_tiles_nor_permutations(
    rng, crossings, force_algorithm, monkeypatch, algorithm, close
):
    x = rng.normal(size=(120, 20))
    x = strict.asarray(x[np.arange(120) % 9] + 1e-7 * x * (x > 2) if close else x, device=DEVICE)
    force_algorithm(algorithm)
    seen = []
    for block, permutations in [(2**22, 20), (2**22, 200), (400, 20)]:
        monkeypatch.setattr(Session, "largest_block", block)  # 400 makes tiles of side 20
        crossings.clear()
        dg.disco(x, np.arange(120) % 3, permutations=permutations, seed=1)
        assert crossings.pop("largest") == 2 * 120  # two sums for each row, and no tile
        seen.append(dict(crossings))
    assert seen[0] == seen[1] == seen[2]
    assert 0 < sum(seen[0].values()) < 25


def test_the_plan_for_a_gpu(rng, monkeypatch):
    """Only the plan: this runs on the strict device, which is told that it is a GPU."""
    monkeypatch.setattr(Backend, "on_gpu", True)
    monkeypatch.setattr(Backend, "free_memory", lambda self: 16 * 2**30)
    sessions, observe = [], Products.ask_within
    monkeypatch.setattr(
        Products, "ask_within", lambda r, *a: sessions.append(r.session) or observe(r, *a)
    )
    result = dg.disco(strict.asarray(X, device=DEVICE), GROUPS, seed=1)
    assert result.pvalue == dg.disco(X, GROUPS, seed=1).pvalue
    assert sessions[0].budget == 8 * 2**30
    assert tile_side(sessions[0], 50_000) >= 4096
