"""Many two-sample tests of small groups at once, as one batched MᵀDM.

D is made once for all rows. Each comparison takes its part of it, padded with zeros to one size.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from discogpu.backend.base import Array, Integers
from discogpu.engine.data.response import Response
from discogpu.engine.distances.tiles import all_distances
from discogpu.engine.procedures.one_way import outcome_of
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, pieces

MOST_ROWS = 320
"""The most rows of a batched comparison. A larger one is quicker by itself, in float32."""


@dataclass(frozen=True)
class SmallPair:
    """One two-sample test among the rows of the response."""

    rows: Integers
    first: int
    """How many of them, at the start, are the first group's."""
    arrangements: Arrangements


def worth_batching(session: Session, n: int, pairs: Sequence[SmallPair]) -> bool:
    """Whether all of D fits, and making it costs less than these tests would one by one.

    Setting up a single test takes about as long as 2·10⁵ distances do.
    """
    least = max(
        (float64s(8, len(p.rows), p.arrangements.count + len(p.rows)) for p in pairs), default=0
    )
    return (
        len(pairs) > 2 and n * n < 2e5 * len(pairs) and float64s(4, n, n) + 4 * least < session.free
    )


def run_small_pairs(
    session: Session, response: Response, index: float, pairs: Sequence[SmallPair]
) -> list[Outcome]:
    """The outcome of each of the tests."""
    backend, xp, n = session.backend, session.xp, response.n
    largest = max(len(p.rows) * (p.arrangements.count + len(p.rows)) for p in pairs)
    session.claim(float64s(3, n, n))
    session.use_cores(len(pairs) * largest * 5e-9, float64s(8, largest))
    session.claim(float64s(8, largest, session.workers))
    d, scale = all_distances(session, response, index)
    d = xp.concat([d, backend.zeros(n, 1)], axis=1)
    d = xp.reshape(xp.concat([d, backend.zeros(1, n + 1)]), (-1,))  # row and column n are padding
    kinds = defaultdict(list)
    for k, pair in enumerate(pairs):  # which share their permutations, and follow in one task
        free = isinstance(pair.arrangements, Shuffles) and pair.arrangements.strata is None
        kinds[pair.arrangements.count, len(pair.rows), -1 if free else k].append(k)
    tasks, room = [list[list[int]]()], max(largest, session.scratch(64))
    for key in sorted(kinds):
        for few in pieces(len(kinds[key]), room // largest):
            held = [k for kind in tasks[-1] for k in kind]
            alike = not held or pairs[held[0]].arrangements.count == key[0]
            if not alike or len(held) + few.stop - few.start > max(1, session.block // largest):
                tasks.append([])
            tasks[-1].append(kinds[key][few])

    def of_task(task: list[list[int]]) -> dict[int, Outcome]:
        table = _together(session, d, n, [[pairs[k] for k in kind] for kind in task])
        numbers, outcomes = [k for kind in task for k in kind], {}
        for k, (second, total, within), sums in zip(
            numbers, table[:, :3].tolist(), table, strict=True
        ):
            outcome = outcome_of(session, within, total, scale, sums[None, 3:])
            outcomes[k] = replace(outcome, second=second)
        session.meter.advance(len(numbers) / len(pairs))
        return outcomes

    outcomes: dict[int, Outcome] = {}
    session.each(of_task, [task for task in tasks if task], outcomes.update)
    return [outcomes[k] for k in range(len(pairs))]


def _together(session: Session, d: Array, n: int, kinds: list[list[SmallPair]]) -> Array:
    """On the host, for each pair: the second group's W, T, W, and W in each replicate."""
    backend, xp = session.backend, session.xp
    pairs = [pair for kind in kinds for pair in kind]
    width, count = max(len(pair.rows) for pair in pairs), pairs[0].arrangements.count
    resizes = any(pair.arrangements.resizes for pair in pairs)

    def drawn(pair: SmallPair) -> Array:
        """The rows as they stand and in each replicate, with −1 for the padding."""
        orders = [backend.arange(0, len(pair.rows), xp.int32)[None, :]]
        if count:
            draw = pair.arrangements.prepare(backend, np.arange(count))
            orders.append(xp.astype(draw(slice(0, count)), xp.int32, copy=False))
        padding = backend.zeros(count + 1, width - len(pair.rows), dtype=xp.int32) - 1
        return xp.concat([xp.concat(orders), padding], axis=1)

    permutations = xp.stack([drawn(kind[0]) for kind in kinds])
    table = np.full((len(pairs), width + 3), n)
    table[:, width] = np.repeat(np.arange(len(kinds)), list(map(len, kinds)))
    for line, pair in zip(table, pairs, strict=True):
        line[: len(pair.rows)], line[-2:] = pair.rows, (pair.first, len(pair.rows))
    table = backend.upload(table)

    def of_pairs(few: slice) -> Array:
        rows, first, sizes = table[few, :width], table[few, -2], backend.floats(table[few, -1:])
        d_of_pair = backend.lookup(d, rows[:, :, None] * (n + 1) + rows[:, None, :])
        moved = xp.take(permutations, table[few, width], axis=0)
        # M marks the smaller group. The other's sum comes by subtraction from that of all pairs,
        # and only the division by a large size keeps its rounding within that of T.
        in_second = moved >= xp.astype(first, xp.int32)[:, None, None]
        counted = in_second if resizes else in_second[:, :1, :]
        turned = 2 * backend.floats(xp.count_nonzero(counted, axis=2)) > sizes
        m = backend.floats((in_second != turned[:, :, None]) & (moved >= 0))
        sums = xp.sum(d_of_pair, axis=2)
        smaller, everything = backend.dot(m @ d_of_pair, m), xp.sum(sums, axis=1, keepdims=True)
        to_all, size = xp.unstack(m @ xp.stack([sums, xp.ones_like(sums)], axis=2), axis=2)
        others = 1 - m[:, :1, :]  # the observed W is a sum of distances, and keeps its digits
        rest = [backend.dot(others @ d_of_pair, others), (everything - 2 * to_all + smaller)[:, 1:]]
        smaller, larger = smaller / (2 * size), xp.concat(rest, axis=1) / (2 * (sizes - size))
        second = xp.where(turned[:, :1], larger[:, :1], smaller[:, :1])
        return xp.concat([second, everything / (2 * sizes), smaller + larger], axis=1)

    parts = [of_pairs(few) for few in session.batches(len(pairs), width, count + width)]
    return backend.to_host(session.join(parts)).astype(np.float64)
