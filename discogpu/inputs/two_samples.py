"""Noticing ``energy_test(a, b)`` with two samples, which is how dcor and others are called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from discogpu.backend.choose import home_of
from discogpu.inputs.intake import Sample
from discogpu.inputs.labels import NotLabelsError
from discogpu.inputs.warn import warn

MEND = (
    "If groups is a second sample, stack the two and label them: "
    "energy_test(np.concatenate([a, b]), [0] * len(a) + [1] * len(b))."
)


@contextmanager
def explaining_two_samples(groups: Any) -> Iterator[None]:
    try:
        yield
    except NotLabelsError as error:
        if str(getattr(groups, "dtype", "")) != "object":
            raise ValueError(f"{error} {MEND}") from None
        raise


def warn_if_two_samples(sample: Sample) -> list[str]:
    """Labels look like measurements if they are numbers, ragged, unsorted and of x's kind."""
    levels, codes, response = sample.groups.levels, sample.groups.codes, sample.response
    sizes, numeric = np.bincount(codes), all(type(level) in (int, float) for level in levels)
    in_runs = np.count_nonzero(np.diff(codes)) < len(sizes)
    if not numeric or response.p != 1 or len(sizes) < 3 or in_runs or 2 * sizes.min() > sizes.max():
        return []
    with (home := home_of(response.array)).active():
        x = home.to_host(home.floats(response.array[: min(1000, response.size), :]))
    whole = (np.all(np.nan_to_num(values) % 1 == 0) for values in (x, np.array(levels)))
    if len(set(whole)) > 1:
        return []
    return [warn(f"groups looks like measurements, and was read as {len(sizes)} labels. {MEND}")]
