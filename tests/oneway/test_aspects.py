"""Choosing the aspects of `omnibus`, the one on whitened points, and their labels."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import pdist

import discogpu as dg

SEVEN = ["overall", "location", "spread", "shape", "correlation", "few columns", "local"]
GROUPS, SMALL = np.arange(30) % 2, np.arange(100)[:, None] < 20
COMMON = {"permutations": 199, "seed": 1}


def of_one_size(rng, shift, *shape):
    """Five measures that all follow an animal's size, and a shift in one of them."""
    x = 10 * rng.normal(size=(*shape, 30, 1)) + rng.normal(size=(*shape, 30, 5))
    x[..., 0] += shift * GROUPS
    return x


@pytest.mark.parametrize("memory", [None, "128 KiB"])
def test_whitened_is_pillais_test(rng, memory):
    x = of_one_size(rng, 1) * [1, 1e3, 1e-3, 1, 1] + 1e4
    with dg.options(memory=memory):
        found = dg.omnibus(np.c_[x, x[:, 0] - x[:, 3], np.ones(30)], GROUPS, **COMMON)
    assert found.aspects["whitened"].pvalue == dg.manova(x, GROUPS, **COMMON).pvalue


def test_a_shift_across_the_correlation_is_found(rng):
    x = of_one_size(rng, 3)
    assert dg.omnibus(x, GROUPS, **COMMON).lead == "whitened"
    assert dg.omnibus(x, GROUPS, aspects=SEVEN, **COMMON).pvalue > 0.05


@pytest.mark.parametrize("shape", [(30, 2), (30, 10), (30, 11), (400, 40)])
def test_columns_that_are_not_correlated_keep_the_seven(rng, shape):
    x, groups = rng.lognormal(size=shape), np.arange(shape[0]) % 2
    found, seven = (dg.omnibus(x, groups, aspects=a, **COMMON) for a in (None, SEVEN))
    assert found.to_dict() == seven.to_dict()


def test_a_study_whitens_each_data_set_that_would_be(rng, monkeypatch):
    x = np.concatenate([of_one_size(rng, 1, 6), rng.normal(size=(6, 30, 5))])
    monkeypatch.setattr("discogpu.studies.study.derived_seed", lambda *_: 1)
    study = dg.power(lambda *_: x, GROUPS, tests="omnibus", simulations=12)
    assert_array_equal(
        study["omnibus"].pvalues, [dg.omnibus(s, GROUPS, **COMMON).pvalue for s in x]
    )


@pytest.mark.parametrize("name", [*SEVEN, "whitened"])
def test_one_aspect_alone(rng, name):
    x = of_one_size(rng, 0)
    alone = dg.omnibus(x, GROUPS, aspects=name, **COMMON)
    assert list(alone.aspects) == [name]
    assert alone.pvalue == dg.omnibus(x, GROUPS, **COMMON).aspects[name].pvalue


def test_aspects_are_checked(rng):
    x = rng.normal(size=(30, 20))
    assert "not have the columns for whitened" in str(
        dg.omnibus(x, GROUPS, aspects=["spread", "whitened"])
    )
    for aspects, message in [([], "at least one"), (["size"], "not 'size'"), (3, "not 3")]:
        with pytest.raises(ValueError, match=message):
            dg.omnibus(x, GROUPS, aspects=aspects)
    with pytest.raises(ValueError, match=r"None of aspects=\['shape'\].*lacks the columns"):
        dg.omnibus(pdist(x), GROUPS, distance=True, aspects="shape")


@pytest.mark.parametrize(
    ("draw", "lead", "false"),
    [
        (
            lambda r: r.normal(size=(100, 4)) + 1.5 * SMALL,
            "location",
            "spread shape correlation local",
        ),
        (lambda r: r.normal(size=(100, 30)) * 2**SMALL, "spread", "location correlation local"),
        (lambda r: r.poisson(2 + SMALL, (100, 30)), "location", "correlation"),
    ],
    ids=["a shift", "a doubled scale", "a rise in rates"],
)
def test_the_labels_are_true(rng, draw, lead, false):
    found = [dg.omnibus(draw(rng), SMALL[:, 0], **COMMON) for _ in range(10)]
    assert sum(one.lead == lead for one in found) >= 9
    for name in false.split():
        assert sum(one.aspects[name].adjusted_pvalue <= 0.05 for one in found) <= 2


def test_a_second_difference_is_still_found(rng):
    found = dg.omnibus(rng.normal(size=(100, 4)) * 3**SMALL + 3 * SMALL, SMALL[:, 0], **COMMON)
    assert max(found.aspects[name].adjusted_pvalue for name in ("location", "spread")) <= 0.05


def test_the_labels_are_true_without_location_too(rng):
    x = rng.normal(size=(10, 100, 4)) + 1.5 * SMALL
    found = [dg.omnibus(one, SMALL[:, 0], aspects=["overall", "spread"], **COMMON) for one in x]
    assert sum(one.lead == "overall" for one in found) >= 9
