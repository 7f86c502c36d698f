"""Plots of results. They need matplotlib, which the extra ``plot`` installs."""

from discogpu.plot.coordinates import ordination
from discogpu.plot.effects import aspects, columns, effect_size, spreads
from discogpu.plot.pairs import pairwise_matrix
from discogpu.plot.power import power_curves
from discogpu.plot.tests import components, null_distribution

__all__ = [
    "aspects",
    "columns",
    "components",
    "effect_size",
    "null_distribution",
    "ordination",
    "pairwise_matrix",
    "power_curves",
    "spreads",
]
