"""The plots show the result's own numbers, on the axes that they are given."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import discogpu as dg

X, SPECIES = dg.datasets.iris()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_null_distribution(ax):
    result = dg.disco(X, SPECIES, seed=1)
    assert dg.plot.null_distribution(result, ax=ax) is ax
    assert sum(bar.get_height() for bar in ax.patches) == 999
    assert ax.lines[0].get_xdata()[0] == result.statistic < ax.get_xlim()[1]


def test_components(ax):
    data = {"species": SPECIES, "wide": X[:, 1] > 3}
    result = dg.disco_model("~ species + wide", data, response=X, permutations=0)
    dg.plot.components(result, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["species", "wide", "Within"]
    assert_allclose(
        [bar.get_width() for bar in ax.patches], result.to_frame().dispersion[:3] / result.total
    )


def test_pairwise_matrix_with_labels_that_look_like_tex(ax):
    labels = np.repeat([r"$\oops$", "b", "a"], 50)
    result = dg.pairwise(X, labels, seed=1)
    dg.plot.pairwise_matrix(result, ax=ax).figure.draw_without_rendering()
    shown = [label.get_text() for label in ax.get_xticklabels()]
    assert shown == [r"$\oops$", "a", "b"]
    assert ax.images[0].get_array()[1, 2] == result.comparisons["a", "b"].distance


def test_power_curves(ax):
    grid = {"dimension": [2, 5], "delta": [0.5, 0, 1]}
    result = dg.sweep(dg.alternatives.NoncentralT, grid, simulations=50, seed=1)
    curves = dg.plot.power_curves(result, ax=ax).containers
    assert [curve.get_label() for curve in curves] == [f"DISCO, dimension = {p}" for p in (2, 5)]
    expected = result.to_frame().query("dimension == 5").sort_values("delta")[["delta", "power"]]
    assert_allclose(curves[1].lines[0].get_xydata(), expected)


@pytest.mark.parametrize("name", dg.plot.__all__)
def test_the_wrong_kind_of_result(name):
    with pytest.raises(TypeError, match="result must"):
        getattr(dg.plot, name)(dg.disco_batch(X.T, SPECIES, permutations=0))
