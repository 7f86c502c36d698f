"""The compiled versions of the steps that test many small data sets at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from discogpu.backend.base import Array, DType
from discogpu.engine.kernels.compiling import U, kernel, ordered_kernel
from discogpu.engine.kernels.lanes import add, add_times, load, store, zeros
from discogpu.engine.kernels.layout import HEIGHT, LANES
from discogpu.engine.kernels.sums import aligned

REPLICATES = 128
"""The replicates whose running sums, and rows of the design, stay in the cache together."""


@kernel
def pair_differences(x: Array, root: bool) -> tuple[Array, Array]:
    """For (B, N, p) points: squared distances i < j or their roots, and each data set's scale."""
    count, n, p = x.shape
    pairs, scales = n * (n - 1) // 2, np.empty(count)
    # A row runs on to a whole number of vectors. The next row overwrites what lies beyond it.
    out, columns = np.empty(count * pairs + 8), np.zeros((-(-p // 5) * 5, n + 8))
    for b in range(count):
        scales[b] = _scaled_columns(x[b], columns)
        at = b * pairs
        for i in range(n - 1):
            row = out[at : at + (n + 6 - i) // 8 * 8]
            for k in range(0, p, 5):
                c0, c1, c2, c3, c4 = (
                    columns[k], columns[k + 1], columns[k + 2], columns[k + 3], columns[k + 4]
                )  # fmt: skip
                x0, x1, x2, x3, x4 = c0[i], c1[i], c2[i], c3[i], c4[i]
                last = root and k + 5 >= p
                for j in range(len(row)):
                    m = U(i + 1 + j)
                    square = (c0[m] - x0) ** 2 + (c1[m] - x1) ** 2 + (c2[m] - x2) ** 2
                    square += (c3[m] - x3) ** 2 + (c4[m] - x4) ** 2 + (row[j] if k else 0.0)
                    row[j] = np.sqrt(square) if last else square
            at += n - 1 - i
    return out[: count * pairs].reshape(count, pairs), scales


@ordered_kernel
def _scaled_columns(x: Array, columns: Array) -> float:
    """The columns times a power of two that brings their differences near 1, less constant ones."""
    reach = 0.0
    for i in range(len(x)):
        for k in range(x.shape[1]):
            reach = max(reach, abs(x[i, k] - x[0, k]))
    scale = math.ldexp(1.0, -max(-1000, math.frexp(reach)[1])) if reach < np.inf else 0.0
    for k in range(x.shape[1]):
        origin = x[0, k] if abs(x[0, k]) * scale > 2.0**60 else 0.0
        for i in range(len(x)):
            columns[k, i] = (x[i, k] - origin) * scale
    return scale


@kernel
def _condense(grams: Array, root: bool) -> tuple[Array, Array]:
    """Squared distances i < j or their roots, and each set's worst (‖a‖² + ‖b‖²) / ‖a − b‖²."""
    count, n, _ = grams.shape
    out, worst = np.empty((count, n * (n - 1) // 2), grams.dtype), np.empty(count, grams.dtype)
    norms, least = np.empty(n, grams.dtype), np.empty(n, grams.dtype)
    for b in range(count):
        for i in range(n):
            norms[i], least[i] = grams[b, i, i], 1
        at = 0
        for i in range(n - 1):
            row, products, norm = out[b, at : at + n - 1 - i], grams[b, i], norms[i]
            for j in range(len(row)):
                m = U(i + 1 + j)
                both = norm + norms[m]
                square = both - (products[m] + products[m])
                share = square / both if both > 0 else least[j]  # two rows at the origin
                least[j] = least[j] if least[j] < share else share
                row[j] = np.sqrt(square) if root else square
            at += len(row)
        worst[b] = 1 / least.min() if least.min() > 0 else np.inf
    return out, worst


@kernel
def pair_sums(d: Array, weights: Array) -> Array:
    """For each data set: the sum of its distances, their weighted sum, and that of the squares."""
    out = np.zeros((3, len(d)))
    for b in range(len(d)):
        for first in range(0, len(weights), 1024):  # in stages, so that rounding does not pile up
            row, row_weights = d[b, first : first + 1024], weights[first : first + 1024]
            plain = weighted = squares = 0.0
            for k in range(len(row)):
                plain += row[k]
                weighted += row[k] * row_weights[k]
                squares += row[k] * row[k]
            for k, value in enumerate((plain, weighted, squares)):
                out[k, b] += value
    return out


@kernel
def _pair_weights(labels: Array, out: Array) -> None:
    """For each replicate and pair i < j, 1/nₖ if both rows are in group k, and 0 otherwise."""
    n = labels.shape[1]
    sizes, zero = np.empty(n, np.int64), out.dtype.type(0)
    for r in range(len(labels)):
        groups, at = labels[r], 0
        sizes[:] = 0
        for i in range(n):
            sizes[groups[i]] += 1
        for i in range(n - 1):
            row, label = out[r, at : at + n - 1 - i], groups[i]
            weight = out.dtype.type(1 / sizes[label])
            for j in range(len(row)):
                row[j] = weight if groups[U(i + 1 + j)] == label else zero
            at += len(row)


@kernel
def _pair_lists(labels: Array, most: int) -> tuple[Array, Array, Array]:
    """The `pair_weights` that are not 0, of which a replicate has at `most` so many.

    These are their places in a block of `HEIGHT` pairs, the weights, and where each block starts.
    """
    count, n = labels.shape
    pairs = n * (n - 1) // 2
    places, weights = np.empty(count * most + 1, np.uint16), np.empty(count * most + 1, np.float32)
    starts = np.empty((-(-pairs // HEIGHT) + 1, count), np.int64)
    dense, at = np.empty((1, pairs), np.float32), U(0)
    for r in range(count):
        _pair_weights(labels[r : r + 1], dense)
        for block in range(len(starts) - 1):
            starts[block, r], block_weights = at, dense[0, block * HEIGHT : (block + 1) * HEIGHT]
            bits = block_weights.view(np.int32)
            for k in range(len(block_weights)):  # with no branch to mispredict
                places[at] = k * LANES
                at += U(bits[k] != 0)
            for kept in range(starts[block, r], np.int64(at)):
                weights[U(kept)] = block_weights[places[U(kept)] // LANES]
        starts[-1, r] = at
    return places, weights, starts


@kernel
def _within_pairs(d: Array, means: Array, lists: tuple[Array, Array, Array]) -> Array:
    """``(d - means) @ weights.T`` in float32, with a data set in each lane and no term of 0."""
    (places, weights, starts), count = lists, lists[2].shape[1]
    out, sums = np.empty((len(d), count), np.float32), aligned(count * LANES)
    panel = aligned(HEIGHT * LANES)
    panel[:] = 0
    for first in range(0, len(d), LANES):
        sums[:] = 0
        for block in range(len(starts) - 1):
            for lane in range(min(LANES, len(d) - first)):
                distances = d[first + lane, block * HEIGHT : (block + 1) * HEIGHT]
                mean = means[first + lane]
                for k in range(len(distances)):
                    panel[U(k * LANES + lane)] = distances[k] - mean
            for r in range(count):
                even, odd = zeros(), zeros()  # short sums round less
                at, end = U(starts[block, r]), U(starts[block + 1, r])
                while at + U(1) < end:
                    even = add_times(even, load(panel, places[at]), weights[at])
                    odd = add_times(odd, load(panel, places[at + U(1)]), weights[at + U(1)])
                    at += U(2)
                if at < end:
                    even = add_times(even, load(panel, places[at]), weights[at])
                store(sums, r * LANES, add(load(sums, r * LANES), add(even, odd)))
        for lane in range(min(LANES, len(d) - first)):
            for r in range(count):
                out[first + lane, r] = sums[r * LANES + lane]
    return out


@ordered_kernel
def within_groups(d: Array, codes: Array, sizes: Array, permutations: Array) -> Array:
    """W in each replicate, from the distances i < j of one data set."""
    n, out = len(codes), np.zeros(len(permutations))
    members, at = np.empty(n, np.uint32), np.empty(len(sizes), np.int64)
    for r in range(len(out)):
        placed = 0
        for k in range(len(sizes)):
            at[k], placed = placed, placed + sizes[k]
        for i in range(n):
            label = U(codes[U(permutations[r, i])])
            members[U(at[label])] = i
            at[label] += 1
        for k in range(len(sizes)):
            end, group = U(at[k]), 0.0
            for first in range(at[k] - sizes[k], at[k] - 1):
                a, j, even, odd = np.int64(members[U(first)]), U(first + 1), 0.0, 0.0
                row = U(a * (2 * n - 3 - a) // 2 - 1)
                while j + U(1) < end:
                    even, odd = even + d[row + members[j]], odd + d[row + members[j + U(1)]]
                    j += U(2)
                group += even + odd + (d[row + members[j]] if j < end else 0.0)
            out[r] += group / sizes[k]
    return out


@kernel
def _rank_sums(order: Array, gaps: Array, design: Array) -> Array:
    """Σ gap · (running sum of the design's rows, in that order)², for each data set and column.

    The ranks come in fours. The sums start from the top, so a run of zeros at the bottom is free.
    """
    count, columns = len(order), design.shape[1]
    out, ends = np.zeros((count, columns)), np.zeros(count, np.int64)
    for b in range(count):
        for q in range(gaps.shape[1]):
            ends[b] = q + 1 if gaps[b, q] else ends[b]
    room = np.empty(REPLICATES)
    for first in range(0, columns, REPLICATES):
        last = min(columns, first + REPLICATES)
        part, running = design[:, first:last].astype(np.float64), room[: last - first]
        for b in range(count):
            rows, gap, total = order[b], gaps[b], out[b, first:last]
            running[:] = 0.0
            for q in range(0, ends[b], 4):
                r0, r1 = part[U(rows[q])], part[U(rows[q + 1])]
                r2, r3 = part[U(rows[q + 2])], part[U(rows[q + 3])]
                g0, g1, g2, g3 = gap[q], gap[q + 1], gap[q + 2], gap[q + 3]
                if g0 + g1 + g2 + g3 == 0:
                    for c in range(len(running)):
                        running[c] += r0[c] + r1[c] + r2[c] + r3[c]
                    continue
                for c in range(len(running)):
                    s0 = running[c] + r0[c]
                    s1 = s0 + r1[c]
                    s2 = s1 + r2[c]
                    running[c] = s3 = s2 + r3[c]
                    total[c] += g0 * s0 * s0 + g1 * s1 * s1 + g2 * s2 * s2 + g3 * s3 * s3
    return out


def rank_sums(order: Array, gaps: Array, design: Array) -> Array:
    """Equals `algorithms.ranks.rank_sums`. The design holds whole numbers up to N."""
    return _rank_sums(
        order, gaps, design if len(design) > 2**24 else np.asarray(design, np.float32)
    )


def condense(pairs: object, grams: Array, root: bool) -> tuple[Array, Array]:
    """Equals `distances.pairs.condense`."""
    return _condense(grams, root)


def pair_weights(pairs: object, labels: Array, dtype: DType) -> Array:
    """Equals `algorithms.stacked.pair_weights`."""
    count, n = labels.shape
    out = np.empty((count, n * (n - 1) // 2), dtype)
    _pair_weights(labels.astype(np.int32), out)
    return out


def float32_weights(pairs: object, labels: Array, most: int) -> Any:
    """Equals `stacked_screen.float32_weights`, as lists of the weights that are not 0."""
    return _pair_lists(labels.astype(np.int32), most)


def float32_within(pairs: object, d: Array, means: Array, weights: Any) -> Array:
    """Equals `stacked_screen.float32_within`, on those lists."""
    return _within_pairs(d, means, weights)
