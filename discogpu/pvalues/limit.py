"""P-values with no permutations, chiefly from the limit distribution of F (Section 3.3)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.design import SIGNIFICANT
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import share_of_equal_pairs
from discogpu.engine.distances.invariants import Spectrum, invariants, spectrum
from discogpu.engine.session import Session, Value, run, run_with_progress
from discogpu.inputs.arguments import Arguments, check_choice
from discogpu.messages import Note, ValidityWarning
from discogpu.pvalues.moments import Moments, moments, moments_pvalue, smallest_pvalue

MOMENTS_NOTE = "The p-value is a Pearson III tail on the exact first three permutation moments."
BOUND_HOLDS_UP_TO = 0.215
"""Székely and Bakirov proved their bound for levels up to this."""
BOUND_CHECKED_UP_TO = 4000
"""With more rows than this, the moments would take far longer than the bound."""
OUTLYING = 8
"""A row whose mean distance is this many times the usual one makes the limit useless."""
TOLERATED = 1.6
"""The factor by which the limit's wrong skewness alone may move a p-value."""


def check_method(method: object, offered: Any, **of_permutations: object) -> None:
    """Refuse a method that the Literal `offered` lacks, or that would ignore these arguments."""
    check_choice(method, "method", get_args(offered))
    given = [name for name, value in of_permutations.items() if value is not None]
    if given and method != "permutation":
        raise ValueError(f"method={method!r} cannot be used with {' or '.join(given)}.")


def limit_pvalue(
    method: str, f: float, response: Response, codes: Integers, arguments: Arguments
) -> tuple[float, list[Note]]:
    """The p-value of F, and notes on where it came from and whether it can be trusted."""
    sizes = np.bincount(codes)
    df_between, df_within = len(sizes) - 1, len(codes) - len(sizes)
    r2 = 1 / (1 + df_within / (df_between * f)) if f > 0 else 0.0
    limit = _Limit(f, r2, sizes, response, arguments)
    if method == "moments":
        return limit.by_moments()
    return limit.by_bound() if method == "bound" else limit.by_spectrum()


@dataclass(frozen=True)
class _Limit:
    """An observed F with its S/T, and three ways to its p-value."""

    f: float
    r2: float
    sizes: Integers
    response: Response
    arguments: Arguments

    def by_moments(self) -> tuple[float, list[Note]]:
        pvalue = moments_pvalue(self.r2, self.sizes, self._of_d(invariants)) if self.r2 else 1.0
        return pvalue, [MOMENTS_NOTE, *self._large_steps(pvalue)]

    def by_bound(self) -> tuple[float, list[Note]]:
        """The bound P(χ²₁ ≥ F) of Székely and Bakirov (2003), as in the paper's Section 3.3."""
        bound = math.erfc(math.sqrt(self.f / 2)) if self.r2 else 1.0
        if bound > BOUND_HOLDS_UP_TO:
            return 1.0, [
                f"The Székely–Bakirov bound is above {BOUND_HOLDS_UP_TO}, so it is given as 1."
            ]
        better = smallest_pvalue(self.sizes)
        if self.response.n <= BOUND_CHECKED_UP_TO:
            better = moments_pvalue(self.r2, self.sizes, self._of_d(invariants))
        if better > TOLERATED * bound:
            return bound, [_untrusted("The Székely–Bakirov bound holds only in the limit", better)]
        return bound, ["The p-value is the Székely–Bakirov bound, conservative in large samples."]

    def by_spectrum(self) -> tuple[float, list[Note]]:
        r2, sizes = self.r2, self.sizes
        source = "The p-value is asymptotic: an approximation from the spectrum of the distances."
        if not r2:
            return 1.0, [source]
        if self.response.n < 4:
            raise ValueError("method='asymptotic' needs at least 4 rows. Use method='permutation'.")
        of_d, sums = self._of_d(spectrum), self._of_d(invariants)
        pvalue, skewness = _asymptotic(r2, of_d, sizes.astype(float))
        # A tail that holds only a few hundred labelings is too coarse for any smooth limit.
        near_the_floor = max(pvalue, 1e-9) < 300 * smallest_pvalue(sizes)
        if of_d.remotest > OUTLYING:
            cause = f"One row is {of_d.remotest:.0f} times as far from the others as is usual"
        elif near_the_floor or _is_misshapen(r2, moments(sizes, sums), skewness):
            cause = (
                "These data are too few, too skewed or too unbalanced for the asymptotic p-value"
            )
        else:
            return pvalue, [source, *self._large_steps(pvalue)]
        return pvalue, [source, _untrusted(cause, moments_pvalue(r2, sizes, sums))]

    def _of_d(self, summary: Callable[[Session, Response, float], Value]) -> Value:
        response, arguments = self.response, self.arguments
        return run_with_progress(
            lambda s: summary(s, response, arguments.index), response.array, arguments.settings
        )

    def _large_steps(self, pvalue: float) -> Iterator[ValidityWarning]:
        return large_steps(pvalue, self.sizes, self.response, self.arguments.settings)


def _untrusted(cause: str, better: float) -> ValidityWarning:
    return ValidityWarning(
        f"{cause}, so this p-value can be far too small or large: by the exact moments it is "
        f"nearer {better:.2g}. Use method='permutation', or method='moments'."
    )


def large_steps(
    pvalue: float, sizes: Integers, response: Response, settings: Settings
) -> Iterator[ValidityWarning]:
    """Warn where a group has under 40 unusual rows: F takes few values, and no smooth tail fits.

    The share of unusual rows is that of unequal pairs among 256 rows, which cannot be told below 1
    in 256. With under a quarter of the pairs equal, F is smooth enough.
    """
    if pvalue > SIGNIFICANT:
        return
    equal = run(lambda session: share_of_equal_pairs(session, response), response.array, settings)
    if equal >= 0.25 and sizes.min() * max(1 - equal, 0.004) < 40:
        yield ValidityWarning(
            "Many rows are equal, so F moves in large steps, and a smooth tail can give a p-value "
            "several times too small. Use method='permutation'."
        )


def _is_misshapen(r2: float, exact: Moments, skewness: float) -> bool:
    """Whether the limit's skewness, in place of the exact one, moves the tail much.

    The tails are compared at r2, or near 10⁻⁵ if it lies further out, where all is extrapolation.
    """
    at = min(r2, exact.mean + exact.deviation * (4.3 + 3 * max(0.0, exact.skewness)))
    tails = exact.tail(at), replace(exact, skewness=skewness).tail(at)
    return max(tails) > TOLERATED * min(tails)


def _asymptotic(r2: float, of_d: Spectrum, sizes: Floats) -> tuple[float, float]:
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
    weights = of_d.eigenvalues * math.sqrt(max(0.0, off_diagonal) / (df * n * (n - 3)))
    variance = of_d.row_effects * spread / (n - 1)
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
