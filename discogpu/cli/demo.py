"""``discogpu demo``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.cli import figure
from discogpu.cli.destinations import check_destinations
from discogpu.plot.canvas import axes

GRAVITY = (
    "Eight series of measurements of gravity by the US National Bureau of Standards, as in "
    "Figure 1 of Rizzo and Székely (2010). A box holds the middle half and the median."
)


def paper_analyses() -> dict[str, dg.DiscoResult]:
    """The paper's five one-way analyses, by their titles."""
    (g, series), (x, species) = dg.datasets.gravity(), dg.datasets.iris()
    analyses = {
        "Gravity": (g, series, 1, "Series"),
        "Gravity at index 2, which is ANOVA": (g, series, 2, "Series"),
        "Gravity residuals": (dg.residuals(g, series), series, 1, "Series"),
        "Iris": (x, species, 1, "Species"),
        "Iris residuals": (dg.residuals(x, species), species, 1, "Species"),
    }
    return {
        title: replace(dg.disco(response, groups, index=index, seed=2010), factor=factor)
        for title, (response, groups, index, factor) in analyses.items()
    }


def demo(arguments: Namespace) -> int:
    """Compute and print the paper's analyses of the gravity and iris data."""
    check_destinations([], None, arguments.plot)
    page = arguments.plot and figure.new(arguments.plot)
    with dg.options(backend=arguments.backend):
        results = paper_analyses()
        if page:
            caption = figure.draw(page, _gravity_panels(), GRAVITY)
            figure.save(
                page, arguments.plot, arguments.dpi, "" if arguments.no_caption else caption
            )
    print("\n\n".join(f"{title}\n{result}" for title, result in results.items()))
    return 0


def _gravity_panels() -> list[figure.Panel]:
    g, series = dg.datasets.gravity()
    return [
        figure.Panel(partial(_boxes, "Gravity data", g, series), "The measurements."),
        figure.Panel(
            partial(_boxes, "Residuals", dg.residuals(g, series), series),
            "The same, less the mean of their series.",
        ),
    ]


def _boxes(title: str, values: Any, series: Any, ax: Any) -> None:
    """A panel of the paper's Figure 1."""
    names = np.unique(series)
    samples = [values[series == name] for name in names]
    axes(ax).boxplot(
        samples,
        tick_labels=[
            f"{name}\n({len(sample)})" for name, sample in zip(names, samples, strict=True)
        ],
        patch_artist=True,
        boxprops={"facecolor": "0.88"},
        medianprops={"color": "C0", "linewidth": 2},
    )
    unit = r"$10^{-3}$ cm/s$^2$"
    measure = "residual" if title == "Residuals" else "deviation from 980 cm/s$^2$"
    ax.set(title=title, xlabel="series (measurements)", ylabel=f"{measure}, in {unit}")
