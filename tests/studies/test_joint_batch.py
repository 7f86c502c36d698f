"""A study's `omnibus` takes a chunk at once, and gives each data set the p-value it gets alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import discogpu as dg
from discogpu.engine.procedures.stacked_aspects import StackedAspects
from discogpu.engine.resampling.permutations import derived_seed
from tests.emulator.ledger import recording
from tests.memory import peak_bytes

RNG = np.random.default_rng(5)
GROUPS = np.repeat([0, 1, 2], [11, 5, 8])
NORMAL, COUNTS = RNG.normal(size=(8, 24, 4)), RNG.poisson(2, (8, 24, 4)) + np.eye(4)[0]
CASES = {
    "normal": (NORMAL, {}),
    "one column": (NORMAL[..., :1], {}),
    "wide": (RNG.lognormal(size=(8, 24, 300)), {}),
    "few columns vary": (NORMAL * (np.arange(4) < np.arange(8)[:, None, None] % 5), {}),
    "0/1": (1 * (NORMAL > 1), {}),
    "equal rows": (NORMAL[:, np.arange(24) % 5], {}),
    "far and tiny": (1e-30 * NORMAL + 1e-24, {}),
    "huge": (1e150 * NORMAL, {}),
    "strata": (NORMAL, {"strata": np.arange(24) % 3}),
    "unequal clusters": (NORMAL, {"clusters": np.repeat(range(9), [3, 4, 4, 2, 3, 1, 2, 2, 3])}),
    "more rows than are looked at": (RNG.normal(size=(8, 192, 2)), {}),
    **{metric: (COUNTS, {"metric": metric}) for metric in ("braycurtis", "jaccard", "cosine")},
}


def both_ways(x, put=np.asarray, groups=GROUPS, **keywords):
    groups, keywords = np.resize(groups, x.shape[1]), keywords | {"permutations": 99}
    found = dg.power(
        lambda *_: put(x), groups, tests="omnibus", simulations=len(x), seed=1, **keywords
    )
    seed = derived_seed(1, "chunk 0")
    return found["omnibus"].pvalues, [
        dg.omnibus(one, groups, seed=seed, **keywords).pvalue for one in x
    ]


@pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")
@pytest.mark.parametrize("kernels", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_each_data_set_gets_its_own_pvalue(name, kernels, monkeypatch):
    (x, keywords), calls, statistics = CASES[name], [], StackedAspects.statistics
    monkeypatch.setattr(StackedAspects, "statistics", lambda *a: calls.append(1) or statistics(*a))
    with dg.options(kernels=kernels):
        assert_array_equal(*both_ways(x, **keywords))
    assert calls


def test_on_each_backend_and_with_all_labelings(lib):
    assert_array_equal(*both_ways(NORMAL[:, :8], lib, [0, 1]))


@pytest.mark.parametrize(
    ("shape", "budget"),
    [
        ((8, 24, 4), 2**19),
        ((40, 24, 4), 2**22),
        ((4, 100, 3), 2**22),
        ((10, 60, 3), 2**24),
        ((3, 24, 1500), 2**22),
        ((4, 24, 1000), 2**24),
    ],
)
def test_any_budget_is_kept_and_changes_nothing(rng, shape, budget):
    x, groups = rng.normal(size=shape), np.arange(shape[1]) % 3

    def study():
        result = dg.power(lambda *_: x, groups, tests="omnibus", simulations=len(x), seed=1)
        return result["omnibus"].pvalues

    expected, found = study(), []
    assert peak_bytes(lambda: found.append(study()), budget) <= budget
    assert_array_equal(found[0], expected)


def test_a_hundred_data_sets_take_few_launches(emulated):
    paper = dg.alternatives.NoncentralT(group_size=8)
    with recording() as ledger:
        dg.power(paper, paper.groups, tests="omnibus", simulations=100, backend="cupy")
    assert ledger.launches < 1000
