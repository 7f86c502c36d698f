"""The counter-based stream: its bit generator, its distributions and its twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from discogpu.backend.choose import named
from discogpu.backend.threads import on_one_core
from discogpu.engine import variates
from discogpu.engine.kernels import gate
from discogpu.engine.variates import schedule, threefry
from discogpu.studies.generator import Stream

COV = [[4, 1e-3, 0], [1e-3, 1e-6, 0], [0, 0, 0]]
CONTINUOUS = [
    ("random", (), stats.uniform()),
    ("uniform", (-3, 5), stats.uniform(-3, 8)),
    ("standard_normal", (), stats.norm()),
    ("normal", (1e9, 0.5), stats.norm(1e9, 0.5)),
    ("lognormal", (1, 0.4), stats.lognorm(0.4, scale=np.e)),
    ("lognormal", (0, 30), stats.lognorm(30)),
    ("exponential", (3,), stats.expon(scale=3)),
    *(("gamma", (a, 10), stats.gamma(a, scale=10)) for a in (0.02, 0.5, 1.01, 2, 3.7, 1e6)),
    *(("chisquare", (df,), stats.chi2(df)) for df in (1, 4, 9)),
    *(("standard_t", (df,), stats.t(df)) for df in (0.5, 2, 4, 7)),
    ("standard_cauchy", (), stats.cauchy()),
]
DISCRETE = [
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (0.01, 3.3, 9.99, 10, 71.6, 1e9 + 0.5)),
    ("integers", (-2, 5), stats.randint(-2, 5)),
]
CALLS = {
    "random": lambda s: s.random((3, 50)),
    "normal": lambda s: s.normal([0, 5, 10], [[1], [2]], (25, 2, 3)),
    "lognormal": lambda s: s.lognormal(0, 0.4, 150),
    "exponential": lambda s: s.exponential([1, 2, 3], (50, 3)),
    "chisquare": lambda s: s.chisquare(4, 150),
    "gamma": lambda s: s.gamma([0.3, 1, 40], 2, (50, 3)),
    "t": lambda s: s.standard_t(5, 150),
    "cauchy": lambda s: s.standard_cauchy(150),
    "poisson": lambda s: s.poisson([0, 2.5, 33.3], (50, 3)),
    "counts": lambda s: s.poisson(s.gamma(2, 6, (50, 3))),
    "integers": lambda s: s.integers([3, 10, 2**62], size=(50, 3)),
    "multivariate": lambda s: s.multivariate_normal([1, 2, 3], COV, 50),
}


FROZEN = [
    [0.68194658, 0.89411515],
    [3.7647514, 2.0672944],
    [0.74933577, 2.9993863],
    [2.1811271, 0.093562536],
    [1.2797534, 5.3273487],
    [2.827873, 2.3410368],
    [1.9188262, -0.53699017],
    [2.9847882, -2.0886755],
    [5.0, 1.0],
    [16.0, 19.0],
    [6.0, 8.0],
    [1.9996321, 2.0004431],
]


def stream(seed=1, kernels=True):
    backend = named("numpy")
    backend.kernels = gate.load() if kernels else None
    return Stream(backend, seed)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),  # Random123's known answers
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(lib, key, counter, expected):
    with lib.backend.active():
        words = threefry(schedule(*key), *(lib(np.uint32([c]).view(np.int32)) for c in counter))
    assert tuple(int(lib.host(word).view(np.uint32)[0]) for word in words) == expected


def test_the_stream_is_frozen():
    s = stream(2010)
    found = [call(s).ravel()[[1, -2]].tolist() for call in CALLS.values()]
    assert_allclose(found, FROZEN, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_each_backend_draws_the_same(lib, name):
    backend = lib.backend
    backend.kernels = gate.load() if lib.name == "kernels" else None
    with backend.active():
        found = lib.host(CALLS[name](Stream(backend, 1)))
    expected = CALLS[name](stream(kernels=False))
    assert found.dtype == expected.dtype
    if backend.name == "numpy" or found.dtype.kind == "i":
        assert_array_equal(found, expected)
    assert_allclose(found, expected, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("kernels", [False, True])
def test_threads_and_blocks_change_nothing(kernels):
    with on_one_core():
        expected = stream().gamma(1.5, size=600_001)
    assert_array_equal(stream(kernels=kernels).gamma(1.5, size=600_001), expected)


@pytest.mark.parametrize(("name", "arguments", "law"), CONTINUOUS + DISCRETE)
def test_each_distribution_with_its_tails(name, arguments, law):
    x = getattr(stream(), name)(*arguments, size=2_000_000)
    tail = np.array([1e-5, 1e-4, 1e-3, 1e-2])
    edges = np.unique([*law.ppf([*tail, *np.arange(1, 40) / 40]), *law.isf(tail)])
    chances = np.diff([0, *law.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, x), minlength=len(chances))
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], chances[chances > 0] * len(x)).pvalue > 1e-3


def test_how_far_the_tails_reach():
    def extremes(rule, *parameters):
        words = np.int32([0, 2**31 - 1]), np.int32([0, 2**31 - 1])
        return np.abs(rule(np, lambda _: words, *parameters)).ravel()

    assert extremes(variates._normals).max() == pytest.approx(6.66, abs=0.01)
    assert extremes(variates._cauchys).max() == pytest.approx(2.7e9, rel=0.02)
    for rule, law in (
        (variates._exponentials, stats.expon),
        (variates._gammas_of_two, stats.gamma(2)),
    ):
        assert_allclose(extremes(rule, 1.0)[:2], [law.isf(2.0**-32), law.ppf(2.0**-24)], rtol=1e-6)


def test_the_polynomials(rng):
    x, words = np.exp(rng.uniform(-80, 80, 10**5)).astype("f4"), rng.integers(2**30, size=10**5)
    assert_allclose(variates.log(np, x), np.log(x.astype(float)), rtol=3e-7, atol=1e-7)
    angle = (2 * words + 1) * np.pi / 2**33
    assert_allclose(variates.direction(np, np.int32(words)), [np.cos(angle), np.sin(angle)], 3e-7)


def test_draws_are_independent():
    """Between calls, seeds, neighbours, and the two variates of one position."""
    s, n = stream(), 2**19
    a, b, c = s.standard_normal(2 * n), s.standard_normal(n), stream(2).standard_normal(n)
    columns = [a[:n], a[n:], a[1 : n + 1], b, c, s.gamma(3, size=n), s.poisson(20, n)]
    for power in (1, 2):
        correlations = np.corrcoef(np.array(columns) ** power)[np.triu_indices(len(columns), 1)]
        assert np.abs(correlations).max() < 4 / n**0.5


def test_multivariate_normal():
    x = stream().multivariate_normal([1, 2, 3], COV, (400, 500))
    assert x.shape == (400, 500, 3)
    assert_allclose(np.cov(x.reshape(-1, 3).T), COV, rtol=0.02)
    assert_allclose(x.mean(axis=(0, 1)), [1, 2, 3], rtol=0.02)


def test_a_wide_range_of_integers_favours_none():
    x = stream().integers(3 * 2**61, size=30_000)
    assert stats.chisquare(np.bincount(x >> 61)).pvalue > 1e-3


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.random(),
        lambda r: r.integers(2**63),
        lambda r: r.integers(1, 3, (2, 0), np.uint8, endpoint=True),
        lambda r: r.normal(scale=[[1], [2]]),
        lambda r: r.standard_normal(size=[2, 3], dtype=np.float64),
        lambda r: r.random(out=np.zeros(4)),
        lambda r: r.poisson(lam=2, size=np.int64(3)),
        lambda r: r.gamma(shape=0, scale=[1, 2]),
        lambda r: r.multivariate_normal([0, 0], np.eye(2), method="cholesky"),
    ],
)
def test_arguments_as_in_numpy(call):
    found, expected = call(stream()), call(np.random.default_rng(0))
    assert np.shape(found) == np.shape(expected)
    assert np.asarray(found).dtype.kind == np.asarray(expected).dtype.kind


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.permutation(3), 'draws="host"'),
        (lambda r: r.normal(0, -1), "scale must not be negative"),
        (lambda r: r.chisquare(0), "df must be positive"),
        (lambda r: r.poisson([1, np.nan]), "lam must be finite"),
        (lambda r: r.integers(3, 3), "low < high"),
        (lambda r: r.integers(300, dtype=np.uint8), "does not fit"),
        (lambda r: r.normal([1, 2], size=(2, 1)), "do not fit"),
        (lambda r: r.random(2**31), "Lower chunk_size"),
        (lambda r: r.multivariate_normal([0, 0], [[1, 2], [2, 1]], check_valid="raise"), "semidef"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        call(stream())
