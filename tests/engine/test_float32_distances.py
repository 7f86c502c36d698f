"""Inner products in float32 leave each p-value as it is, and F to six digits."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import discogpu as dg
from discogpu.engine import planner
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.distances import rounding
from discogpu.engine.distances.points import Float32Points
from discogpu.engine.procedures import float32, null
from discogpu.engine.progress import Meter
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")

N, P = 600, 300
ROWS = np.arange(N)
GROUPS = ROWS % 5 % 3


def normal(rng):
    return rng.normal(size=(N, P))


def with_rows(rng, rows, values):
    x = normal(rng)
    x[rows] = values
    return x


def coins(rng, is_treated):
    return 1.0 * (rng.random((N, P)) < 0.4 + 0.2 * is_treated[:, None])


def dwarfed(rng, deviation, others):
    x = np.zeros((N, P)) + np.reshape(others, (N, -1))
    x[:, :30] = rng.normal(0, deviation, (N, 30))
    return x


TAME = {
    "normal": normal,
    "float32": lambda rng: normal(rng).astype(np.float32),
    "lognormal": lambda rng: np.exp(normal(rng)),
    "counts": lambda rng: rng.poisson(rng.gamma(2, size=P), (N, P)),
    "0/1": lambda rng: rng.random((N, P)) < 0.5,
    "sparse 0/1": lambda rng: rng.random((N, P)) < 0.03,
    "±1": lambda rng: np.sign(normal(rng)),
    "an offset": lambda rng: normal(rng) + 1e9,
    "whole numbers with an offset": lambda rng: np.round(normal(rng)) + 2.0**40,
    "tiny": lambda rng: normal(rng) * 1e-170,
    "correlated": lambda rng: normal(rng) + rng.normal(size=(N, 20)) @ rng.normal(size=(20, P)) / 6,
    "a few duplicates": lambda rng: normal(rng)[ROWS % (N - 30)],
    "a few close pairs": lambda rng: normal(rng)[ROWS % (N - 30)] + 1e-3 * normal(rng),
}
"""Float32 must serve these."""
HARD = {
    "duplicates": lambda rng: normal(rng)[ROWS % 20],
    "twins": lambda rng: normal(rng)[ROWS // 2],
    "far clumps": lambda rng: normal(rng) + 1e3 * (ROWS % 4)[:, None],
    "clumps that are just not close": lambda rng: normal(rng) + 6 * normal(rng)[ROWS % 4],
    "one small far clump": lambda rng: normal(rng) + 7.0 * (ROWS[:, None] < 12),
    "a wild value": lambda rng: with_rows(rng, (17, 3), 1e6),
    "a very wild value": lambda rng: with_rows(rng, (17, 3), 1e30),
    "a wild row": lambda rng: with_rows(rng, 301, 30.0),
    "wild rows between the sampled ones": lambda rng: (
        normal(rng) * np.where(ROWS % 35 == 1, 40, 1)[:, None]
    ),
    "Cauchy": lambda rng: rng.standard_cauchy((N, P)),
    "rank two": lambda rng: rng.normal(size=(N, 2)) @ rng.normal(size=(2, P)),
    "equal columns": lambda rng: np.repeat(rng.random((N, 10)) < 0.5, P // 10, axis=1),
    "one dominant column": lambda rng: normal(rng) * np.r_[30, [1] * (P - 1)],
    "one-hot rows": lambda rng: np.eye(P)[ROWS * 7 % P],
    "rows of all sizes": lambda rng: normal(rng) * rng.lognormal(size=(N, 1)),
    "dwarfed columns that follow the groups": lambda rng: dwarfed(rng, 1500, GROUPS == 1),
    "dwarfed columns of another factor": lambda rng: dwarfed(rng, 1500, rng.random(N) < 0.5),
    "small 0/1 columns with an effect": lambda rng: dwarfed(rng, 100, coins(rng, GROUPS == 1)),
    "0/1 data less its group means": lambda rng: dg.residuals(coins(rng, ROWS < 0), GROUPS),
    "all rows equal": lambda rng: np.ones((N, P)),
}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    for name in ("FLOAT32_ROWS", "FLOAT32_FLOPS", "FLOAT32_SAVING"):
        monkeypatch.setattr(planner, name, 0)


@pytest.fixture(params=["numpy", "kernels"])
def kernels(request):
    with dg.options(kernels=request.param == "kernels"):
        yield


@pytest.fixture
def attempts(monkeypatch):
    """For each algorithm that was set up on the points, whether its distances were in float32."""
    made, start = [], TileAlgorithm.__init__

    def noting(algorithm, session, response, shape):
        only_decides_on_alignment = shape.index == 2 and shape.replicates <= 1
        if shape.p and not only_decides_on_alignment:
            made.append(shape.float32)
        start(algorithm, session, response, shape)

    monkeypatch.setattr(TileAlgorithm, "__init__", noting)
    return made


def assert_as_in_float64(work, **options):
    with dg.options(precision="float64"):
        expected = work()
    with dg.options(**options):
        found = work()
    for mine, theirs in zip(
        *(getattr(r, "terms", {0: r}).values() for r in (found, expected)), strict=True
    ):
        assert mine.pvalue == theirs.pvalue
        assert_allclose(mine.statistic, theirs.statistic, rtol=1e-6)
    assert_allclose([found.within, found.total], [expected.within, expected.total], rtol=1e-6)
    return found


@pytest.mark.parametrize("kind", TAME | HARD)
def test_same_pvalue_and_six_digits(kernels, attempts, rng, kind):
    x = (TAME | HARD)[kind](rng)
    assert_as_in_float64(lambda: dg.disco(x, GROUPS, permutations=99, seed=1))
    assert attempts == [False, True] or (kind in HARD and attempts == [False, True, False])


def test_the_checksum_adds_no_rounding_of_its_own(attempts):
    """Raised to 2 / index in float32, these few-valued distances would hide an error of 3e-6."""
    groups = np.arange(1000) % 2
    x = np.random.default_rng(58).poisson(1, (1000, 2000)) * (1 + 0.05 * groups)[:, None] * 0.1
    x = x.astype(np.float32)
    assert_as_in_float64(lambda: dg.disco(x, groups, index=1.5, permutations=199, seed=1))
    assert True in attempts


BEYOND_THE_BOUND = ["dwarfed columns that follow the groups", "dwarfed columns of another factor"]


@pytest.mark.parametrize("kind", BEYOND_THE_BOUND)
def test_errors_that_are_not_random_are_measured(attempts, monkeypatch, rng, kind):
    monkeypatch.setattr(rounding.Rounding, "is_promising", lambda *_: True)
    monkeypatch.setattr(float32.Checksum, "require_six_digits", lambda *_: None)
    dg.disco(HARD[kind](rng), GROUPS, permutations=1, seed=1)
    assert attempts == [True, False]


@pytest.mark.parametrize("kind", sorted({*TAME, *HARD} - {"all rows equal", *BEYOND_THE_BOUND}))
@pytest.mark.parametrize(("metric", "index"), [("euclidean", 1), ("euclidean", 0.7), ("cosine", 1)])
def test_errors_lie_well_inside_the_bound(monkeypatch, rng, kind, metric, index):
    """With every refusal switched off, against SciPy's differences and a plain MᵀDM."""
    x, used = (TAME | HARD)[kind](rng) * 1.0, []
    if metric == "cosine" and ("offset" in kind or "equal columns" in kind):
        x = x - x[0] + normal(rng)[0]
    points = x / np.abs(x).max() if "offset" not in kind or metric == "cosine" else x - x[0]
    if metric == "cosine":
        points = points / np.linalg.norm(points, axis=1, keepdims=True)
    d = cdist(points, points) ** (2 * index if metric == "cosine" else index)

    def checked(self, asked, comparison):
        algorithm = self.algorithm
        found = self._dispersions(asked.numbers, np.float64, asked.meter)()[0] / algorithm.total
        f = oracle.null(d, groups, 1, len(found)) * 2 / (N - 3)
        deviation = algorithm.distance_errors(self.design).item() / algorithm.total
        used.append(np.max(np.abs(found - f / (1 + f))) / deviation)
        return found[None, :]

    monkeypatch.setattr(rounding.Rounding, "is_promising", lambda *_: True)
    monkeypatch.setattr(float32.Checksum, "require_six_digits", lambda *_: None)
    monkeypatch.setattr(rounding.Rounding, "checked", lambda _, *variances: max(variances))
    monkeypatch.setattr(null.Null, "_settled", checked)
    for groups in (GROUPS, np.minimum(2, ROWS // 6)):
        dg.disco(x, groups, metric=metric, index=index, permutations=40, seed=1)
    assert 0 < max(used) < rounding.DEVIATIONS_OF_A_MARGIN / 2


def test_on_each_backend(lib, attempts, rng):
    x = lib(TAME["a few close pairs"](rng).astype(np.float32))
    assert_as_in_float64(lambda: dg.disco(x, GROUPS, permutations=19, seed=1))
    assert attempts == [False, True]


FACTORS = {"A": ROWS % 2 == 0, "B": ROWS % 5 < 2}
ANALYSES = {
    "cosine": lambda x: dg.disco(x, GROUPS, metric="cosine", permutations=99, seed=1),
    "index 0.5": lambda x: dg.disco(x, GROUPS, index=0.5, permutations=99, seed=1),
    "many groups": lambda x: dg.disco(x, ROWS % 60, permutations=49, seed=1),
    "bins": lambda x: dg.disco(x, GROUPS, bins=30, permutations=99, seed=1),
    "a model": lambda x: dg.disco_model("~ A * B", FACTORS, response=x, permutations=49, seed=1),
    "an effect": lambda x: dg.disco(x + 0.2 * GROUPS[:, None], GROUPS, permutations=99, seed=1),
}


@pytest.mark.parametrize("memory", [None, "1 MiB"])
@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis(attempts, rng, name, memory):
    x = normal(rng)
    assert_as_in_float64(lambda: ANALYSES[name](x), memory=memory)
    assert attempts.count(True) == 1
    assert attempts.count(False) == (3 if name == "a model" else 1)  # which tests residuals too


@pytest.mark.parametrize("name", [name for name in ANALYSES if name != "an effect"])
def test_the_checksum_sees_errors_that_add_up(attempts, monkeypatch, rng, name):
    """Each pair errs by less than its bound, but all that lie within a group err alike."""
    groups = {"many groups": ROWS % 60, "a model": FACTORS["A"]}.get(name, GROUPS)
    x, products = normal(rng), Float32Points.products

    def leaning(points, rows, columns):
        gram, a, b = products(points, rows, columns)
        used = points.reader.response.rows
        labels = groups if used is None else groups[used]
        lean = np.float32(2e-7 if name == "many groups" else 4e-8) * a.mean()
        return [gram + lean * (labels[rows, None] == labels[columns]), a, b]

    monkeypatch.setattr(Float32Points, "products", leaning)
    assert_as_in_float64(lambda: ANALYSES[name](x))
    assert attempts.count(True) == 1
    assert attempts.count(False) == (4 if name == "a model" else 2)


def test_workers_that_share_the_tiles(attempts, monkeypatch, rng):
    monkeypatch.setattr("discogpu.engine.procedures.outcome.WORTH_SHARING", 0)
    x = normal(rng)
    with ThreadPoolExecutor(3) as pool:
        assert_as_in_float64(lambda: dg.disco(x, GROUPS, permutations=99, seed=1), executor=pool)
    assert attempts == [False] + [True] * 4


@pytest.mark.parametrize("memory", [None, "1 MiB"])
@pytest.mark.parametrize("gap", [0, 1e-7])
def test_a_tie_is_left_to_float64(attempts, rng, memory, gap):
    """Row 0 alone is a group, and one replicate picks a row that is it to seven digits."""
    x, groups = normal(rng), ROWS == 0
    picked = np.argmin(oracle.permutations(1, 9, N), axis=1)
    assert picked.all()
    dg.disco(x, groups, permutations=9, seed=1)
    assert attempts.pop()
    assert not attempts
    x[picked[4]] = x[0] * (1 - gap)
    assert_as_in_float64(lambda: dg.disco(x, groups, permutations=9, seed=1), memory=memory)
    assert attempts == [False, True, False]


@pytest.mark.parametrize(
    "work",
    [
        lambda x: dg.disco(x, GROUPS, permutations=0),
        lambda x: dg.disco(x, ROWS == 0),
        lambda x: dg.energy_distance(x[:200], x[200:], unbiased=True),
        lambda x: dg.disco(x, ROWS // 6 % 2, clusters=ROWS // 6, permutations=9),
        lambda x: dg.effect_size(x, GROUPS),
        lambda x: dg.omnibus(x, GROUPS, permutations=9),
        lambda x: dg.options(precision="mixed")(dg.disco)(x, GROUPS, permutations=9),
    ],
)
def test_what_stays_in_float64(attempts, rng, work):
    work(normal(rng))
    assert set(attempts) == {False}


def test_small_problems_stay_in_float64(attempts, monkeypatch, rng):
    monkeypatch.setattr(planner, "FLOAT32_FLOPS", N * N * P + 1)
    dg.disco(normal(rng), GROUPS, permutations=9)
    assert attempts == [False]


@pytest.mark.parametrize("kind", ["far clumps", "a wild value", "duplicates"])
def test_hopeless_data_is_refused_before_any_pass(attempts, monkeypatch, rng, kind):
    answered, answers = [], TileAlgorithm.answers
    monkeypatch.setattr(
        TileAlgorithm, "answers", lambda a, *m: answered.append(a.shape.float32) or answers(a, *m)
    )
    dg.disco(HARD[kind](rng), GROUPS, permutations=9)
    assert (attempts, answered) == ([True, False], [False])


def test_two_heavy_rows_that_are_alike_are_refused(attempts, rng):
    x = normal(rng)
    x[[16, 18]] += 8 * x[0]
    assert_as_in_float64(lambda: dg.disco(x, GROUPS, permutations=9, seed=1))
    assert attempts == [False, True, False]


@pytest.mark.parametrize("first_value", [0, 1e6], ids=["tame", "left to float64"])
def test_float32_input_is_not_widened(rng, first_value):
    x = rng.standard_normal((N, 10_000), np.float32)
    x[0, 0] = first_value
    dg.disco(x[:, :P], GROUPS, permutations=9)
    tracemalloc.start()
    try:
        dg.disco(x, GROUPS, permutations=9, seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.9 * x.nbytes


def test_a_second_attempt_takes_its_progress_back():
    reported = []
    meter, undo = Meter(reported.append, 0.5).undoable()
    meter.part(0.4).advance()
    undo()
    assert reported == [0.2, -0.2]
