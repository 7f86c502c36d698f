"""Checks that the response is what the user meant, and that a test can be made of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.backend.settings import Settings
from discogpu.diagnostics.design import SIGNIFICANT
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import (
    finest_dispersion,
    resembles_distances,
    resembles_similarities,
)
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.session import Session, run, run_at_home
from discogpu.messages import DiscoWarning, InputWarning, ValidityWarning, either

Tests: TypeAlias = Iterable[Mapping[str, Any]]
"""The `statistic` and the `null_distribution` of each test in a table."""
STACK_THE_SAMPLES = (
    "If groups is a second sample, stack the two and label them: "
    "give np.concatenate([a, b]), [0] * len(a) + [1] * len(b)."
)


def distances_as_points(
    points: Response, argument: str, settings: Settings
) -> Iterator[InputWarning]:
    """Warn of points that look like a matrix of distances."""
    if points.size == points.p > 2 and run_at_home(resembles_distances, points, settings):
        yield InputWarning(
            f"{argument} is square and symmetric, or triangular, with a zero diagonal, but is "
            "treated as points. If it holds distances, "
            f"{either('pass distance=True', 'give it with --distances')}."
        )


def similarities_as_distances(
    distances: Response, argument: str, settings: Settings
) -> Iterator[InputWarning]:
    """Warn of distances that look like similarities."""
    if run_at_home(resembles_similarities, distances, settings):
        kind = "half matrix" if distances.triangle else "matrix"
        yield InputWarning(
            f"The {kind} in {argument} looks like similarities, and was read as distances. If it "
            "holds similarities, such as a kernel's, take them from their largest possible value, "
            "such as 100 or 1."
        )


def sample_as_labels(
    response: Response, codes: Integers, levels: Sequence[Hashable], suspected: bool
) -> Iterator[InputWarning]:
    """Warn of ``disco(a, b)`` with two samples, which is how SciPy, dcor and others are called.

    Labels look like measurements if they are numbers of x's kind, unsorted, and of very unequal
    counts. Codes of sites or doses can be all that. So unless the mistake is `suspected` anyway,
    they must also look like a sample of what x is a sample of.
    """
    are_numbers = all(type(level) in (int, float) for level in levels)
    if response.p != 1 or len(levels) < 3 or not are_numbers:
        return
    sizes = np.bincount(codes)
    if np.count_nonzero(np.diff(codes)) < len(sizes) or 2 * sizes.min() > sizes.max():
        return
    with (home := home_of(response.array)).active():
        x = home.to_host(home.floats(response.array[: min(1000, response.size), :]))
    x, y = x[np.isfinite(x)].astype(float), np.array(levels, float)[codes]
    if not x.size or np.all(x % 1 == 0) != np.all(y % 1 == 0):
        return
    if suspected or _are_like_samples(x, y[: len(x)]):
        yield InputWarning(
            f"groups looks like measurements, and was read as {len(sizes)} labels. "
            f"{STACK_THE_SAMPLES} If they are labels, give them as text."
        )


def _are_like_samples(x: Floats, y: Floats) -> bool:
    """Whether both take many values, thin out to a rare one, and have a like centre and spread.

    Fewer than five values are as likely to be scores. The factors of 2 and 3 leave room for a real
    difference between two samples.
    """
    counts = [np.unique(values, return_counts=True)[1] for values in (x, y)]
    fewer, more = sorted(map(len, counts))
    thin_out = all(count.min() <= max(2, count.max() / 10) for count in counts)
    if fewer < 5 or more > 2 * fewer or not thin_out:
        return False
    with np.errstate(all="ignore"):
        narrow, wide = sorted([x.std(), y.std()])
        return bool(wide < 3 * narrow and abs(x.mean() - y.mean()) < 3 * wide)


def unusable_dispersions(
    outcome: Outcome, tests: Tests, response: Response, index: float, settings: Settings
) -> Iterator[DiscoWarning]:
    """Warn of a table whose dispersions are zero, negative or mostly rounding."""
    if outcome.total == 0:
        yield InputWarning(
            "All rows of the response are equal, so T = 0, F is undefined and p = 1."
        )
    elif response.origin != "euclidean" and min(outcome.within, *outcome.between) < 0:
        yield ValidityWarning(
            "A dispersion is negative, so these distances to this index are not of negative "
            "type, as Euclidean ones are. A smaller index may mend that."
        )
    else:
        yield from lost_digits(outcome, tests, response, index, settings)


def lost_digits(
    outcome: Outcome, tests: Tests, response: Response, index: float, settings: Settings
) -> Iterator[ValidityWarning]:
    """Warn if many ties, or a W of nearly 0, come from rounding and not from equal rows.

    Ties matter once they are 5% of the replicates, and so alone could hide a finding. A model's W
    is a difference, which has lost 9 of its 16 digits if it is under 10⁻⁹ of T.
    """
    nulls = ((test["null_distribution"], test["statistic"]) for test in tests)
    many_ties = any(np.count_nonzero(null == f) > 1 + SIGNIFICANT * len(null) for null, f in nulls)
    cancelled = len(outcome.between) > 1 and outcome.within < 1e-9 * outcome.total
    if not outcome.total or not (many_ties or cancelled):
        return

    def neighbours_drown(session: Session) -> bool:
        """Whether near rows differ only in the last 30% of the digits that ties are judged by."""
        finest = finest_dispersion(session, response, index, outcome.scale)
        return finest < session.tolerance**0.7 * outcome.total

    if run(neighbours_drown, response.array, settings):
        yield ValidityWarning(
            "Digits were lost: some rows lie so far from the others that the differences among "
            "the rest drown in rounding, so F and the p-value cannot be trusted. Look for a "
            "wild value or subtract the large offsets, or lower the index."
        )
