"""The one fixture through which engine tests run on each array library."""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import discogpu as dg
from discogpu.backend.base import Backend, UnusableBackendError
from discogpu.backend.choose import home_of, named
from discogpu.engine import planner
from discogpu.engine.kernels import gate
from tests import emulator

BACKENDS = ("numpy", "kernels", "strict", "torch", "jax", "cupy")
THOROUGH = (
    "tests/snapshots/", "tests/properties/", "tests/contracts/test_budget.py",
    "tests/engine/test_memory.py", "tests/engine/test_float32_distances.py", "tests/test_typing.py",
)  # fmt: skip
"""With all tests on array-api-strict, these have the mark that the README's command leaves out."""

os.environ.pop("DISCOGPU_BACKEND", None)
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # idle threads would spin on a busy core
os.environ.setdefault("MPLBACKEND", "Agg")
with suppress(PackageNotFoundError):  # JAX compiles each shape, and aborts on a flag that it lacks
    flags = "--xla_backend_optimization_level=0"
    if version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)

PATIENT = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **PATIENT)
settings.register_profile("long", max_examples=1000, derandomize=False, **PATIENT)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        action="append",
        choices=BACKENDS,
        help="test this backend only, and fail if it does not work; by default all that work here",
    )
    parser.addoption(
        "--emulate-gpu",
        action="store_true",
        help="with --backend cupy: run the backend tests on CuPy with emulated devices; needs g++",
    )
    parser.addoption(
        "--update-snapshots",
        action="store_true",
        help="write the transcripts in tests/snapshots again where they differ; not with -n",
    )


def pytest_configure(config):
    if config.getoption("--emulate-gpu"):
        emulator.install()


@cache
def works(name):
    try:
        library(name)
    except UnusableBackendError:
        return False
    return True


def backends(config):
    return config.getoption("--backend") or list(filter(works, BACKENDS))


def pytest_report_header(config):
    return f"backends: {', '.join(backends(config))}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that need a device which is not here are left out. `-m` finds its marks."""
    emulating = config.getoption("--emulate-gpu")
    lacking = set() if emulating else {"emulated"} if works("cupy") else {"emulated", "gpus"}

    def wanted(item):
        needs = {"lib", "gpus", "emulated"} & set(item.fixturenames)
        if needs:
            item.add_marker("backend")
        is_strict = "lib" in needs and item.callspec.params["lib"] == "strict"
        if is_strict or item.nodeid.startswith(THOROUGH):
            item.add_marker("thorough")
        return not needs & lacking and (needs or not emulating)

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


def pytest_sessionstart(session):
    for name in session.config.getoption("--backend") or ():
        try:
            library(name)
        except UnusableBackendError as error:
            pytest.exit(f"--backend {name}: {error}", returncode=1)


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        metafunc.parametrize("lib", backends(metafunc.config), indirect=True)


@dataclass
class Library:
    """``lib(x)`` puts a host array on the library's device, with its dtype."""

    name: str
    backend: Backend

    def __call__(self, x):
        x = np.array(x, order="C")
        with self.backend.active():
            return self.backend.xp.asarray(x, device=self.backend.device)

    def host(self, x):
        assert self.backend.holds(x), "the result left its device"
        return home_of(x).to_host(x)


def library(name):
    if name == "strict":  # like a GPU, device1 refuses np.asarray and arrays from elsewhere
        return Library(name, home_of(strict.zeros(1, device=strict.Device("device1"))))
    if name == "kernels":  # NumPy, with the compiled kernels
        gate.load()
        return Library(name, named("numpy"))
    return Library(name, named(name))


@pytest.fixture
def lib(request):
    found = library(request.param)
    with dg.options(kernels=found.name == "kernels"):
        yield found


@pytest.fixture
def gpus():
    """CuPy itself, if it has a device, whether real or emulated."""
    return sys.modules["cupy"]


@pytest.fixture
def emulated(gpus):
    """CuPy, for a test that needs the emulator's ledger."""
    return gpus


@pytest.fixture(autouse=True)
def _jax_in_its_default_mode():
    """Importing scikit-bio turns JAX's 64-bit types on for the whole process."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True)
def _kernels_only_on_request(monkeypatch):
    """So that which path a test takes does not depend on the tests before it."""
    monkeypatch.setattr(
        gate,
        "_Account",
        type("Fresh", (gate._Account,), {"loaded": None, "forgone": 0.0, "recorded": 0.0}),
    )
    monkeypatch.setattr(gate, "NOTICEABLE", float("inf"))


@pytest.fixture
def force_algorithm(monkeypatch):
    return lambda algorithm: monkeypatch.setattr(planner, "ALGORITHMS", (algorithm,))


@pytest.fixture
def rng():
    return np.random.default_rng(2010)
