"""The counter-based stream: its bit generator, its distributions and its compiled version."""

import pickle
from collections import Counter
from itertools import permutations, product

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
from discogpu.studies.generator.constants import Constants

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
    ("laplace", (2, 3), stats.laplace(2, 3)),
    *(("standard_gamma", (a,), stats.gamma(a)) for a in (0.3, 1, 5.5)),
    *(
        ("beta", ab, stats.beta(*ab))
        for ab in [(1, 1), (2, 7.5), (0.02, 3), (0.5, 0.5), (4e5, 9e5)]
    ),
]
TRIALS = [
    (1, 0.3), (19, 0.5), (20, 0.5), (21, 0.52), (60, 0.9), (1000, 0.0101), (500, 0.37),
    (10**9, 3e-9), (10**12, 0.61),
]  # fmt: skip
DISCRETE = [
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (0.01, 3.3, 9.99, 10, 71.6, 1e9 + 0.5)),
    ("integers", (-2, 5), stats.randint(-2, 5)),
    *(("binomial", given, stats.binom(*given)) for given in TRIALS),
    *(("negative_binomial", a, stats.nbinom(*a)) for a in [(0.3, 0.01), (2, 0.5), (40, 0.2)]),
    ("choice", (7,), stats.randint(0, 7)),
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
    "laplace": lambda s: s.laplace([0, 1, 2], 2, (50, 3)),
    "standard gamma": lambda s: s.standard_gamma([0.3, 1, 40], (50, 3)),
    "beta": lambda s: s.beta([0.3, 1, 40], 2, (50, 3)),
    "dirichlet": lambda s: s.dirichlet([0.3, 1, 40], 50),
    "binomial": lambda s: s.binomial([0, 7, 900], s.random((50, 3))),
    "negative binomial": lambda s: s.negative_binomial([0.5, 3, 40], 0.3, (50, 3)),
    "multinomial": lambda s: s.multinomial(500, s.dirichlet([1, 2, 3], 50)),
    "choice": lambda s: s.choice([5, 6, 7], (50, 3), p=[0.2, 0, 0.8]),
    "distinct": lambda s: (
        s.choice(np.eye(9), 3, False, np.arange(9) / 36, axis=1) @ s.asarray([1, 2, 3], float)
    ),
    "permutation": lambda s: s.permutation(150),
    "permuted": lambda s: s.permuted(np.arange(150).reshape(50, 3), axis=0),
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
    [1.1342398, 9.680151],
    [0.66148084, 0.87696946],
    [0.030036808, 0.64721209],
    [0.0024788775, 0.0060403555],
    [1, 0],
    [4, 6],
    [84, 183],
    [7, 7],
    [0, 3],
    [101, 95],
    [43, 67],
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


def assert_fits(outcomes, chances):
    """The rows of `outcomes` occur with those chances, which are keyed by tuples."""
    counts = Counter(map(tuple, outcomes.tolist()))
    assert set(counts) <= set(chances)
    expected = np.array(list(chances.values())) * len(outcomes)
    assert stats.chisquare([counts[key] for key in chances], expected).pvalue > 1e-3


def test_multinomial():
    chances = [0.1, 0.0, 0.3, 0.15, 0.45]
    outcomes = [c for c in product(range(4), repeat=5) if sum(c) == 3 and not c[1]]
    law = stats.multinomial(3, chances)
    assert_fits(stream().multinomial(3, chances, 200_000), {c: law.pmf(c) for c in outcomes})
    x = stream().multinomial(10**5, chances, 100_000)
    assert_allclose(np.cov(x.T), stats.multinomial(10**5, chances).cov(), atol=300)
    assert set(x.sum(axis=1)) == {10**5}


@pytest.mark.parametrize("alpha", [[2, 5, 1], [0.05, 0.4, 3]])
def test_dirichlet(alpha):
    x = stream().dirichlet(alpha, 200_000)
    assert_allclose(x.sum(axis=1), 1, rtol=1e-6)
    for share, a in zip(x.T[:2], alpha, strict=False):
        assert stats.kstest(share, stats.beta(a, sum(alpha) - a).cdf).pvalue > 1e-3
    assert_allclose(np.cov(x.T), stats.dirichlet(alpha).cov(), atol=3e-4)


def test_tiny_shapes_give_no_nan():
    assert np.mean(stream().beta(1e-4, 3e-4, 10_000)) == pytest.approx(0.25, abs=0.02)
    assert_allclose(
        stream().dirichlet([1e-5, 0, 1e-5], 10_000).mean(axis=0), [0.5, 0, 0.5], atol=0.02
    )


def test_each_order_is_as_likely():
    s, alike = stream(), dict.fromkeys(permutations(range(3)), 1 / 6)
    assert_fits(s.permuted(np.tile(range(3), (60_000, 1)), axis=1), alike)
    assert_fits(np.array([s.permutation(3) for _ in range(600)]), alike)
    assert_fits(np.array([s.permuted([[0], [1], [2]]).ravel() for _ in range(600)]), alike)


