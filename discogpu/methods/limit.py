"""P-values with no permutations, chiefly from the limit distribution of F (Section 3.3)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.engine.distances.inspection import share_of_equal_pairs
from discogpu.engine.distances.invariants import invariants
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.spectrum import Spectrum, claim_spectrum, spectrum
from discogpu.engine.runtime.progress import Meter, progress_bar
from discogpu.engine.runtime.session import Session, Value, run
from discogpu.inputs.arguments import check_choice
from discogpu.inputs.intake import Sample
from discogpu.inputs.warn import warn
from discogpu.methods.moments import Moments, moments, moments_pvalue, smallest_pvalue

METHODS = ("moments", "asymptotic", "bound")
MOMENTS_NOTE = "The p-value is a Pearson III tail on the exact first three permutation moments."
BOUND_HOLDS_UP_TO = 0.215
BOUND_CHECKED_UP_TO = 4000
"""Rows, beyond which the moments would take far longer than the bound."""
OUTLYING = 8
TOLERATED = 1.6
"""The factor by which the limit's wrong skewness alone may move a p-value."""


def check_method(method: object, offered: Sequence[str], **of_permutations: object) -> bool:
    """Whether the method does without permutations, and so without what concerns them."""
    if check_choice(method, "method", ("permutation", *offered)) == "permutation":
        return False
    if given := [name for name, value in of_permutations.items() if value is not None]:
        raise ValueError(f"method={method!r} cannot be used with {' or '.join(given)}.")
    return True


def refuse_if_too_large(method: str, response: Response, settings: Settings) -> None:
    if method == "asymptotic":
        run(lambda session: claim_spectrum(session, response.n), response.array, settings, Meter())


def limit_pvalue(
    method: str, statistic: float, sample: Sample, index: float, settings: Settings
) -> tuple[float, list[str]]:
    """The p-value, and notes on where it came from and whether it can be trusted."""
    response, sizes, (df_between, df_within) = (
        sample.response,
        np.bincount(sample.groups.codes),
        sample.df,
    )
    r2 = 1 / (1 + df_within / (df_between * statistic)) if statistic > 0 else 0.0

    def found_by(job: Callable[[Session, Response, float], Value]) -> Value:
        with progress_bar(settings.progress) as meter:
            return run(lambda s: job(s, response, index), response.array, settings, meter)

    if method == "moments":
        pvalue = moments_pvalue(r2, sizes, found_by(invariants)) if r2 else 1.0
        return pvalue, [MOMENTS_NOTE, *warn_of_steps(pvalue, sizes, response, settings)]
    if method == "bound":
        bound = math.erfc(math.sqrt(statistic / 2)) if r2 else 1.0
        if bound > BOUND_HOLDS_UP_TO:
            return 1.0, [
                f"The Székely–Bakirov bound is above {BOUND_HOLDS_UP_TO}, so it is given as 1."
            ]
        better = smallest_pvalue(sizes)
        if response.n <= BOUND_CHECKED_UP_TO:
            better = moments_pvalue(r2, sizes, found_by(invariants))
        if better > TOLERATED * bound:
            return bound, [_untrusted("The Székely–Bakirov bound holds only in the limit", better)]
        return bound, ["The p-value is the Székely–Bakirov bound, conservative in large samples."]

    notes = ["The p-value is asymptotic: an approximation from the spectrum of the distances."]
    if not r2:
        return 1.0, notes
    if response.n < 4:
        raise ValueError("method='asymptotic' needs at least 4 rows. Use method='permutation'.")
    found, sums = found_by(spectrum), found_by(invariants)
    pvalue, skewness = _asymptotic(r2, found, sizes.astype(float))
    if found.remotest > OUTLYING:
        cause = f"One row is {found.remotest:.0f} times as far from the others as is usual"
    elif _is_misshapen(r2, moments(sizes, sums), skewness) or max(
        pvalue, 1e-9
    ) < 300 * smallest_pvalue(sizes):
        cause = "These data are too few, too skewed or too unbalanced for the asymptotic p-value"
    else:
        return pvalue, notes + warn_of_steps(pvalue, sizes, response, settings)
    return pvalue, [*notes, _untrusted(cause, moments_pvalue(r2, sizes, sums))]


def warn_of_steps(
    pvalue: float, sizes: Integers, response: Response, settings: Settings
) -> list[str]:
    """With few unusual rows in some group, F takes few values, and no smooth tail fits."""
    if pvalue > 0.05:
        return []
    share = run(lambda s: share_of_equal_pairs(s, response), response.array, settings, Meter())
    if share < 0.25 or sizes.min() * max(1 - share, 0.004) >= 40:
        return []
    return [
        warn(
            "Many rows are equal, so F moves in large steps, and a smooth tail can give a p-value "
            "several times too small. Use method='permutation'."
        )
    ]


def _untrusted(cause: str, better: float) -> str:
    return warn(
        f"{cause}, so this p-value can be far too small or large: by the exact moments it is "
        f"nearer {better:.2g}. Use method='permutation', or method='moments'."
    )


def _is_misshapen(r2: float, exact: Moments, skewness: float) -> bool:
    """Whether the limit's skewness, in place of the exact one, moves the tail much.

    The tails are compared at r2, or near 10⁻⁵ if it lies further out, where all is extrapolation.
    """
    at = min(r2, exact.mean + exact.deviation * (4.3 + 3 * max(0.0, exact.skewness)))
    tails = exact.tail(at), replace(exact, skewness=skewness).tail(at)
    return max(tails) > TOLERATED * min(tails)


def _asymptotic(r2: float, found: Spectrum, sizes: Floats) -> tuple[float, float]:
    """P(S/T ≥ r2) and the skewness, for S = E[S] + c·Σ μᵢ(χ²ᵢ − (K − 1)) + a normal term.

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
    skewness = 8 * df * np.sum(weights**3) / ((2 * df * weights @ weights + variance) ** 1.5 or 1.0)
    return quadratic_form_tail(r2 - df / (n - 1), weights, df, variance), float(skewness)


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
