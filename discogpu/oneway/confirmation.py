"""Whether an aspect of `omnibus` differs in its own right, or only follows from another.

Under the permutations all of a distribution is mixed, so a shift alone also moves the statistics of
spread, shape and correlation. That does not harm the joint test, but would make its labels false.
So after a finding, such aspects are tested again on data from which the other difference is gone.
Those tests use the labels and are approximate. They can only raise an aspect's p-value.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.data.response import BlockMeans, Response
from discogpu.engine.procedures.alignment import aligned, block_means
from discogpu.engine.session import Session

OF_MEANS = {"location", "few columns", "whitened"}
ABOUT_MEANS = {"spread", "shape", "local"}


def second_looks(
    session: Session,
    response: Response,
    codes: Integers,
    tested: Collection[str],
    found: Collection[str],
) -> Iterator[tuple[set[str], Response]]:
    """Some of the aspects that were `found`, and the data on which to test them again.

    Means or spreads that were not `tested` may differ.
    """
    found = set(found)
    means_differ = bool(found & OF_MEANS) or "location" not in tested
    if means_differ and (names := found & ABOUT_MEANS):
        yield names, aligned(session, response, codes)
    spreads_differ = bool(found & {"spread", "shape"}) or "spread" not in tested
    standardised = found & {"correlation"}
    if spreads_differ and response.origin == "euclidean":
        standardised |= found & {"local"}
    weighted = found & {"location", "whitened"} if spreads_differ else set()
    if not (standardised or weighted):
        return

    columns, groups = response.columns, response.for_all_rows(codes)
    means, factors = session.part(partial(_means_and_factors, response=columns, codes=codes), 0)
    if standardised:
        yield standardised, columns.less_means(BlockMeans(groups, means, factors))
    if weighted:  # as in Welch's test, each group's shift counts in units of its own spread
        precisions = np.bincount(codes)[:, None] * factors**2
        centre = np.average(means, axis=0, weights=precisions) + np.zeros_like(means)
        yield weighted, columns.less_means(BlockMeans(groups, centre, factors))


def _means_and_factors(
    session: Session, response: Response, codes: Integers
) -> tuple[Floats, Floats]:
    """Each group's means, and what gives each column the same spread in all groups: (K, p)."""
    means, sizes = block_means(session, response, codes), np.bincount(codes)[:, None]
    residuals = response.less_means(BlockMeans(response.for_all_rows(codes), means))
    with np.errstate(all="ignore"):
        squares = block_means(session, residuals, codes, power=2) * sizes
        factors = np.sqrt(squares.sum(axis=0) / (sizes - 1).sum() * (sizes - 1) / squares)
    return means, np.where(np.isfinite(factors) & (factors > 0), factors, 1.0)
