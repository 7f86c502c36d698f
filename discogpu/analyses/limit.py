"""P-values from the limit distribution of F, a Gaussian quadratic form (Section 3.3)."""

from __future__ import annotations

import math

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import Settings
from discogpu.engine.distances.spectrum import Spectrum, spectrum
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.intake import Sample
from discogpu.inputs.warn import warn

METHODS = ("asymptotic", "bound")
BOUND_HOLDS_UP_TO = 0.215
OUTLYING = 8


def limit_pvalue(
    method: str, statistic: float, sample: Sample, index: float, settings: Settings
) -> tuple[float, str]:
    """The p-value, and a note on where it came from."""
    if method == "bound":
        bound = math.erfc(math.sqrt(statistic / 2)) if statistic > 0 else 1.0
        if bound > BOUND_HOLDS_UP_TO:
            return (
                1.0,
                f"The Székely–Bakirov bound is above {BOUND_HOLDS_UP_TO}, so it is given as 1.",
            )
        return bound, "The p-value is the conservative Székely–Bakirov bound."
    note = "The p-value is asymptotic: an approximation from the spectrum of the distances."
    if not statistic > 0:
        return 1.0, note
    if sample.response.n < 4:
        raise ValueError("method='asymptotic' needs at least 4 rows. Use method='permutation'.")
    with progress_bar(settings.progress) as meter:
        found = run(
            lambda s: spectrum(s, sample.response, index), sample.response.array, settings, meter
        )
    if found.remotest > OUTLYING:
        note += " " + warn(
            f"One row is {found.remotest:.0f} times as far from the others as is usual. With such "
            "outliers the asymptotic p-value can be far too small: permute, or lower the index."
        )
    df_between, df_within = sample.df
    r2 = 1 / (1 + df_within / (df_between * statistic))
    return _asymptotic(r2, found, np.bincount(sample.groups.codes).astype(float)), note


def _asymptotic(r2: float, found: Spectrum, sizes: Floats) -> float:
    """P(S/T ≥ r2), for S = E[S] + c·Σ μᵢ(χ²ᵢ − (K − 1)) + a normal term.

    Off its diagonal, D = U + aᵢ + aⱼ + a constant, where the rows of U add up to 0. With P the
    projection on the groups, S = E[S] − ½·Σ PᵢⱼUᵢⱼ + Σ Pᵢᵢaᵢ. The first sum tends to the quadratic
    form in the eigenvalues μ of −U/2. The second is normal, and 0 in a balanced design. Each is
    given the variance that it has over all permutations, which is what makes small samples and
    high dimensions work.
    """
    n, df = sizes.sum(), len(sizes) - 1
    leverage = 1 / sizes - 1 / n
    spread = float(sizes @ (leverage - df / n) ** 2)
    off_diagonal = df - sizes @ leverage**2 - 2 * spread / (n - 2) - df**2 / (n * (n - 1))
    weights = found.eigenvalues * math.sqrt(max(0.0, off_diagonal) / (df * n * (n - 3)))
    variance = found.row_effects * spread / (n - 1)
    return quadratic_form_tail(r2 - df / (n - 1), weights, df, variance)


def quadratic_form_tail(x: float, weights: Floats, df: int, variance: float) -> float:
    """P(Σ wᵢ(χ²ᵢ − df) + N(0, variance) ≥ x), with relative accuracy far into the tail.

    It inverts the moment generating function along a path through the saddle point, where the
    integrand does not oscillate, leaning right so that it dies away fast.
    """
    from scipy.optimize import brentq

    deviation = math.sqrt(2 * df * float(weights @ weights) + variance)
    if deviation < 1e-13:  # every labeling gives the same S
        return 1.0
    x, weights, variance = x / deviation, weights / deviation, variance / deviation**2

    def exponent(s: complex) -> complex:
        cumulant = (
            -df * np.sum(np.log(1 - 2 * s * weights) / 2 + s * weights) + variance * s * s / 2
        )
        return complex(cumulant - s * x - np.log(s))

    def slope(s: float) -> float:
        return 2 * df * s * np.sum(weights**2 / (1 - 2 * s * weights)) + variance * s - x - 1 / s

    pole = 0.5 / max(weights.max(), 1e-9)
    if slope(pole * (1 - 1e-12)) <= 0:  # x is beyond all that the form can reach
        return float(np.finfo(float).tiny)
    saddle = brentq(slope, 1e-12, pole * (1 - 1e-12))
    direction, step = complex(0.25, 1), 1 / 32
    t = min(saddle, pole - saddle, 1.0) * np.exp(np.arange(-24, 24, step))
    peak, area, smallest = exponent(saddle).real, 0.0, math.inf
    for distance in t:
        value = exponent(saddle + direction * distance) - peak
        if value.real < -36 or value.real > smallest + 3:  # negligible, or on its way back up
            break
        smallest = min(smallest, value.real)
        area += (np.exp(value) * direction).imag * distance * step
    return float(np.clip(math.exp(peak) * area / math.pi, np.finfo(float).tiny, 1.0))
