"""Aligning blocks: their means are taken out before a test, as a paired t-test takes them out.

Below index 2, large differences between blocks dominate the distances and hide the groups'. Neither
the means nor the decision to take them out looks at the groups, so a permutation test within the
blocks stays exact (Hodges and Lehmann, 1962).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import isqrt

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.engine.codes import confounding, rows_of_each
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import BlockCentres, BlockMeans, Response, read
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.procedures.anova import LEVEL, pvalue_of_blocks, pvalues_in_stack
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.passes import on_the_scale_of
from discogpu.engine.procedures.ties import Observed
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, pieces, row_vectors
from discogpu.hints import Align

CONFOUNDED = 0.2
"""From this share of the groups' contrasts between the blocks, as with 28% and 72% treated."""
MANY_COLUMNS = 20
"""Blocks that differ in so many columns, and in twice as many as by chance, are aligned in all."""


def for_allocation(align: Align, codes: Integers, blocks: Integers | None) -> Align:
    """`align`, with "auto" as True where the groups clearly go with the blocks.

    An effect of the groups can then cancel that of the blocks in their means, so ANOVA cannot tell
    whether those differ. No permutation within the blocks changes the allocation.
    """
    from scipy.special import chdtrc

    if align != "auto" or blocks is None or not blocks.any():
        return align
    share, df = confounding(codes, blocks), int(codes.max())
    is_clear = share >= CONFOUNDED and chdtrc(df * blocks.max(), share * len(codes) * df) < 0.01
    return True if is_clear else align


def is_wanted(session: Session, response: Response, blocks: Integers | None, align: Align) -> bool:
    """Whether to align those (N,) blocks, which "auto" does if ANOVA finds that they differ."""
    if blocks is None or not may_align(blocks, align):
        return False
    return align is True or pvalue_of_blocks(session, response, blocks) <= LEVEL


def aligned_if_wanted(
    session: Session, response: Response, blocks: Integers | None, align: Align
) -> Response | None:
    if blocks is None or not is_wanted(session, response, blocks, align):
        return None
    return aligned(session, response, blocks)


def aligned_stack(
    session: Session, stack: Stack, blocks: Integers | None, align: Align, as_one: bool = False
) -> Stack:
    """The stack in which each data set is aligned if it would be by itself.

    Columns of one response count `as_one`: none is aligned unless the blocks differ in the response
    as a whole, by Simes's test. Or else a twentieth of them would be, by chance. If they differ
    in most columns, or in many, all are aligned, since ANOVA has then missed others.
    """
    if blocks is None or not may_align(blocks, align):
        return stack
    pvalues = np.zeros(len(stack.sets))
    if align is not True:
        pvalues = pvalues_in_stack(session, stack, blocks)
    limits = LEVEL * np.arange(1, len(pvalues) + 1) / len(pvalues) if as_one else LEVEL
    if not np.any(np.sort(pvalues) <= limits):
        return stack
    aligns = np.zeros(stack.array.shape[0], bool)
    differ = pvalues <= LEVEL
    are_many = differ.mean() > 0.5 or (differ.sum() >= MANY_COLUMNS and differ.mean() >= 2 * LEVEL)
    aligns[stack.sets] = differ | (as_one and are_many)
    return replace(stack, blocks=blocks, aligns=aligns)


def may_align(blocks: Integers | None, align: Align) -> bool:
    return align is not False and blocks is not None and 0 < blocks.max() < len(blocks) - 1


def response_of(session: Session, stack: Stack, b: int) -> Response:
    """Data set b by itself, and aligned if the stack has it so."""
    response = stack.unaligned(session, b)
    if stack.blocks is None or not stack.is_aligned[b]:
        return response
    return aligned(session, response, stack.blocks)


def aligned(session: Session, response: Response, blocks: Integers) -> Response:
    """The response without the means of its (N,) blocks. Its array stays as it is."""
    if not response.has_movable_points:
        centres = session.part(partial(_centres, response=response, blocks=blocks), 0)
        response = replace(response, centres=(*response.centres, centres))
    if response.distance:
        return response
    means = session.part(partial(block_means, response=response.columns, blocks=blocks), 0)
    return response.less_means(BlockMeans(response.for_all_rows(blocks), means))


def block_means(session: Session, response: Response, blocks: Integers, power: int = 1) -> Floats:
    """The mean of the points, or of a power of them, in each block: (blocks, p).

    They are taken where the points live, since a device without float64 would lose an offset.
    """
    home = home_of(response.array)
    at_home = Session(home, session.budget, session.settings, session.meter)
    at_home.claim(row_vectors(response.n))
    with home.active():
        reader, means = read(at_home, response), GroupMeans(home, blocks)
        values = np.empty((int(blocks.max()) + 1, response.p))
        for band in at_home.batches(response.p, response.n, blocks=16):
            x = reader.points(slice(0, response.n), band)
            values[:, band] = home.to_host(means.in_any_order((x if power == 1 else x**power).T)).T
            session.meter.advance(0)
    return values


def _centres(session: Session, response: Response, blocks: Integers) -> BlockCentres:
    """They are put together on the host, a strip at a time."""
    n, backend, count = response.n, session.backend, int(blocks.max()) + 1
    session.claim(row_vectors(n))
    session.use_cores(n * n * (response.p + 10) * 1e-10, float64s(8, n))
    side, means = min(n, isqrt(session.block)), GroupMeans(backend, blocks)
    source = distances_of(read(session, response), 2.0, side, 0)
    offsets, numbers = np.zeros((response.size, count)), response.row_numbers
    for rows in pieces(n, min(side, session.free // float64s(8, n))):
        offsets[numbers[rows]] = backend.to_host(
            means.of(rectangle(source, rows, slice(0, n), side))
        )
    for block, rows_of_block in enumerate(rows_of_each(blocks)):  # `offsets_of`, in place
        half_centre = offsets[(members := numbers[rows_of_block])].mean(axis=0) / 2
        offsets[members] -= half_centre + (offsets[members, block] - half_centre[block])[:, None]
    return BlockCentres(response.for_all_rows(blocks), offsets, source.scale)


def rescaled_to(statistic: Floats | float, null: Floats, observed: Floats | float) -> Floats:
    """An aligned test's replicates, scaled so that its `observed` value lands on `statistic`."""
    with np.errstate(all="ignore"):
        table, factor = (
            Observed(np.array(statistic), np.array(1.0), 0.0),
            np.divide(statistic, observed),
        )
    return on_the_scale_of(table, null, np.array(observed), np.asarray(factor))


def with_null_of(table: Outcome, test: Outcome) -> Outcome:
    """The table of the response as it is, with the replicates of the aligned response's test."""
    return replace(table, null=(rescaled_to(table.ratio[0], test.null[0], test.ratio[0]),))
