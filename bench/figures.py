"""The paper's simulations (Section 6) at full size."""

import time
from argparse import Namespace
from typing import Any

import discogpu as dg
from bench.timing import duration, header, row
from discogpu.alternatives import GammaLognormal, NoncentralT

STUDY: dict[str, Any] = {"level": 0.1, "tests": ("disco", "pillai", "wilks"), "seed": 2010}
DIMENSIONS = [2, 5, 10, 20, 30, 40, 50, 60, 80, 100]

# From 10,000 runs each of R's eqdist.etest and summary.manova.
FROM_R = {
    NoncentralT(0.2, dimension=10): (0.353, 0.306, 0.317),
    NoncentralT(0.2, dimension=50): (0.724, 0.456, 0.507),
    GammaLognormal(0.4, dimension=10): (0.314, 0.139, 0.149),
    GammaLognormal(0.4, dimension=50): (0.868, 0.162, 0.198),
    NoncentralT(0.0, dimension=10): (),
    GammaLognormal(0.0, dimension=50): (),
}


def powers(arguments: Namespace) -> None:
    header("alternative", "p", "DISCO (R)", "Pillai (R)", "Wilks (R)")
    for generate, expected in FROM_R.items():
        found = dg.power(generate, generate.groups, **STUDY).tests.values()
        cells = [f"{estimate.power:.3f}" for estimate in found]
        for i, (estimate, theirs) in enumerate(zip(found, expected, strict=bool(expected))):
            cells[i] += f" ({theirs})"
            if abs(estimate.power - theirs) > 3.5 * 2**0.5 * estimate.standard_error:
                raise SystemExit(f"{generate}: {estimate.power} is too far from R's {theirs}")
        effect = getattr(generate, "delta", getattr(generate, "sigma", None))
        name = f"{type(generate).__name__}({effect})"
        row(name, generate.dimension, *cells)


def redraw(arguments: Namespace) -> None:
    from matplotlib.figure import Figure

    panels = {
        "2(a) noncentral t(4), p = 10": (NoncentralT, {"delta": [i / 20 for i in range(13)]}),
        "2(b) noncentral t(4), δ = 0.2": (NoncentralT, {"dimension": DIMENSIONS}),
        "3(a) gamma × lognormal, p = 10": (GammaLognormal, {"sigma": [i / 10 for i in range(11)]}),
        "3(b) gamma × lognormal, σ = 0.4": (GammaLognormal, {"dimension": DIMENSIONS}),
    }
    figure, start = Figure(figsize=(10, 7.5), layout="constrained"), time.perf_counter()
    for (title, study), ax in zip(panels.items(), figure.subplots(2, 2).flat, strict=True):
        dg.plot.power_curves(dg.sweep(*study, **STUDY), ax=ax).set_title(f"Figure {title}")
    path = arguments.plot or "docs/power.png"
    figure.savefig(path, dpi=100)
    print(f"Wrote {path} in {duration(time.perf_counter() - start)}.")
