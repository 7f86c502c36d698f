"""The twins of the steps that test many small data sets at once."""

from __future__ import annotations

import math

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import U, kernel, ordered_kernel

REPLICATES = 128
"""So many running sums, and their rows of the design, stay in the cache."""


@kernel
def pair_differences(x: Array, root: bool) -> tuple[Array, Array]:
    """For (B, N, p) points: squared distances i < j or their roots, and each data set's scale."""
    count, n, p = x.shape
    out, scales = np.empty((count, n * (n - 1) // 2)), np.empty(count)
    columns = np.zeros((-(-p // 4) * 4, n))
    for b in range(count):
        scales[b] = _scaled_columns(x[b], columns)
        at = 0
        for i in range(n - 1):
            row = out[b, at : at + n - 1 - i]
            row[:] = 0.0
            for k in range(0, p, 4):
                c0, c1, c2, c3 = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
                x0, x1, x2, x3 = c0[i], c1[i], c2[i], c3[i]
                for j in range(len(row)):
                    m = U(i + 1 + j)
                    near = (c0[m] - x0) ** 2 + (c1[m] - x1) ** 2
                    row[j] += near + (c2[m] - x2) ** 2 + (c3[m] - x3) ** 2
            at += len(row)
        row = out[b]
        for j in range(len(row) if root else 0):
            row[j] = np.sqrt(row[j])
    return out, scales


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
def condense(grams: Array, root: bool) -> tuple[Array, Array]:
    """Squared distances i < j or their roots, and each data set's worst (‖a‖² + ‖b‖²) / ‖a − b‖²."""
    count, n, _ = grams.shape
    out, worst = np.empty((count, n * (n - 1) // 2), grams.dtype), np.empty(count, grams.dtype)
    norms, least = np.empty(n, grams.dtype), np.empty(n, grams.dtype)
    for b in range(count):
        for i in range(n):
            norms[i], least[i] = grams[b, i, i], 1
        at = 0
        for i in range(n - 1):
            row, products, own = out[b, at : at + n - 1 - i], grams[b, i], norms[i]
            for j in range(len(row)):
                m = U(i + 1 + j)
                both = own + norms[m]
                square = both - (products[m] + products[m])
                share = square / both
                least[j] = least[j] if least[j] < share else share
                row[j] = np.sqrt(square) if root else square
            at += len(row)
        worst[b] = 1 / least.min() if least.min() > 0 else np.inf
    return out, worst


@kernel
def pair_weights(labels: Array, out: Array) -> None:
    """For each replicate and pair i < j, 1/nₖ if both rows are in group k, and 0 otherwise."""
    n = labels.shape[1]
    sizes, zero = np.empty(n, np.int64), out.dtype.type(0)
    for r in range(len(labels)):
        own, at = labels[r], 0
        sizes[:] = 0
        for i in range(n):
            sizes[own[i]] += 1
        for i in range(n - 1):
            row, label = out[r, at : at + n - 1 - i], own[i]
            weight = out.dtype.type(1 / sizes[label])
            for j in range(len(row)):
                row[j] = weight if own[U(i + 1 + j)] == label else zero
            at += len(row)


@kernel
def rank_sums(order: Array, gaps: Array, design: Array) -> Array:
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
        part, running = design[:, first:last].copy(), room[: last - first]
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
