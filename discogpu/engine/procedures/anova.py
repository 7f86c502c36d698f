"""Classical F tests on sums of squares, by which an analysis decides how to proceed.

They need no permutations. With several columns the sums of squares are added up, and both degrees
of freedom are multiplied by the effective number of columns, (tr Σ)² / tr Σ² (Box, 1954). For
distances, the sums of squares are the dispersions at index 2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.algorithms.base import on_the_host
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import Response
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.inspection import among_a_few, rows_from_all_over
from discogpu.engine.distances.pairs import Pairs
from discogpu.engine.procedures.f_test import f_pvalue
from discogpu.engine.procedures.forms import FormsTest
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import Outcome, Procedure
from discogpu.engine.procedures.passes import Forms
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, pieces

LEVEL = 0.05
"""An effect counts if its F test rejects at this level."""
LOOKED_AT = 32
"""The rows from which the effective number of columns is estimated, to about a tenth."""


def share_of_blocks(session: Session, response: Response, blocks: Integers) -> float:
    """R²: the share of the sum of squares that lies between those (N,) blocks."""
    test = OneWayTest(blocks, 2.0, Shuffles(0, 0, response.n))
    return float(_shares_of(session, test, response)[0])


def share_of_columns(
    session: Session, response: Response, basis: Floats, beside: Floats | None = None
) -> float:
    """R² of the regression on a centred, orthonormal basis, in what those `beside` it leave."""
    both = basis if beside is None else np.hstack([basis, beside])
    own = np.arange(both.shape[1]) < basis.shape[1]
    weights = np.array([own, ~own, np.zeros_like(own)], dtype=float)
    share, taken = _shares_of(session, FormsTest(Forms(both, weights), [], 2.0), response)
    return float(share / max(1 - taken, share, 1e-12))


def _shares_of(session: Session, test: Procedure, response: Response) -> Floats:
    def job(part: Session) -> Outcome:
        if response.has_movable_points:  # whose sums need no distances, and so no workers
            part.settings = replace(part.settings, tile_workers=None)
        return test(part, _as_summed(response))

    return session.part(job, 0).r2


def _as_summed(response: Response) -> Response:
    return response.columns if response.has_movable_points else response


def pvalue_of_blocks(session: Session, response: Response, blocks: Integers) -> float:
    """That of the test that the blocks' means are equal."""
    df = int(blocks.max())
    share = share_of_blocks(session, response, blocks)
    return pvalue_of_share(session, response, share, (df, response.n - 1 - df))


def pvalue_of_share(
    session: Session, response: Response, share: float, df: tuple[int, int]
) -> float:
    """That of an R², with those degrees of freedom for it and for the rest."""

    def columns(_: Integers) -> Floats:
        return np.array([effective_columns(session, response)])

    return float(_pvalues(np.array([share]), df, columns)[0])


def _pvalues(shares: Floats, df: tuple[int, int], columns: Callable[[Integers], Floats]) -> Floats:
    """They are those for one column, unless ``columns(sets)`` could bring them below `LEVEL`."""
    pvalues = f_pvalue(shares, 1 - shares, df)
    if (undecided := np.flatnonzero((pvalues > LEVEL) & (shares > df[0] / sum(df)))).size:
        share = shares[undecided]
        pvalues[undecided] = f_pvalue(share, 1 - share, df, columns(undecided))
    return pvalues


def effective_columns(session: Session, response: Response) -> float:
    response = _as_summed(response)
    if response.p == 1:
        return 1.0
    d = session.part(partial(among_a_few, response=response, most=LOOKED_AT), 0)[0]
    squares = (d.astype(np.float64) / (d.max() or 1))[None] ** 2
    return float(_from_moments(_moments(np, squares), len(d))[0])


def _moments(xp: Any, squares: Array) -> Array:
    """Of (B, m, m) squared distances: their sum, and the sums of their and their rows' squares."""
    rows = xp.sum(squares, axis=2)
    parts = rows, xp.sum(squares * squares, axis=2), rows * rows
    return xp.stack([xp.sum(part, axis=1) for part in parts])


