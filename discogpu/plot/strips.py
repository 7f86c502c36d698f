"""A single column's values by group, which have no second axis for an ordination to show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from discogpu.plot.canvas import COLOURS, axes, wrapped
from discogpu.results.order import natural_order

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_STRIPS = 12


def strips(values: pd.Series, groups: pd.Series, *, ax: Axes | None = None) -> Axes:
    """Each group's values on a line of its own, with a bar at their median."""
    ax, labels = axes(ax), list(groups.unique())
    labels = [labels[k] for k in natural_order(labels)]
    for line, label in enumerate(labels):
        own = values.to_numpy()[[group == label for group in groups]]
        jitter = np.random.default_rng(line).uniform(-0.2, 0.2, len(own))
        colour, are_many = COLOURS[line % len(COLOURS)], len(own) > 500
        size = 2 if are_many else 14
        ax.scatter(own, line + jitter, s=size, color=colour, linewidths=0, rasterized=are_many)
        ax.vlines(np.median(own), line - 0.35, line + 0.35, color="black")
    ax.set_yticks(range(len(labels)), wrapped(labels), parse_math=False, size=9)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel(str(values.name), parse_math=False)
    ax.set_ylabel(str(groups.name), parse_math=False)
    ax.set_title("The values")
    return ax
