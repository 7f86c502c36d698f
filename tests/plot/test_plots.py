"""The plots show the result's own numbers, on the axes that they are given."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.cli.main import main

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


@pytest.mark.parametrize("name", sorted(set(dg.plot.__all__) - {"ordination"}))
def test_the_wrong_kind_of_result(name):
    with pytest.raises(TypeError, match="result must"):
        getattr(dg.plot, name)(dg.disco_batch(X.T, SPECIES, permutations=0))


def test_a_strong_effect_leaves_the_null_wide_and_the_line_clear(ax):
    result = dg.disco(X, SPECIES, seed=1)
    dg.plot.null_distribution(result, ax=ax).figure.draw_without_rendering()
    ends = [[f, 0] for f in (result.null_distribution.min(), result.null_distribution.max())]
    assert np.ptp(ax.transData.transform(ends)[:, 0]) > ax.bbox.width / 2
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1 - 1e-6


def test_shares_end_at_1_and_long_labels_leave_room():
    long = [
        f"Bacteria;Firmicutes;Bacilli;Lactobacillales;{name};a long tail" * 2 for name in SPECIES
    ]
    ax = dg.plot.components(dg.disco(X, SPECIES, seed=1), ax=Figure().subplots())
    assert ax.get_xlim() == (0, 1)
    for draw in (
        lambda ax: dg.plot.pairwise_matrix(dg.pairwise(X, long), ax=ax),
        lambda ax: dg.plot.ordination(X, long, ax=ax),
    ):
        ax = draw(Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        assert ax.get_position().width > 0.45


def test_manova_has_one_curve_for_all_indices(ax):
    grid = {"delta": [0, 0.5, 1], "index": [1, 2]}
    result = dg.sweep(dg.alternatives.NoncentralT, grid, tests=["disco", "pillai"], simulations=20)
    labels = {curve.get_label() for curve in dg.plot.power_curves(result, ax=ax).containers}
    assert labels == {"DISCO, index = 1", "DISCO, index = 2", "Pillai"}


def test_a_screen_is_ranked_with_its_hits_named(ax, rng):
    groups = np.repeat(range(41), [80, *[6] * 40])
    x = rng.normal(size=(len(groups), 2)) + 9 * (groups == 17)[:, None]
    result = dg.pairwise(x, groups, control=0, seed=1)
    dg.plot.pairwise_matrix(result, ax=ax)
    assert ax.texts[0].get_text() == "17"
    assert ax.texts[0].xy == (1, result.comparisons[0, 17].energy_distance)


def test_ordination_at_index_2_is_pca(ax):
    dg.plot.ordination(X, SPECIES, index=2, ax=ax)
    u, s, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    drawn = np.vstack([points.get_offsets() for points in ax.collections])
    assert_allclose(np.abs(drawn), np.abs(u * s)[:, :2], atol=1e-8)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == sorted(set(SPECIES))


def test_the_papers_figure_at_a_chosen_resolution(tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "f.png"), "--dpi", "50", "--no-caption"]) == 0
    assert imread(tmp_path / "f.png").shape[:2] == (195, 500)


def test_the_legend_of_an_ordination_names_the_factor(ax):
    dg.plot.ordination(X, pd.Series(SPECIES, name="species"), ax=ax)
    assert ax.get_legend().get_title().get_text() == "species"
