"""The float32 screen never changes a p-value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.engine.algorithms.products import Products
from discogpu.engine.procedures.null import Null
from tests.designs import KINDS


def both(x, groups, **keywords):
    for precision in ("mixed", "float64"):
        with dg.options(precision=precision):
            yield dg.disco(x, groups, **keywords)


@pytest.fixture(autouse=True)
def _products_only(force_algorithm):
    force_algorithm(Products)


@pytest.mark.parametrize("kind", ["likert", "outlier", "clusters"])
def test_on_each_backend(lib, rng, kind):
    screened, exact = both(
        lib(KINDS[kind](rng, 60) * 1.0), np.arange(60) % 3, permutations=24, seed=1
    )
    assert screened.pvalue == exact.pvalue


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_same_pvalue_and_errors_far_inside_the_bound(kind, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, k = [20, 90, 400, 900][seed % 4], rng.integers(2, 6)
    groups = np.r_[np.arange(k), rng.choice(k, n - k, p=rng.dirichlet([2] * k))]
    strata = np.arange(n) // 10 if seed == 7 else None
    used, screen = [], Null._screened

    def checked(self, asked, *more):
        algorithm, xp = self.algorithm, self.algorithm.session.xp
        low, high = (
            self._dispersions(asked.numbers, t, asked.meter)() for t in (xp.float32, xp.float64)
        )
        bound = algorithm.rounding * (self.design.df[:, None] * algorithm.typical + np.abs(low))
        used.append(np.max(np.abs(low - high) / bound))
        return screen(self, asked, *more)

    monkeypatch.setattr(Null, "_screened", checked)
    index = rng.choice([0.3, 1, 2])
    screened, exact = both(KINDS[kind](rng, n), groups, index=index, seed=seed, strata=strata)
    assert screened.pvalue == exact.pvalue
    assert 0 < max(used) < 0.25
    hits = np.sum(screened.null_distribution >= screened.statistic)
    assert screened.pvalue == (hits + (not exact.exact)) / (exact.permutations + (not exact.exact))


def test_a_broken_bound_is_noticed(rng, monkeypatch):
    """Here float32 is far worse than it claims to be, in a way that no probe would see."""
    centred = Products._centred

    def coarse(self, tile, rows, columns, dtype):
        tile = centred(self, tile, rows, columns, dtype)
        return np.round(tile * 512) / 512 if dtype == np.float32 else tile

    monkeypatch.setattr(Products, "_centred", coarse)
    screened, exact = both(
        rng.normal(size=(400, 6)), np.arange(400) % 2, permutations=10**5, seed=1
    )
    assert_allclose(screened.null_distribution, exact.null_distribution, rtol=1e-10)


def test_reduced_precision_matmul_turns_the_screen_off(rng, monkeypatch):
    import array_api_strict as strict

    array = type(strict.zeros(1))
    matmul = array.__matmul__

    def like_tf32(a, b):
        if a.dtype == strict.float32:
            a, b = (strict.round(x * 1024) / 1024 for x in (a, b))
        return matmul(a, b)

    monkeypatch.setattr(array, "__matmul__", like_tf32)
    x = strict.asarray(rng.normal(size=(60, 6)), device=strict.Device("device1"))
    screened, exact = both(x, np.arange(60) % 3, seed=1)
    assert_allclose(screened.null_distribution, exact.null_distribution, rtol=1e-12)
