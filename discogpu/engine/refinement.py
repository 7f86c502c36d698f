"""Computing in float32, and again in float64 only where that could change a p-value."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from discogpu.backend.base import Floats, Integers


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