def test_choice_with_chances():
    s, p = stream(), [0.5, 0.0, 0.2, 0.3]
    assert_fits(s.choice(4, (100_000, 1), p=p), {(k,): p[k] for k in (0, 2, 3)})
    in_turn = {(a, b): p[a] * p[b] / (1 - p[a]) for a, b in permutations((0, 2, 3), 2)}
    assert_fits(np.array([s.choice(4, 2, False, p) for _ in range(1500)]), in_turn)


def test_asarray_gives_a_copy_in_the_precision_that_is_needed(lib):
    s, plain, far = Stream(lib.backend, 1), np.linspace(0, 1, 5), 1e7 + np.linspace(0, 1, 5)
    with lib.backend.active():
        first = s.asarray(plain)
        first += 1
        given = [plain, far, 1e40 * plain, [1, 2], plain > 0, first]
        found = [lib.host(x) for x in (*map(s.asarray, given), s.asarray(plain, s.xp.float64))]
        plain[0] = 9
        assert lib.host(s.asarray(plain))[0] == 9
    assert " ".join(x.dtype.name for x in found) == (
        "float32 float64 float64 int64 bool float32 float64"
    )
    assert (found[0][0], found[1][1]) == (0, far[1])


def test_constants_are_made_once_and_the_oldest_are_forgotten():
    constants, made = Constants(), []
    for k in [0, 0, *range(1, 40), 39, 0]:
        constants.once(np.array([k]), "a purpose", lambda k=k: made.append(k))
    assert made == [*range(40), 0]
    assert pickle.loads(pickle.dumps(constants)) is pickle.loads(pickle.dumps(constants))


def test_pytorch_redraws_only_what_was_rejected(lib, monkeypatch):
    if lib.name != "torch":
        pytest.skip("other libraries fuse the step, or have their own test")
    sizes, threefry = [], variates.threefry
    monkeypatch.setattr(variates, "threefry", lambda *a: sizes.append(len(a[1])) or threefry(*a))
    Stream(lib.backend, 1).gamma(1.5, size=6400)
    assert 2 * 6400 < sum(sizes) < 2.2 * 6400


def test_new_arrays_of_pytorch_are_on_the_device(lib):
    if lib.name != "torch":
        pytest.skip("other libraries have a current device")
    xp = Stream(named("torch", "meta"), 1).xp
    assert {x.device.type for x in (xp.zeros(2), xp.arange(2), xp.exp(xp.ones(2)))} == {"meta"}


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
        lambda r: r.beta(1, 2),
        lambda r: r.binomial(1, [], 0),
        lambda r: r.negative_binomial(2.5, 0.5, 0),
        lambda r: r.standard_gamma([1, 2], out=np.zeros(2)),
        lambda r: r.dirichlet([1, 2, 3], (4, 2)),
        lambda r: r.binomial([[1], [50]], [0.2, 0.5, 1]),
        lambda r: r.binomial(3, 0.5),
        lambda r: r.negative_binomial(3, 1),
        lambda r: r.multinomial(5, [1.0]),
        lambda r: r.multinomial([[5], [6]], np.full((3, 5), 0.2), size=(4, 2, 3)),
        lambda r: r.choice(5),
        lambda r: r.choice(np.ones((4, 3))),
        lambda r: r.choice(np.ones((4, 3)), (2, 5), axis=-1),
        lambda r: r.choice(["a", "b"], 3),
        lambda r: r.choice(["a", "b"]),
        lambda r: r.permutation([[1, 2, 3]], axis=1),
        lambda r: r.permuted([[1.0, 2, 3]]),
        lambda r: r.permuted([[1, 2, 3]], axis=1, out=np.zeros((1, 3), int)),
    ],
)
def test_arguments_as_in_numpy(call):
    found, expected = call(stream()), call(np.random.default_rng(0))
    assert np.shape(found) == np.shape(expected)
    assert np.asarray(found).dtype.kind == np.asarray(expected).dtype.kind


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.zipf(3), 'draws="host"'),
        (lambda r: r.gamma(1e39), 'shape must be at most .*draws="host"'),
        (lambda r: r.standard_t([1, 1e39]), 'df must be at most .*draws="host"'),
        (lambda r: r.beta(1, 1e39), 'draws="host"'),
        (lambda r: r.binomial(10**15, 0.5), 'draws="host"'),
        (lambda r: r.binomial(2.5, 0.5), "whole number"),
        (lambda r: r.binomial(2, 1.5), "p must be at most 1"),
        (lambda r: r.negative_binomial(2, 0), "p must be positive"),
        (lambda r: r.multinomial(2, [0.7, 0.7, 0]), "more than 1"),
        (lambda r: r.dirichlet([0, 0]), "positive entry"),
        (lambda r: r.choice(3, 4, replace=False), "4 cannot be drawn from 3"),
        (lambda r: r.choice(3, 2, replace=False, p=[1, 0, 0]), "2 cannot be drawn from 1"),
        (lambda r: r.choice(3, p=[0.5, 0.4, 0]), "add up to 1"),
        (lambda r: r.choice([]), "not empty"),
        (lambda r: r.asarray(["a"]), "real numbers"),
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
    with pytest.raises((ValueError, AttributeError, TypeError), match=message):
        call(stream())
