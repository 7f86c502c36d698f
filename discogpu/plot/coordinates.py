"""An ordination of the samples."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.settings import current
from discogpu.engine.linalg.ordination import Ordination, principal_axes
from discogpu.engine.session import run_with_progress
from discogpu.hints import BackendName, LabelsLike, Metric, Missing, ResponseLike
from discogpu.inputs.arguments import check_index
from discogpu.inputs.intake import ResponseIntake
from discogpu.plot.canvas import COLOURS, MARKERS, axes, legend_beside, short, wrapped
from discogpu.results.order import natural_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_GROUPS = 15


def ordination(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    index: float = 1.0,
    distance: bool = False,
    metric: Metric = "euclidean",
    missing: Missing = "raise",
    backend: BackendName | None = None,
    ax: Axes | None = None,
) -> Axes:
    r"""Draw the first two principal coordinates, coloured by group.

    They are the leading eigenvectors of :math:`\Gamma = -\frac12 J D J`, for the same D as in
    `disco`. Its trace is the total dispersion, and each axis says its share of that. Below index 2
    long distances shrink most, which bends a gradient into an arch. ``index=2`` gives the classical
    PCoA of the plain distances, which for Euclidean ones is PCA and has no such arch.

    Parameters
    ----------
    x, groups, index, distance, metric, missing, backend
        As in `disco`. Of more than 15 groups, up to 7 that stand out on these axes have a colour.
        Above 1,000 rows, each group gets its centre and an ellipse that would hold 95% of a normal
        sample.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.plot.ordination(*dg.datasets.iris(), index=2).get_xlabel()
    'PCo 1 (92.5% of the variance)'
    """
    settings, index = current(backend), check_index(index)
    intake = ResponseIntake(x, distance, missing, settings, metric=metric)
    labels, rows = intake.labels(groups, "groups"), intake.complete_rows()
    solution, labels = ordinate(intake, rows, index), labels.select(rows)
    ax, points, sizes = axes(ax), solution.coordinates, np.bincount(labels.codes)
    shown = natural_order(labels.levels, labels.declared)
    if len(shown) > MOST_GROUPS:
        between = sum(np.bincount(labels.codes, axis) ** 2 for axis in points.T) / sizes
        distinct = set(np.argsort(-between, kind="stable")[: len(COLOURS)].tolist())
        shown = [k for k in shown if k in distinct and between[k] >= between.max() / 3]
    many = len(points) > 1000
    style = {"s": np.clip(4000 / sizes[shown].sum(), 1.5, 24), "linewidths": 0, "rasterized": many}
    style["alpha"] = 0.25 if many else 0.85
    names = (wrapped if len(shown) <= 6 else short)(labels.levels[k] for k in shown)
    handles = [
        ax.scatter(
            *points[labels.codes == k].T,
            color=COLOURS[number % len(COLOURS)],
            marker=MARKERS[number % len(MARKERS)],
            label=str(labels.levels[k]),
            zorder=2 - sizes[k] / len(points),  # small groups lie on top
            **style,
        )
        for number, k in enumerate(shown)
    ]
    if many:
        for number, k in enumerate(shown):
            _outline(ax, points[labels.codes == k], COLOURS[number % len(COLOURS)])
    if len(shown) < len(sizes):
        rest = points[~np.isin(labels.codes, shown)]
        style["s"] = np.clip(4000 / len(points), 1.5, 24)
        handles.append(ax.scatter(*rest.T, color="0.8", zorder=0.5, **style))
        names.append(f"{len(sizes) - len(shown):,} other groups")
    legend = legend_beside(ax, handles, names, labels.name and short([labels.name])[0])
    for handle in legend.legend_handles:
        handle.set(sizes=[24], alpha=1)
    whole = "variance" if index == 2 else "dispersion"
    first, second = (
        f"PCo {k} ({share:.1%} of the {whole})" for k, share in enumerate(solution.shares, 1)
    )
    ax.set(xlabel=first, ylabel=second, title="Principal coordinates")
    if many:
        ax.set_title("Principal coordinates, with centres and 95% ellipses", size="medium")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _outline(ax: Axes, points: Any, colour: str) -> None:
    centre, angles = points.mean(axis=0), np.linspace(0, 2 * np.pi, 100)
    ax.plot(*centre, "o", color=colour, markersize=8, markeredgecolor="white", zorder=4)
    if len(points) > 2:
        variances, directions = np.linalg.eigh(np.cov(points.T))
        radii = np.sqrt(-2 * np.log(0.05) * np.maximum(variances, 0))
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        ax.plot(*(centre + circle * radii @ directions.T).T, color=colour, linewidth=1.6, zorder=3)


def ordinate(intake: ResponseIntake, rows: Integers, index: float) -> Ordination:
    """The principal coordinates of those complete rows."""
    if len(rows) < 3:
        raise ValueError(f"An ordination needs at least 3 rows, and x has {len(rows)}.")
    response = intake.complete_response(rows)
    job = partial(principal_axes, response=response, index=index)
    return run_with_progress(job, response.array, intake.settings)
