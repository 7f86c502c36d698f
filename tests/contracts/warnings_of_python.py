"""Warnings that only a program can draw: a call that does, and the call that its text asks for."""

from unittest.mock import patch

import array_api_strict as strict
import numpy as np
import pandas as pd

import discogpu as dg
from discogpu.backend.choose import home_of
from discogpu.studies.diagnostics import Advice, Tested

RNG = np.random.default_rng(3)
X, GROUPS, IDS = RNG.normal(size=(12, 2)), np.arange(12) % 2, list("abcdefghijkl")
A, B = RNG.poisson(3, (2, 50))
BLOCKS = pd.Series(np.arange(12) // 4, IDS)[::-1]


def labelled(strata):
    return dg.disco(pd.DataFrame(X, IDS), pd.Series(GROUPS, IDS)[::-1], strata=strata)


def study(generate, **keywords):
    return dg.power(generate, GROUPS, simulations=4, chunk_size=2, **keywords)


def slow(draws):
    def generate(rng, size):
        return rng.normal(size=(size, 12, 2))

    def hear(self, tested, hear=Advice.hear):  # as if each draw on the host took a minute
        hear(self, Tested(tested.chunk, 60 * (tested.drawing > 0), 1, tested.detour))

    with patch.object(Advice, "hear", hear):
        study(generate, draws=draws)


def on_a_gpu(shifted):
    """array-api-strict refuses NumPy's arrays as operands, as CuPy does."""
    backend = home_of(strict.zeros(1))
    backend.on_gpu = True
    with patch("discogpu.studies.drawing.choose", lambda *_: backend):
        study(lambda rng, size: shifted(rng, (size, 12, 2)), draws="device")


def on_another_library(square):
    """As if a method meant another thing on array-api-strict's arrays."""
    with patch("discogpu.studies.drawing.choose", lambda *_: home_of(strict.zeros(1))):
        study(lambda r, size: square(r.normal(size=(size, 12))), draws="device", backend="auto")


def on_a_gpu_with(test):
    """array-api-strict's second device refuses to give its arrays to NumPy, as CuPy does."""
    backend = home_of(strict.zeros(1, device=strict.Device("device1")))
    backend.on_gpu = True
    with patch("discogpu.studies.own_tests.choose", lambda *_: backend):
        study(normal, tests={"mine": test})


def only_for_numpy(x, groups):
    if not isinstance(x, np.ndarray):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")
    return np.full(len(x), 0.5)


def normal(rng, size):
    return rng.normal(size=(size, 12, 2))


def sweep(dimension):
    grid = {"dimension": [dimension], "group_size": [3]}
    dg.sweep(dg.alternatives.NoncentralT, grid, tests=["disco", "pillai"], simulations=2)


def correlated(covariance):
    study(lambda r, size: r.multivariate_normal([0, 0], covariance, (size, 12)), draws="device")


# fmt: off
CALLS = {
    "has none and was left as it is": (
        lambda: labelled(BLOCKS.to_numpy()), lambda: labelled(BLOCKS),
    ),
    "groups looks like measurements": (
        lambda: dg.disco(A, B),
        lambda: dg.disco(np.concatenate([A, B]), [0] * len(A) + [1] * len(B)),
        lambda: dg.disco(A, B.astype(str)),
    ),
    "holds None, and was kept as a label": (
        lambda: dg.disco(X, [("a", None), ("a", 1), ("b", 1)] * 4),
        lambda: dg.disco(X, [None, ("a", 1), ("b", 1)] * 4, missing="drop"),
        lambda: dg.disco(X, [("a", "none"), ("a", 1), ("b", 1)] * 4),
    ),
    "data set(s) all rows are equal": (
        lambda: dg.disco_batch([X, 0 * X], GROUPS), lambda: dg.disco_batch([X], GROUPS),
    ),
    "counts as not rejecting in": (
        lambda: study(lambda r, size: r.random((size, 12, 1)) * [1, 2], tests="pillai"),
        lambda: study(lambda r, size: r.random((size, 12, 1)), tests="pillai"),
    ),
    "the power of MANOVA is given as NaN": (lambda: sweep(20), lambda: sweep(5)),
    "spends most of its time drawing": (lambda: slow("host"), lambda: slow("device")),
    "generate failed on the GPU's arrays": (
        lambda: on_a_gpu(lambda rng, shape: rng.normal(size=shape) + X),
        lambda: on_a_gpu(lambda rng, shape: rng.normal(loc=X, size=shape)),
    ),
    "generate makes other data on": (
        lambda: on_another_library(lambda x: x * x if isinstance(x, np.ndarray) else x),
        lambda: on_another_library(lambda x: x * x),
    ),
    "cannot read a GPU's arrays": (
        lambda: on_a_gpu_with(only_for_numpy), lambda: on_a_gpu_with(lambda x, g: 0 * x[:, 0, 0]),
    ),
    "has rounded much of it away": (
        lambda: study(lambda r, size: 1e7 + normal(r, size), draws="device"),
        lambda: study(lambda r, size: r.normal(1e7, size=(size, 12)), draws="device"),
    ),
    "The smallest p-value that a permutation test": (
        lambda: study(normal, level=0.004), lambda: study(normal, level=0.004, permutations=299),
    ),
    "ignores the strata and": (
        lambda: study(normal, tests="wilks", strata=BLOCKS), lambda: study(normal, strata=BLOCKS),
    ),
    "cov is not symmetric and positive": (
        lambda: correlated([[1, 2], [2, 1]]), lambda: correlated([[2, 1], [1, 2]]),
    ),
}
# fmt: on
