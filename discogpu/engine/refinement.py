"""Computing in float32, and again in float64 only where that could change a p-value."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from discogpu.backend.base import Floats, Integers

CONTROLS = 8
"""The replicates that are summed in both precisions, to measure the error of the others."""
CONTROLS_MARGIN = 16
"""An error over the controls' root mean square is Student's t, which passes this once in 4·10⁶."""


def measured_bound(approximate: Floats, controls: Floats, bound: Floats) -> Floats | None:
    """A tighter `bound` on the errors of float32 sums, or None if the controls break it.

    `approximate` is (lines, R), and `controls` holds its first replicates in float64. Replicates
    are exchangeable, and so are their errors. One that lies further out than the controls do has
    larger partial sums, and its bound grows in proportion.
    """
    count = controls.shape[1]
    errors = np.abs(approximate[:, :count] - controls)
    if not np.all(errors <= bound[:, :count] / 2):
        return None
    if count < CONTROLS:
        return bound

    def root_mean_square(values: Floats) -> Floats:
        return np.sqrt(np.mean(values[:, :count] ** 2, axis=1, keepdims=True))

    deviations = np.abs(approximate - np.median(approximate, axis=1, keepdims=True))
    with np.errstate(all="ignore"):
        growth = np.maximum(1, deviations / root_mean_square(deviations))
        last_rounding = 2.0**-24 * np.abs(approximate)
        return np.fmin(bound, CONTROLS_MARGIN * root_mean_square(errors) * growth + last_rounding)


def refine(
    approximate: Floats,
    bound: Floats,
    undecided: Iterable[Integers],
    recompute: Callable[[Integers], Floats],
) -> Floats | None:
    """Replace the undecided float32 values by float64 ones, or return None if float32 misbehaves.

    `approximate` has a replicate in each place of its last axis, and is changed in place. `bound`
    broadcasts to it, and bounds its error. `undecided` lists, in batches, the replicates that lie
    within that bound of a tie, and ``recompute(batch)`` gives them in float64.

    Each of those also tests the bound. If one has erred by more than half of it, as under a
    library's reduced precision, the bound cannot be relied on for the others.
    """
    bound = np.broadcast_to(bound, approximate.shape)
    for batch in undecided:
        exact = recompute(batch)
        if not np.all(np.abs(exact - approximate[..., batch]) <= bound[..., batch] / 2):
            return None
        approximate[..., batch] = exact
    return approximate
