"""`omnibus`: each aspect against dense algebra, and the joint test's level and power."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.aspects import QUANTILES, Aspects
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import run
from tests import oracle
from tests.designs import dummies
from tests.levels import unwarned
from tests.memory import peak_bytes

GROUPS = np.repeat([0, 1, 2], [17, 5, 12])
UNITS = np.repeat(np.arange(9), [3, 6, 8, 2, 3, 4, 4, 3, 1])


def dense_aspects(x, labels):
    n, d, h = len(x), oracle.distances(x), oracle.hat(dummies(labels))

    def between(columns):
        z = np.nan_to_num(stats.zscore(columns.reshape(n, -1)))
        return np.einsum("ij,ik,kj->j", z, h, z)

    def form(similarity):
        """With the diagonal that leaves the rows' effects out."""
        similarity = similarity - np.diag(np.diag(similarity))
        return np.sum(h * (similarity + 2 * np.diag(similarity.sum(axis=1)) / (n - 2)))

    u = (stats.rankdata(x, axis=0) - 0.5) / n
    z, remote = special.ndtri(u), stats.rankdata(d.sum(axis=1).round(9))
    first, second, third = map(between, (z, z**2, z**3 - 3 * z))
    widths = {name: np.quantile(d[d > 0], q) for name, q in QUANTILES.items()}
    return {name: form(np.exp(-((d / w) ** 2))) / 2 for name, w in widths.items()} | {
        "overall": oracle.between(d, labels),
        "correlation": form((stats.zscore(z) @ stats.zscore(z).T) ** 2) / 2,
        "spread": between(special.ndtri((remote - 0.5) / n))[0],
        "location": between(np.cos(np.pi * u)).sum(),
        "shape": (second + third).sum(),
        "few columns": (first + second / 3 + third / 6).max(),
    }


@pytest.mark.parametrize(("memory", "clusters"), [(None, None), ("200 KiB", None), (None, UNITS)])
def test_each_aspect_against_dense_algebra(lib, rng, memory, clusters):
    x = np.column_stack([rng.normal(size=(34, 4)), rng.poisson(1, 34)])[rng.integers(30, size=34)]
    arrangements = Restrictions(None, clusters).for_groups(GROUPS, 7, 1)

    def job(session):
        test = OneWayTest(GROUPS, 1.0, arrangements)
        aspects = Aspects(session, Response(lib(x), 34), test, None)
        found = aspects.statistics(np.arange(7), session.backend.real, Meter())
        return dict(zip(aspects.names, found, strict=True))

    with dg.options(memory=memory):
        found = run(job, lib(x), current(), Meter())
    moved = arrangements.prepare(oracle.NumPyBackend(), np.arange(7))(slice(0, 7))
    expected = [dense_aspects(x, GROUPS[permutation]) for permutation in moved]
    for name, values in found.items():  # which may differ by a constant and a unit
        assert_allclose(stats.zscore(values), stats.zscore([e[name] for e in expected]), atol=1e-8)


@pytest.mark.parametrize("ties", [False, True])
def test_no_option_changes_a_pvalue(lib, rng, ties):
    x, groups = (
        rng.poisson(0.4, (230, 3)) if ties else rng.normal(size=(230, 6)),
        np.arange(230) % 7 // 3,
    )
    with dg.options(kernels=False, precision="float64"):
        expected = dg.omnibus(x, groups, permutations=99, seed=1)
    with dg.options(precision="mixed"):
        found = dg.omnibus(lib(x), groups, permutations=99, seed=1)
    columns = ["pvalue", "adjusted_pvalue"]
    assert_array_equal(found.to_frame()[columns], expected.to_frame()[columns])
    assert found.pvalue == (1 + np.sum(found.null_distribution >= found.statistic)) / 100
    assert found.aspects["overall"].pvalue == dg.disco(x, groups, permutations=99, seed=1).pvalue
    assert all(a.adjusted_pvalue >= max(a.pvalue, found.pvalue) for a in found.aspects.values())


def test_the_level_with_unequal_groups_and_skewed_data():
    groups = np.arange(40) < 6
    found = unwarned(
        lambda r, **common: dg.omnibus(r.lognormal(size=(40, 5)), groups, **common).pvalue,
        200,
        most_warned=0,
    )
    oracle.assert_level(found, 0.1)


def test_an_enumeration_is_exact(rng):
    x = rng.normal(size=(7, 2))
    found = [dg.omnibus(x, np.isin(np.arange(7), few)) for few in combinations(range(7), 3)]
    assert found[0].exact
    assert_allclose(sorted(result.pvalue for result in found), np.arange(1, 36) / 35)


CHANGES = {
    "spread": lambda r, x: 1.15 * x,
    "shape": lambda r, x: r.gamma(4, 0.5, x.shape) - 2,
    "correlation": lambda r, x: (x + np.roll(x, 1, axis=1)) / 2**0.5,
    "few columns": lambda r, x: x + 1.1 * (np.arange(60) == 7),
}


@pytest.mark.parametrize("aspect", CHANGES)
def test_the_lead_names_the_difference(rng, aspect):
    x = rng.normal(size=(200, 60))
    x[100:] = CHANGES[aspect](rng, x[100:])
    result = dg.omnibus(x, np.arange(200) // 100, permutations=199, seed=1)
    assert (result.pvalue, result.lead) == (0.005, aspect)
    assert f"The lead is {aspect!r}" in " ".join(str(result).split())


def test_distances_leave_out_what_needs_columns(rng):
    x = rng.normal(size=(34, 3))
    points, given = (
        dg.omnibus(x, GROUPS, seed=1),
        dg.omnibus(squareform(pdist(x)), GROUPS, distance=True, seed=1),
    )
    assert list(given.aspects) == ["overall", "spread", "local"]
    assert [a.pvalue for a in given.aspects.values()] == [
        points.aspects[n].pvalue for n in given.aspects
    ]
    assert "need the columns" in str(given)


def test_odd_inputs(rng):
    x, common = rng.normal(size=(34, 3)), {"permutations": 99, "seed": 1}
    expected = dg.omnibus(x, GROUPS, **common).pvalue
    for same in (np.column_stack([x, np.ones(34)]), x * 1e150, x + 1e6):
        assert dg.omnibus(same, GROUPS, **common).pvalue == expected
    gappy = dg.omnibus(np.vstack([x, [np.nan] * 3]), [*GROUPS, 0], missing="drop", **common)
    assert (gappy.pvalue, gappy.dropped) == (expected, 1)
    assert "correlation" not in dg.omnibus(x[:, 0] > 0, GROUPS, strata=np.arange(34) % 2).aspects
    assert dg.omnibus([1, 2, 9], [0, 0, 1]).pvalue == pytest.approx(1 / 3)
    assert np.isnan(dg.omnibus(x, GROUPS, permutations=0).pvalue)
    with pytest.warns(dg.DiscoWarning, match="All rows"):
        assert dg.omnibus(np.ones((34, 2)), GROUPS).pvalue == 1


def test_the_budget_holds(rng):
    x, groups = rng.normal(size=(1200, 30)), np.arange(1200) % 3
    assert peak_bytes(lambda: dg.omnibus(x, groups, permutations=49), 2**23) <= 2**23


def test_in_a_study():
    paper = dg.alternatives.GammaLognormal(0.5, group_size=12)
    found = dg.power(
        paper, paper.groups, simulations=30, permutations=39, tests=("disco", "omnibus"), seed=1
    )
    assert found["omnibus"].power > found["disco"].power
