"""The permutation stream: uniform, independent, the same everywhere, and frozen."""

from hashlib import sha256
from itertools import permutations as all_orders
from math import factorial

import numpy as np
import pytest
from scipy import stats

import discogpu as dg
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.resampling.arrangements import Enumeration, count_labelings
from discogpu.engine.resampling.permutations import Shuffles
from tests import oracle

ALPHA = 1e-4


def ranks(orders):
    n = orders.shape[1]
    return np.unique(orders @ n ** np.arange(n), return_inverse=True)[1]


def assert_uniform(cells, count):
    assert ALPHA < stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue < 1 - ALPHA


@pytest.mark.parametrize("n", [4, 5, 7])
@pytest.mark.parametrize("seed", [0, 1, 2**70])
def test_all_orders_are_equally_likely(n, seed):
    assert_uniform(ranks(oracle.permutations(seed, 300_000, n)), factorial(n))


@pytest.mark.parametrize(("n", "count"), [(64, 50_000), (1024, 4000), (8192, 600), (16_384, 300)])
def test_position_is_independent_of_value(n, count):
    orders = oracle.permutations(3, count, n)
    assert np.all(np.sort(orders, axis=1) == np.arange(n))
    for cell in (lambda i: i * 32 // n, lambda i: i % 32):
        table = np.bincount((cell(np.arange(n)) * 32 + cell(orders)).ravel())
        chi2 = stats.chisquare(table).statistic * (n - 1) / n
        assert ALPHA < stats.chi2.sf(chi2, 31 * 31) < 1 - ALPHA


@pytest.mark.parametrize("n", [8192, 16_384])
def test_neighbouring_rows_are_unrelated(n):
    orders = oracle.permutations(4, 1000, n).astype(np.int64)
    assert_uniform((orders[:, 1::2] - orders[:, ::2]) % n - 1, n - 1)
    # Equal hashes that were ordered by row number would tilt this count.
    rising = orders[:, 1:] > orders[:, :-1]
    assert abs(rising.sum() - rising.size / 2) < 4 * np.sqrt(len(orders) * (n + 1) / 12)


def test_neighbouring_replicates_are_independent():
    order = ranks(oracle.permutations(5, 200_000, 4))
    assert_uniform(order[::2] * 24 + order[1::2], 576)


def test_neighbouring_seeds_are_independent():
    order = ranks(np.concatenate([oracle.permutations(seed, 20, 4) for seed in range(4000)]))
    order = order.reshape(4000, 20)
    assert_uniform(order[::2] * 24 + order[1::2], 576)
    assert_uniform(order[::2, 1:] * 24 + order[1::2, :-1], 576)


def test_strata_are_kept_and_shuffled_independently():
    strata = np.array([0, 1, 0, 2, 1, 0, 1])
    orders = oracle.permutations(6, 50_000, 7, strata)
    assert np.all(strata[orders] == strata)
    assert_uniform(ranks(orders), 36)


@pytest.mark.parametrize(
    ("n", "blocks", "digest"),
    [
        (10, 0, "52a0d7fc52df28fb"),
        (8192, 0, "1ecd0622b7118adc"),
        (8193, 0, "03a5ff29ab652c89"),
        (100, 7, "f1fc6b99c658c5af"),
    ],
)
def test_the_stream_is_frozen_on_each_backend(lib, n, blocks, digest):
    shuffles = Shuffles(2010, 0, n, np.arange(n) % blocks if blocks else None)
    with lib.backend.active():
        orders = shuffles.prepare(lib.backend, np.array([0, 1, 998, 2**31 - 2]))(slice(0, 4))
    assert sha256(lib.host(orders).astype("<i8").tobytes()).hexdigest()[:16] == digest


def test_a_seed_keeps_its_results():
    g, series = dg.datasets.gravity()
    x = dg.residuals(g, series)
    assert dg.disco(x, series, seed=1).pvalue == 0.047
    assert dg.disco(x, series, seed=1, bins=30).pvalue == 0.169
    assert dg.disco(x, series, seed=np.random.default_rng(1)).pvalue == 0.041


@pytest.mark.parametrize("strata", [None, np.array([0, 1, 0, 1, 1, 0, 1])])
def test_enumeration_lists_each_labeling_once(strata):
    codes = np.array([0, 1, 1, 2, 0, 1, 2])
    allowed = [
        p for p in map(list, all_orders(range(7))) if strata is None or all(strata[p] == strata)
    ]
    expected = sorted({tuple(codes[p]) for p in allowed})
    count = count_labelings(codes, strata, 10**6)
    orders = Enumeration(codes, strata, count).prepare(NumPyBackend(), np.arange(count))(
        slice(None)
    )
    assert sorted(map(tuple, codes[orders])) == expected
    assert np.all(np.sort(orders) == np.arange(7))
