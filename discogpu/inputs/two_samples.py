"""Noticing ``disco(a, b)`` with two samples, which is how SciPy, dcor and others are called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.choose import home_of
from discogpu.engine.distances.response import Response
from discogpu.inputs.labels import Labels, NotLabelsError
from discogpu.inputs.warn import warn

MEND = (
    "If groups is a second sample, stack the two and label them: "
    "give np.concatenate([a, b]), [0] * len(a) + [1] * len(b)."
)


@contextmanager
def explaining_two_samples(groups: Any) -> Iterator[None]:
    try:
        yield
    except NotLabelsError as error:
        if error.argument == "groups" and not _holds_text(groups):
            raise ValueError(f"{error} {MEND}") from None
        raise


def _holds_text(groups: Any) -> bool:
    if isinstance(groups, list | tuple):
        return any(isinstance(label, str) for label in groups)
    return getattr(getattr(groups, "dtype", None), "kind", "f") in "OUST"


def warn_if_two_samples(response: Response, groups: Labels, suspected: bool) -> list[str]:
    """Labels look like measurements if they are numbers, ragged, unsorted and of x's kind.

    Codes of sites or doses can be all that. So unless the mistake is `suspected` anyway, they must
    also look like a sample of what x is a sample of.
    """
    levels, codes = groups.levels, groups.codes
    numbers = not groups.declared and all(type(level) in (int, float) for level in levels)
    if response.p != 1 or len(levels) < 3 or not numbers:
        return []
    sizes = np.bincount(codes)
    if np.count_nonzero(np.diff(codes)) < len(sizes) or 2 * sizes.min() > sizes.max():
        return []
    with (home := home_of(response.array)).active():
        x = home.to_host(home.floats(response.array[: min(1000, response.size), :]))
    x, y = x[np.isfinite(x)].astype(float), np.array(levels, float)[codes]
    if not x.size or np.all(x % 1 == 0) != np.all(y % 1 == 0):
        return []
    if not (suspected or _are_like_samples(x, y[: len(x)])):
        return []
    return [
        warn(
            f"groups looks like measurements, and was read as {len(sizes)} labels. {MEND} "
            "If they are labels, give them as text."
        )
    ]


def _are_like_samples(x: Floats, y: Floats) -> bool:
    """Whether both take many values, thin out to a rare one, and have a like centre and spread."""
    counts = [np.unique(values, return_counts=True)[1] for values in (x, y)]
    fewer, more = sorted(map(len, counts))
    if fewer < 5 or more > 2 * fewer or any(own.min() > max(2, own.max() / 10) for own in counts):
        return False
    with np.errstate(all="ignore"):
        narrow, wide = sorted([x.std(), y.std()])
        return bool(wide < 3 * narrow and abs(x.mean() - y.mean()) < 3 * wide)
