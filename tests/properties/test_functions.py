"""Each public function, on random designs in random containers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, note
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import discogpu as dg
from tests.contracts.functions import FUNCTIONS, as_a_batch, as_a_model, as_two_samples
from tests.properties import strategies as some
from tests.properties.outcomes import outcome_of


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
@given(data=st.data())
def test_containers_and_gaps_change_nothing(function, data):
    """The result is that of plain arrays with the incomplete rows taken out."""
    draw, n = data.draw, data.draw(st.integers(1, 40))
    x, labels = draw(some.points(n)), {"groups": draw(some.codes(n))}
    for name in ("strata", "clusters"):
        if function.takes(name) and (blocks := draw(some.sometimes(some.units(n), 3))) is not None:
            labels[name] = blocks
    keywords = draw(some.options([name for name in some.OPTIONS if function.takes(name)]))
    if function.takes("permutations"):
        keywords["permutations"] = draw(some.permutations)
    if function.is_study:
        keywords["simulations"] = 3
    if function.takes("distance") and "metric" not in keywords and draw(st.integers(0, 5)) == 5:
        with np.errstate(all="ignore"):
            outcome_of(lambda: function(pdist(x), **labels, distance=True, **keywords))

    absent = {name: np.zeros(n, bool) for name in ["x", *labels]}
    if function.takes("missing") and function.call is not as_two_samples:
        absent, keywords["missing"] = {name: draw(some.gaps(n)) for name in absent}, "drop"
    kept = ~np.any(list(absent.values()), axis=0)
    held = {"x": np.where(absent["x"][:, None] & (np.arange(x.shape[1]) == 0), np.nan, x)} | labels
    if function.takes("missing") and function.call is not as_two_samples:
        if function.call is not as_a_batch:
            held["x"] = some.POINTS[draw(st.sampled_from(list(some.POINTS)))](held["x"])
        for name, values in labels.items():
            ways = some.LABELS if name == "groups" else some.BLOCKS
            held[name] = ways[draw(st.sampled_from(list(ways)))](values, absent[name])
    note(f"{held}, {keywords}")

    with dg.options(**draw(some.settings)):
        found = outcome_of(lambda: function(**held, **keywords))
    complete = {name: values[kept] for name, values in labels.items()}
    expected = outcome_of(lambda: function(x[kept], **complete, **keywords))
    assert (found.error is None) == (expected.error is None), (found.error, expected.error)
    if found.error is None:
        assert getattr(found.result, "dropped", np.sum(~kept)) == np.sum(~kept)
        with np.errstate(over="ignore"):
            ours, theirs = function.report(found.result), function.report(expected.result)
        # Rotations line a cluster's rows up by value if that is a number, and so draw otherwise.
        rotated = function.call is as_a_model and "rotation" in str(found.result)
        for name in set(ours) & ({"statistic"} if rotated else {"pvalue", "omega2"}):
            assert_allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-9, err_msg=name)


@given(data=st.data())
def test_pairs_with_a_control_and_levels(data):
    draw, n = data.draw, data.draw(st.integers(2, 60))
    x, groups = draw(some.points(n)), draw(some.codes(n))
    keywords = draw(some.options(["index", "metric", "stop_after", "adjust", "method"])) | {
        "control": draw(some.sometimes(st.sampled_from([0, 1, [0, 1]]), 2)),
        "by": draw(some.sometimes(some.codes(n), 2)),
        "strata": draw(some.sometimes(some.units(n))),
        "clusters": draw(some.sometimes(some.units(n))),
        "permutations": draw(some.permutations),
    }
    with dg.options(**draw(some.settings)):
        outcome_of(lambda: dg.pairwise(x, groups, seed=1, **keywords))


@given(some.models(), st.sampled_from([pd.DataFrame, pl.from_pandas, dict]), some.settings)
def test_models(model, container, settings):
    table, terms, keywords = model
    formula = f"{' + '.join(table.filter(like='y'))} ~ {terms}"
    with dg.options(**settings):
        found = outcome_of(lambda: dg.disco_model(formula, container(table), **keywords)).result
    outcome_of(lambda: dg.residuals(formula, container(table), missing="drop"))
    if found is not None and keywords.get("decomposition") is None and 0 < found.total < np.inf:
        parts = sum(term.dispersion for term in found.terms.values()) + found.within
        assert_allclose(parts, found.total, rtol=1e-8)
