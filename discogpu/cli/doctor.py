"""``discogpu doctor``."""

from __future__ import annotations

import math
import os
import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from importlib.metadata import distributions
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.backend.base import Backend, UnusableBackendError
from discogpu.backend.choose import LIBRARIES, named
from discogpu.cli.demo import paper_analyses
from discogpu.engine.kernels import gate, record
from discogpu.engine.resampling.draws import key_of, variates
from discogpu.engine.variates import SAMPLERS

PAPER_F = (2.781, 3.568, 1.566, 124.597, 1.775)
"""The F statistics in the paper's tables, in the order of `paper_analyses`."""
PACKAGES = ("array-api-compat", "formulaic", "pandas", "scipy", "dask", "numba", *LIBRARIES)


def doctor(arguments: Namespace) -> int:
    """List the backends and devices, and check the results on each.

    The exit status is 1 after a mismatch, or if the backend that was named does not work.
    """
    system = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"discogpu {dg.__version__}, Python {platform.python_version()}, {system}")
    installed = {
        f"{d.name} {d.version}" for d in distributions() if (d.name or "").startswith(PACKAGES)
    }
    print(", ".join(sorted(installed)))
    for variable in ("DISCOGPU_BACKEND", "CUPY_TF32", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS"):
        if variable in os.environ:
            print(f"{variable}={os.environ[variable]}")

    with dg.options(backend="numpy", precision="float64", kernels=False):
        expected = _trials()
    required, failures = arguments.backend in LIBRARIES, 0
    libraries = [arguments.backend] if required else LIBRARIES
    for name in libraries:
        try:
            devices = named(name).devices()
        except UnusableBackendError as error:
            print(f"\n{name}: not usable\n  {error}")
            if required:
                failures += 1
            continue
        for device, description in devices:
            failures += _report(f"{name} on {description}", name, device, False, expected)
        if name == "numpy":
            failures += _report_kernels(expected)
    print(f"\n{failures} check(s) failed." if failures else "\nAll checks passed.")
    return int(failures > 0)


def _report(title: str, name: Any, device: Any, kernels: bool, expected: dict[str, Any]) -> int:
    """Print one device's checks, and return how many failed."""
    print(f"\n{title}", flush=True)
    failures = 0
    try:
        with dg.options(backend=name, device=device, progress=False, kernels=kernels):
            for check, passed in _checks(named(name, device), expected):
                print(f"  {check}: {'ok' if passed else 'MISMATCH'}", flush=True)
                if not passed:
                    failures += 1
    except Exception as error:  # the report must go on to the other devices
        print(f"  FAILED: {type(error).__name__}: {error}")
        failures += 1
    return failures


def _report_kernels(expected: dict[str, Any]) -> int:
    state = "cached" if record.is_cached() else "to be compiled now"
    try:
        gate.load()
    except UnusableBackendError as error:
        print(f"\ncompiled kernels: not usable\n  {error}")
        return 0
    return _report(f"numpy with the compiled kernels, {state}", "numpy", None, True, expected)


def _checks(backend: Backend, expected: dict[str, Any]) -> Iterator[tuple[str, bool]]:
    precision = "float64" if backend.has_float64 else "no float64"
    print(f"  {backend.free_memory() / 2**30:.1f} GiB free, {precision}")
    statistics = [result.statistic for result in paper_analyses().values()]
    yield "the paper's tables", bool(np.allclose(statistics, PAPER_F, rtol=0, atol=5e-4))

    digits, slack = (1e-9, 0) if backend.has_float64 else (1e-3, 0.011)
    with dg.options(precision="mixed"):
        for name, result in _trials().items():
            same_f = np.allclose(result.statistic, expected[name].statistic, rtol=digits, atol=0)
            same_p = np.allclose(result.pvalue, expected[name].pvalue, rtol=0, atol=slack)
            yield f"agrees with NumPy, {name}", bool(same_f and same_p)

    with backend.checking_fused() as agreement:
        if backend.name == "cupy":
            _use_each_fused_step(backend)
    for name, agrees in sorted(agreement.items()):
        yield f"the fused step {name.strip('_')} agrees with its plain form", agrees
    x, groups = np.random.default_rng(1).normal(size=(2000, 50)), np.arange(2000) % 4
    dg.disco(x, groups, seed=1)
    start = time.perf_counter()
    dg.disco(x, groups, seed=1)
    print(f"  N = 2000, p = 50, K = 4, 999 permutations: {time.perf_counter() - start:.3f} s")


def _use_each_fused_step(backend: Backend) -> None:
    x, rows = np.random.default_rng(0).gamma(2, size=(60, 8)), np.arange(60)
    factors = {"A": rows % 2 == 0, "B": rows % 5 < 2}
    common: dict[str, Any] = {"permutations": 19, "seed": 1}
    with warnings.catch_warnings(action="ignore"):
        dg.disco_model("~ A * B", factors, response=x, **common)
    dg.disco(x, rows % 3, metric="braycurtis", **common)
    dg.disco_batch(x.T, rows % 2, **common)
    dg.omnibus(x, rows % 2, **common)
    dg.disco_batch(x.reshape(5, 12, 8), rows[:12] % 2, **common)
    dg.dispersion_test(x, rows % 3, **common)
    dg.disco(*_wide(), **common)
    with backend.active():
        parameters = {
            "small poisson": (2.0, math.exp(-2)),
            "small binomial": (4.0, 1.0, 1 / 16),
            "large binomial": (20.5, 29.5, 0.5),
        }
        for name, sampler in SAMPLERS.items():
            given = parameters.get(name, (20.5, 0.5))
            variates(backend, name, key_of(1, 0), 500, *given[: sampler.parameters])


def _wide() -> tuple[Any, Any]:
    """Points that are wide enough for inner products in float32, and their groups."""
    return np.random.default_rng(0).normal(size=(1000, 2000)), np.arange(1000) % 2


def _trials() -> dict[str, Any]:
    """Results of small analyses that together use each of the engine's algorithms."""
    x, rows = np.random.default_rng(0).normal(size=(240, 8)), np.arange(240)
    groups, factors = rows % 3, {"A": rows % 2 == 0, "B": rows % 5 < 2}
    common: dict[str, Any] = {"permutations": 199, "seed": 1}
    model = dg.disco_model("~ A * B", factors, response=x, scheme="freedman-lane", **common)
    return {
        "three groups": dg.disco(x, groups, **common),
        "tied and close rows": dg.disco(x[rows % 7] + 1e-6 * x * (x > 2), groups, **common),
        "many groups": dg.disco(x, rows % 80, **common),
        "univariate, in strata": dg.disco(x[:, 0], groups, strata=rows // 40, **common),
        "index 2": dg.disco(x, groups, index=2, **common),
        "a model": model.terms["A:B"],
        "a batch": dg.disco_batch(x.reshape(8, 30, 8), groups[:30], **common),
    }
