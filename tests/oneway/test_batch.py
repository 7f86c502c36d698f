"""Many data sets with one design, and p-values adjusted for them."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from statsmodels.stats.multitest import multipletests

import discogpu as dg
from discogpu.engine import planner
from discogpu.engine.algorithms.ranks import StackedRanks
from discogpu.engine.algorithms.stacked import Stacked
from discogpu.engine.algorithms.stacked_screen import Screened
from tests import oracle
from tests.memory import peak_bytes

GROUPS = np.repeat([0, 1, 2], [9, 4, 11])


def assert_entries_equal_disco(result, x, groups=GROUPS, **keywords):
    for b, one in enumerate(x):
        expected = dg.disco(one, groups, **keywords)
        assert result.pvalue[b] == expected.pvalue
        for name in ("statistic", "between", "within", "total", "r2"):
            assert_allclose(getattr(result, name)[b], getattr(expected, name), rtol=1e-10)


@pytest.fixture(params=["together", "one by one"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr(planner, "CALL_COST", 1e15 if request.param == "together" else -1e15)


@pytest.mark.usefixtures("_either_way")
def test_entries_equal_disco_on_each_backend(lib, rng):
    x = rng.normal(size=(4, 24, 6))
    x[1], x[2], x[3] = 1e150 * x[1], x[2, np.arange(24) % 5], np.round(x[3]) + 1e9
    keywords = {"index": 0.7, "permutations": 24, "seed": 1}
    assert_entries_equal_disco(dg.disco_batch(lib(x), GROUPS, **keywords), x, **keywords)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("memory", [None, "1 MiB"])
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [((30, 24), {}), ((30, 24, 2), {"index": 2}), ((30, 24, 9), {"strata": np.arange(24) % 2})],
)
def test_entries_equal_disco_with_ties(rng, shape, keywords, memory):
    x, keywords = rng.integers(3, size=shape), keywords | {"permutations": 199, "seed": 4}
    with dg.options(memory=memory):
        result = dg.disco_batch(x, GROUPS, **keywords)
    assert_entries_equal_disco(result, x, **keywords)


def test_a_small_design_is_enumerated(rng):
    x = rng.normal(size=(5, 7, 2))
    result = dg.disco_batch(x, list("aabbbba"))
    assert (result.exact, result.permutations) == (True, 35)
    assert_entries_equal_disco(result, x, list("aabbbba"))


@pytest.mark.parametrize("form", [lambda d: d, squareform], ids=["condensed", "square"])
def test_distances(rng, form):
    x = rng.normal(size=(3, 24, 2))
    result = dg.disco_batch([form(pdist(one)) for one in x], GROUPS, distance=True, seed=1)
    assert_entries_equal_disco(result, x, seed=1)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("adjust", [None, "holm", "bh", "max-t"])
def test_a_constant_data_set_spoils_nothing(rng, adjust):
    x = rng.normal(size=(4, 24, 6))
    x[2], x[3] = 0.1, GROUPS[:, None]
    with pytest.warns(dg.DiscoWarning, match=r"In 1 data set\(s\) all rows are equal"):
        result = dg.disco_batch(x, GROUPS, adjust=adjust, seed=1)
    assert_entries_equal_disco(result, x[:2], seed=1)
    assert_array_equal(result.statistic[2:], [np.nan, np.inf])
    assert (result.pvalue[2], result.adjusted_pvalue[2]) == (1, 1)
    assert result.adjusted_pvalue[3] <= 0.004


def test_missing_values(rng):
    x = rng.normal(size=(4, 24, 2))
    x[2, 5, 1] = np.nan
    with pytest.raises(ValueError, match=r"1 data set\(s\), first 2.*first in row 5"):
        dg.disco_batch(x, GROUPS)
    result = dg.disco_batch(x, GROUPS, missing="drop", seed=1)
    assert_entries_equal_disco(result, np.delete(x, 5, 1), np.delete(GROUPS, 5), seed=1)
    assert result.dropped == 1


@pytest.fixture
def genes(rng):
    return rng.normal(size=(40, 24)) + np.outer(rng.permutation(40) / 20, GROUPS == 0)


def test_a_frames_columns_are_aligned_with_the_labels(genes):
    labels = pd.Series(GROUPS).sample(frac=1, random_state=1)
    assert_entries_equal_disco(dg.disco_batch(pd.DataFrame(genes), labels, seed=1), genes, seed=1)


def test_the_advice_for_other_keys_works(genes):
    frame, labels = pd.DataFrame(genes).add_prefix("sample "), pd.Series(GROUPS)
    with pytest.raises(ValueError, match=r"pass groups as a NumPy array, with to_numpy\(\)"):
        dg.disco_batch(frame, labels)
    assert_entries_equal_disco(dg.disco_batch(frame, labels.to_numpy(), seed=1), genes, seed=1)


@pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjustments_as_in_statsmodels(genes, adjust, theirs):
    result = dg.disco_batch(genes, GROUPS, adjust=adjust, seed=1)
    assert_allclose(result.adjusted_pvalue, multipletests(result.pvalue, method=theirs)[1])


@pytest.mark.parametrize("memory", [None, "1 MiB"])
def test_max_t_steps_down(genes, memory):
    with dg.options(memory=memory):
        result = dg.disco_batch(genes, GROUPS, adjust="max-t", keep_null=True, seed=1)
    f, null = result.statistic, result.null_distribution
    assert_allclose(null[7], dg.disco(genes[7], GROUPS, seed=1).null_distribution, rtol=1e-9)
    steps = np.array([(1 + np.sum(null[f <= own].max(axis=0) >= own)) / 1000 for own in f])
    assert_array_equal(result.adjusted_pvalue, [steps[f >= own].max() for own in f])


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((24,), {}, r"shape \(B, N, p\)"),
        ((0, 24, 2), {}, "no empty axis"),
        ((24, 3), {}, "3 rows and groups has 24"),
        ((3, 24), {"adjust": "sidak"}, "^adjust"),
    ],
)
def test_mistakes(shape, keywords, message):
    with pytest.raises(ValueError, match=message):
        dg.disco_batch(np.ones(shape), GROUPS, **keywords)


def force(monkeypatch, algorithm):
    monkeypatch.setattr(planner, "CALL_COST", 1e15)
    monkeypatch.setattr(planner, "STACK_ALGORITHMS", (algorithm,))


UNEVEN = np.minimum(np.arange(24) // 2, np.arange(24) // 3 + 2)


@pytest.mark.parametrize(
    ("groups", "more"),
    [(GROUPS, {}), (GROUPS > 0, {"strata": np.arange(24) % 2}), (UNEVEN % 3, {"clusters": UNEVEN})],
)
def test_ranks_equal_disco(lib, rng, monkeypatch, groups, more):
    force(monkeypatch, StackedRanks)
    x = rng.poisson([[0.2], [1], [5], [1], [1], [1], [1]], (7, 24)) * 1.0
    x[3], x[4], x[5], x[6] = x[3] + 1e9, x[4] * 1e-170, rng.standard_cauchy(24) ** 3, -x[6]
    keywords = {"permutations": 59, "seed": 1} | more
    result = dg.disco_batch(lib(x), groups, keep_null=True, **keywords)
    assert_entries_equal_disco(result, x, groups, **keywords)
    assert_allclose(
        result.null_distribution[2], dg.disco(x[2], groups, **keywords).null_distribution
    )


def test_ranks_whose_running_sums_need_32_bits(rng, monkeypatch):
    force(monkeypatch, StackedRanks)
    groups = np.arange(500) % 2
    x, keywords = rng.normal(size=(2, 500)) + 9 * groups, {"permutations": 9, "seed": 1}
    result = dg.disco_batch(x, groups, keep_null=True, strata=np.arange(500) < 3, **keywords)
    assert_entries_equal_disco(result, x, groups, strata=np.arange(500) < 3, **keywords)


def hard_sets(rng, n, p):
    x, rows = rng.normal(size=(12, n, p)), np.arange(n)
    x[1], x[2], x[3] = x[1] + 1e6, rng.standard_cauchy((n, p)), rng.poisson(0.3, (n, p))
    x[4], x[5], x[6] = x[4, rows % 5], x[5] * 1e-30, x[6, rows % 7] + 1e-5 * x[6]
    x[7], x[8] = x[7] + 30 * rng.normal(size=(n, 1)), x[8] + 3 * (rows < n // 3)[:, None]
    x[9] = np.eye(n, p)
    return x


@pytest.mark.parametrize(("p", "index"), [(3, 1), (25, 0.4), (70, 1), (70, 2)])
def test_the_screen_changes_no_pvalue(lib, rng, monkeypatch, p, index):
    force(monkeypatch, Stacked)
    x, keywords = hard_sets(rng, 24, p), {"index": index, "permutations": 99, "seed": 1}
    found = {}
    for precision in ("mixed", "float64"):
        with dg.options(precision=precision):
            study = dg.power(lambda *_: lib(x), GROUPS, simulations=12, **keywords)["disco"]
            found[precision] = study.pvalues, dg.disco_batch(lib(x), GROUPS, **keywords).pvalue
    assert_array_equal(found["mixed"], found["float64"])
    assert found["mixed"][1].tolist() == [dg.disco(one, GROUPS, **keywords).pvalue for one in x]


@pytest.mark.parametrize("kernels", [False, True])
@pytest.mark.parametrize("p", [10, 1000])
def test_the_screen_stays_well_within_its_bound(rng, monkeypatch, p, kernels):
    shares, groups = [], np.repeat([0, 1, 2], [60, 3, 57])

    def all_settled(self, design, draw, batch, hits=Screened.hits):
        labels, weights = draw(batch)
        margins = self._margins(design, weights)
        places = np.arange(margins.size).reshape(margins.shape)[:, :12].ravel()
        errors = self._exact_margins(design, labels, places) - margins.ravel()[places]
        with np.errstate(invalid="ignore"):
            shares.append(np.abs(errors) / self.error[places // margins.shape[1]])
        return hits(self, design, draw, batch)

    monkeypatch.setattr(Screened, "hits", all_settled)
    with dg.options(kernels=kernels, precision="mixed"):
        dg.power(lambda *_: hard_sets(rng, 120, p), groups, simulations=12, seed=1)
    assert 0 < np.nanmax(np.concatenate(shares)) < 0.2


def test_near_ties_are_settled_one_by_one(lib, rng, monkeypatch):
    force(monkeypatch, Stacked)
    monkeypatch.setattr("discogpu.engine.algorithms.stacked_screen.ROUNDING", 2.0**-12)
    settled, settle = [], Screened._exact_margins
    monkeypatch.setattr(
        Screened, "_exact_margins", lambda *a: settled.append(len(a[-1])) or settle(*a)
    )
    x, keywords = rng.normal(size=(9, 24, 3)), {"permutations": 199, "seed": 1}
    with dg.options(precision="mixed"):
        result = dg.disco_batch(lib(x), GROUPS, **keywords)
    assert sum(settled) > 5
    assert_entries_equal_disco(result, x, **keywords)


@pytest.mark.parametrize("way", ["at once", "in chunks", "one by one", "on an executor"])
def test_max_t_keeps_the_ties_between_genes(lib, rng, monkeypatch, way):
    """With 0 or 1 and equal groups, S/T is a ratio of whole numbers, which are compared exactly."""
    groups, count = np.arange(20) % 2, 99
    x = (rng.random((12, 20)) < 0.3 + 0.03 * np.arange(12)[:, None] * groups) * 1
    signs = 2 * np.vstack([groups, groups[oracle.permutations(1, count, 20)]]) - 1
    shares = np.vectorize(Fraction)((x @ signs.T) ** 2, (x.sum(1) * (20 - x.sum(1)))[:, None])
    f = shares[:, 0]
    steps = np.array([np.mean(shares[f <= own].max(axis=0) >= own) for own in f])
    monkeypatch.setattr(planner, "CALL_COST", -1e15 if way == "one by one" else 1e15)
    with ThreadPoolExecutor(3) as pool:
        how = {"in chunks": {"memory": "200 KiB"}, "on an executor": {"executor": pool}}
        with dg.options(**how.get(way, {})):
            found = dg.disco_batch(lib(x * 0.1), groups, adjust="max-t", permutations=count, seed=1)
    assert_allclose(found.adjusted_pvalue, [steps[f >= own].max() for own in f])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
def test_sparse_genes_stay_within_the_budget(rng, kind):
    x = sparse.random_array((1500, 1000), density=0.02, rng=rng).tocsr()
    groups, keywords = np.arange(1000) % 2, {"permutations": 9, "seed": 1}
    given, found = kind(x), []
    peak = peak_bytes(lambda: found.append(dg.disco_batch(given, groups, **keywords)), 2**23)
    assert peak <= 2**23 < 8 * 1500 * 1000
    assert_entries_equal_disco(found[-1], x[:3].toarray(), groups, **keywords)
