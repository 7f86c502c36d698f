"""What every result can do."""

import dataclasses
import json
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import discogpu as dg

NAME = "<script>alert(1)</script> & co"
X = np.random.default_rng(0).normal(size=(24, 2))
GROUPS = pd.Series([NAME, "b", "c"] * 8, name=NAME)
GENERATE = dg.alternatives.NoncentralT(dimension=2, group_size=4)
FEW = {"permutations": 9, "seed": 1}

ANALYSES = {
    "disco": lambda: dg.disco(X, GROUPS, **FEW),
    "model": lambda: dg.disco_model(
        f"~ `{NAME}` + z", {NAME: GROUPS, "z": X[:, 1]}, response=X[:, 0], **FEW
    ),
    "pairwise": lambda: dg.pairwise(X, GROUPS, **FEW),
    "manova": lambda: dg.manova(X, GROUPS, **FEW),
    "batch": lambda: dg.disco_batch(X.T, GROUPS, adjust="holm", keep_null=True, **FEW),
    "energy": lambda: dg.energy_test(X, GROUPS, **FEW),
    "power": lambda: dg.power(GENERATE, GENERATE.groups, simulations=5, level=0.1, **FEW),
    "sweep": lambda: dg.sweep(type(GENERATE), {"delta": [0, 1]}, simulations=5, level=0.1, **FEW),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_results_are_frozen_and_convert(name):
    result = ANALYSES[name]()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.seed = 2
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert json.loads(json.dumps(copy.to_dict())) == result.to_dict()
    pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame())
    assert not any(v.flags.writeable for v in vars(copy).values() if isinstance(v, np.ndarray))


@pytest.mark.parametrize("name", ["disco", "model", "pairwise", "manova"])
def test_users_text_stays_text_in_html(name):
    parser, tags, text = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(ANALYSES[name]()._repr_html_())
    assert ("table" in tags, "script" in tags, NAME in "".join(text)) == (True, False, True)


def test_fields_are_plain_whatever_the_backend(lib):
    result = dg.disco(lib(X), GROUPS, **FEW)
    kinds = {type(value) for value in vars(result).values()}
    assert kinds == {float, int, bool, str, tuple, type(None), np.ndarray}


def test_no_permutations():
    result = dg.disco(X, GROUPS, permutations=0)
    assert (np.isnan(result.pvalue), result.null_distribution.shape) == (True, (0,))
    assert result.statistic == pytest.approx(dg.disco(X, GROUPS).statistic)


def test_results_are_compared_and_hashed_by_identity():
    """Equality of their fields would fail on the arrays among them."""
    for name in dg.__all__:
        if name.endswith("Result"):
            assert getattr(dg, name).__eq__ is object.__eq__, name