def _from_moments(moments: Floats, m: int) -> Floats:
    """(tr Σ)² / tr Σ², by the U-centring of Székely and Rizzo (2014): (B,)."""
    total, squares, rows = moments
    with np.errstate(all="ignore"):
        centred = squares - 2 * rows / (m - 2) + total**2 / ((m - 1) * (m - 2))
        columns = (total / (m * (m - 1))) ** 2 / (centred / (m * (m - 3)))
    return np.where((m > 3) & (centred > 1e-9 * squares), np.maximum(columns, 1.0), 1.0)


def pvalues_in_stack(session: Session, stack: Stack, blocks: Integers) -> Floats:
    """`pvalue_of_blocks` for each data set: (B,)."""
    n, df, count = stack.n, int(blocks.max()), len(stack.sets)
    width = stack.p if stack.has_movable_points else max(n, stack.p)
    if n * width > session.largest_block or (stack.p != 1 and isqrt(session.block) < LOOKED_AT):
        return np.array(
            [pvalue_of_blocks(session, stack.unaligned(session, b), blocks) for b in range(count)]
        )
    stack = stack.columns if stack.has_movable_points else stack
    session.use_cores(count * n * width * 2e-8, float64s(8, n, width))
    shares = np.concatenate([_shares(session, slab, blocks) for slab, _ in stack.slabs(session)])
    return _pvalues(
        shares, (df, n - 1 - df), lambda sets: _columns_in_stack(session, stack.some(sets))
    )


def _shares(session: Session, stack: Stack, blocks: Integers) -> Floats:
    backend, xp, n = session.backend, session.xp, stack.n
    means = GroupMeans(backend, blocks)

    def of_points(few: slice) -> Array:
        x = stack.part(few).points(backend).mT
        x = x - x[..., :1]
        x = (x - xp.mean(x, axis=2, keepdims=True)) * unit_scales(xp, x)[:, None, None]
        between = xp.sum(means.of(x) ** 2 * means.sizes, axis=(1, 2))
        return xp.stack([between, xp.sum(x * x, axis=(1, 2))])

    def of_distances(few: slice) -> Array:
        squares, _ = pairs.distances(stack.part(few), 2.0)
        total = xp.sum(squares, axis=1) / n
        return xp.stack([total - squares @ within, total])

    if stack.has_movable_points:
        parts = session.map(of_points, session.batches(len(stack.sets), n, stack.p, blocks=4))
    else:
        pairs, (i, j) = Pairs(session, n), np.triu_indices(n, 1)
        within = backend.upload((blocks[i] == blocks[j]) / np.bincount(blocks)[blocks[i]])
        parts = session.map(of_distances, pieces(len(stack.sets), pairs.sets_at_a_time(stack)))
    between, total = on_the_host(backend, session.join(parts, axis=1))
    return between / np.where(total > 0, total, np.nan)


def _columns_in_stack(session: Session, stack: Stack) -> Floats:
    if stack.p == 1:
        return np.ones(len(stack.sets))
    rows = rows_from_all_over(stack.n, LOOKED_AT)
    few_rows = replace(stack, rows=rows if stack.rows is None else stack.rows[rows])
    xp, pairs = session.xp, Pairs(session, len(rows))

    def of_sets(few: slice) -> Array:
        squares, _ = pairs.distances(few_rows.part(few), 2.0)
        return _moments(xp, pairs.as_matrices(squares * unit_scales(xp, squares)[:, None]))

    room = session.scratch(16) // (stack.size * (stack.p or stack.size))
    parts = session.map(of_sets, pieces(len(stack.sets), min(room, pairs.sets_at_a_time(few_rows))))
    return _from_moments(on_the_host(session.backend, session.join(parts, axis=1)), len(rows))
