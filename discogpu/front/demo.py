"""``discogpu demo``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import discogpu as dg


def paper_analyses() -> dict[str, dg.DiscoResult]:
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
    with dg.options(backend=arguments.backend):
        results = paper_analyses()
    print("\n\n".join(f"{title}\n{result}" for title, result in results.items()))
    return 0
