"""Metrics other than the Euclidean one, against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests import oracle
from tests.memory import peak_bytes

METRICS = ("cityblock", "braycurtis", "jaccard", "cosine")
GROUPS = np.repeat([0, 1, 2], [30, 7, 23])
COMMON = {"permutations": 24, "seed": 1}


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.gamma(0.5, 4, size=(60, 9))) + np.eye(9)[np.arange(60) % 9]


def scipy_distances(x, metric):
    return squareform(pdist(x > 0 if metric == "jaccard" else x, metric))


@pytest.mark.parametrize("metric", METRICS)
def test_equal_to_scipy(lib, counts, metric):
    found, d = (
        dg.disco(lib(counts), GROUPS, metric=metric, **COMMON),
        scipy_distances(counts, metric),
    )
    assert_allclose([found.within, found.total], [oracle.within(d, GROUPS), oracle.total(d)], 1e-11)
    assert_allclose(found.null_distribution, oracle.null(d, GROUPS, 1, 24), rtol=1e-9)
    assert (found.metric, metric in str(found)) == (metric, True)


@pytest.mark.filterwarnings("ignore:A dispersion is negative")
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("index", [0.5, 2])
@pytest.mark.parametrize("memory", [None, "512 KiB"])
def test_each_function_equals_its_result_from_distances(counts, metric, index, memory):
    data = {"A": GROUPS.astype(str), "B": np.arange(60) % 2 == 0}
    screen, d = np.maximum(0, np.arange(60) // 5 - 9), scipy_distances(counts, metric)
    for work in (
        lambda x, **k: dg.disco(x, np.arange(60) % 20, **k),
        lambda x, **k: dg.disco(x, GROUPS, method="moments", **k),
        lambda x, **k: dg.energy_test(x, GROUPS, **k),
        lambda x, **k: dg.pairwise(x, screen, control=0, adjust=None, **k),
        lambda x, **k: dg.disco_model("~ A + B", data, response=x, scheme="wild", **k),
        lambda x, **k: dg.disco_batch([sparse.csr_array(x).toarray()] * 3, GROUPS, **k),
    ):
        with dg.options(memory=memory):
            found = work(sparse.csr_array(counts), metric=metric, index=index, **COMMON)
        expected = work(d, distance=True, index=index, **COMMON)
        assert (found.metric, expected.metric) == (metric, "precomputed")
        columns = ["statistic", "pvalue"]
        assert_allclose(found.to_frame()[columns], expected.to_frame()[columns], rtol=1e-8)
    a, b, d = slice(0, 20), slice(20, 60), d**index
    energy = dg.energy_distance(counts[a], counts[b], metric=metric, index=index)
    assert_allclose(energy, 2 * d[a, b].mean() - d[a, a].mean() - d[b, b].mean(), rtol=1e-9)


@pytest.mark.parametrize("metric", ["braycurtis", "cosine"])
@pytest.mark.parametrize("factor", [1e-170, 1e170])
def test_extreme_units(counts, metric, factor):
    found, expected = (dg.disco(counts * f, GROUPS, metric=metric, **COMMON) for f in (factor, 1))
    assert_allclose(found.total, expected.total, rtol=1e-11)


@pytest.mark.parametrize("metric", METRICS)
def test_the_budget_holds_for_sparse_counts(metric):
    x = sparse.random_array((300, 3000), density=0.05, format="csr", rng=1)
    assert peak_bytes(lambda: dg.disco(x, np.arange(300) % 2, metric=metric), 2**22) <= 2**22


@pytest.mark.parametrize(
    ("metric", "value", "cause"),
    [("braycurtis", 0, "all zero"), ("cosine", 0, "all zero"),
     ("braycurtis", -1, "negative"), ("jaccard", -1, "negative")],
)  # fmt: skip
def test_undefined_rows_are_named(counts, metric, value, cause):
    counts[7], counts[2, 0] = value, np.nan
    frame = pd.DataFrame(counts, index=[f"S{k}" for k in range(60)])
    with pytest.raises(ValueError, match=rf"{cause}.*row 7.*S7"):
        dg.disco(frame, GROUPS, metric=metric, missing="drop")
    with pytest.raises(ValueError, match=rf"(?=.*{cause})(?=.*data set 1).*row 7"):
        dg.disco_batch([counts * 0 + 1, counts], GROUPS, metric=metric, missing="drop")


def test_a_metric_is_refused_where_it_means_nothing(counts):
    with pytest.raises(ValueError, match="distances already"):
        dg.disco(pdist(counts), GROUPS, distance=True, metric="cosine")
    with pytest.raises(ValueError, match="one of 'euclidean'"):
        dg.disco(counts, GROUPS, metric="bray")


def test_a_study_records_its_metric(tmp_path):
    def study(metric):
        def generate(rng, size):
            return rng.poisson(3, size=(size, 60, 4)) + 1

        path = tmp_path / "study.jsonl"
        return dg.power(generate, GROUPS, simulations=4, metric=metric, seed=1, checkpoint=path)

    assert study("braycurtis").metric == "braycurtis"
    with pytest.raises(ValueError, match="metric was braycurtis"):
        study("euclidean")
