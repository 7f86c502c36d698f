"""Effects that add up must not pass for another term: the second test, and its warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.engine.data.response import Reader, Response
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.linalg.fits import robust_fit
from discogpu.engine.progress import Meter
from discogpu.engine.session import run
from discogpu.models import fitting
from tests.designs import dummies, last_term, latin, two_way
from tests.levels import assert_level_or_a_warning, unwarned
from tests.memory import peak_bytes


def cells(draw, sizes=(8,) * 6):
    data, a, b = two_way(sizes)
    return lambda rng: (data, draw(rng, a[:, None], b[:, None]))


def slopes(rng):
    g, x = np.arange(100) % 2, rng.normal(size=100)
    return {"g": g > 0, "x": x}, 2 * x + 2 * g + rng.normal(size=100)


def confounded(rng):
    a, b = rng.integers(2, size=(2, 200))
    t = rng.random(200) < 1 / (1 + np.exp(-2.5 * (a + b - 1.5)))
    data = {"a": a > 0, "b": b > 0, "age": rng.normal(size=200), "t": t}
    return data, 2 * (a + b) + rng.normal(size=200)


def rare(rng):
    return {"x": rng.normal(size=100), "g": np.arange(100) < 10}, 1.0 * (rng.random(100) < 0.15)


NULLS = {
    "shifts": ("~ A * B", cells(lambda r, a, b: r.normal(size=(48, 3)) + 2 * a + b)),
    "small, wide cells": (
        "~ A * B",
        cells(lambda r, a, b: r.normal(size=(48, 200)) * (1 + 2 * a) + a + b, [12] * 3 + [4] * 3),
    ),
    "Cauchy": ("~ A * B", cells(lambda r, a, b: r.standard_cauchy((48, 3)) + 4 * a + 3 * b)),
    "chances": (
        "~ A * B",
        cells(lambda r, a, b: 1 * (r.random((48, 1)) < 0.15 + 0.3 * a + 0.2 * b)),
    ),
    "parallel slopes": ("~ g * x", slopes),
    "confounded": ("~ a + b + age + t", confounded),
    "Latin square": ("~ r + c + t", latin(6)),
    "rare events": ("~ x + g", rare),
}


@pytest.mark.parametrize("name", NULLS)
def test_the_level_holds(name):
    assert_level_or_a_warning(last_term(*NULLS[name]), most_warned=0.15)


@pytest.mark.parametrize(
    ("draw", "size"),
    [
        (lambda r, a, b: r.poisson(0.5 + 4 * a + 2 * b, (240, 30)), 40),
        (lambda r, a, b: r.random((48, 100)) < 0.1 + 0.4 * a + 0.2 * b, 8),
    ],
    ids=["counts", "many chances"],
)
def test_spreads_that_follow_the_means_draw_a_warning_only_then(draw, size):
    """No test holds its level here. The same data with no main effects must stay quiet."""
    assert_level_or_a_warning(last_term("~ A * B", cells(draw, [size] * 6)), 40, most_warned=1)
    flat = cells(lambda r, a, b: draw(r, 0 * a + 1, 0 * b), [size] * 6)
    assert_level_or_a_warning(last_term("~ A * B", flat), 40, most_warned=0.1)


@pytest.mark.parametrize(
    "draw",
    [
        lambda r, a, b: r.normal(size=(48, 3)) + b + 1.5 * (a - 0.5) * (b - 1),
        lambda r, a, b: r.normal(size=(48, 10)) * 3.0 ** ((a + b) % 2),
    ],
    ids=["in the means", "in the spreads"],
)
def test_a_true_interaction_is_still_found(draw):
    assert np.mean(unwarned(last_term("~ A * B", cells(draw)), 20, most_warned=0.05) <= 0.05) > 0.8


@pytest.mark.parametrize(("p", "index", "own_spreads"), [(2, 1, False), (9, 0.6, True)])
def test_the_distances_against_dense_algebra(lib, rng, p, index, own_spreads):
    _, a, b = two_way([9, 4, 7, 5, 8, 6])
    x = rng.normal(size=(39, p)) * (1 + a[:, None]) + 5 * b[:, None]
    x[3] += 50
    basis, units = np.linalg.qr(dummies(a, b)[:, 1:])[0], np.arange(39)

    def job(session):
        response = Response(lib(x), 39)
        fit = robust_fit(session, response, basis, 3 * a + b, units, own_spreads)
        source = distances_of(Reader(session, Response(lib(x), 39, less=fit)), index, 20, True, 0)
        d = rectangle(source, slice(0, 39), slice(0, 39), 20)
        pair = source.entries(*(session.backend.upload(np.array([k])) for k in (1, 30)))
        return fit, lib.host(d), lib.host(pair)

    fit, found, pair = run(job, lib(x), current(), Meter())
    q = np.eye(39) - basis @ fit.weights.T
    assert_allclose(q @ basis, 0, atol=1e-12)
    assert np.abs(fit.weights[3]).max() < 0.3 * np.abs(fit.weights[2]).max()  # the wild row
    assert (fit.before[3] > 10 * fit.before[2]) == own_spreads
    c = q * fit.before @ q.T
    left = np.diag(c)[:, None] + np.diag(c) - 2 * c + np.eye(39)
    expected = (
        squareform(pdist(q @ x)) * np.sqrt((fit.before[:, None] + fit.before) / left)
    ) ** index
    assert_allclose(found / found.mean(), expected / expected.mean(), rtol=1e-8, atol=1e-12)
    assert_allclose(pair, found[1, 30])


@pytest.mark.parametrize(
    ("formula", "keywords", "count"),
    [
        ("~ A + B", {}, 0),
        ("~ A * B", {}, 1),
        ("~ A * B", {"index": 2}, 0),
        ("~ A + B", {"scheme": "wild"}, 0),
    ],
)
def test_only_terms_that_need_it_get_a_second_test(rng, monkeypatch, formula, keywords, count):
    fits = []
    monkeypatch.setattr(fitting, "robust_fit", lambda *a: fits.append(1) or robust_fit(*a))
    dg.disco_model(
        formula, two_way([8] * 6)[0], response=rng.normal(size=48), align=False, **keywords
    )
    assert len(fits) == count


def test_the_second_test_stays_within_the_budget(rng):
    data, a, b = two_way([250] * 6)
    x = rng.normal(size=(1500, 100)) + (a + b)[:, None]
    assert (
        peak_bytes(lambda: dg.disco_model("~ A * B", data, response=x, permutations=9), 2**23)
        <= 2**23
    )


@pytest.mark.parametrize("how", [{"metric": "cityblock"}, {"distance": True}])
def test_other_distances_get_a_warning_beside_strong_nuisance_terms(rng, how):
    data, a, b = two_way([12] * 6)

    def test(shift):
        x = rng.normal(size=(72, 3)) + shift[:, None]
        return dg.disco_model(
            "~ A * B", data, response=pdist(x) if "distance" in how else x, seed=1, **how
        )

    with pytest.warns(dg.DiscoWarning, match="A:B may be no more than the effects of A and B"):
        test(2 * a + 2 * b)
    assert test(3 * (a - 0.5) * (b - 1)).terms["A:B"].pvalue == 0.001
