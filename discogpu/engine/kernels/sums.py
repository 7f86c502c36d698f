"""The forms of a packed tile under many replicates, by additions where a GEMM would multiply.

`labels` is (panels, R, LANES). Each way has two kernels: one that sorts out the rows or columns,
for use with many tiles, and one that adds a tile's part to `out`.
"""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import U, kernel, ordered_kernel
from discogpu.engine.kernels.lanes import (
    add,
    add_where,
    load,
    scatter,
    store,
    subtract,
    total,
    zeros,
)
from discogpu.engine.kernels.layout import HEIGHT, LANES, PANEL, TABLE, TABLE_ROWS, TABLES


@kernel
def aligned(size: int) -> Array:
    room = np.empty(size + 16, np.float32)
    start = -np.intp(room.ctypes.data) % 64 // 4
    return room[start : start + size]


@kernel
def _strip_labels(labels: Array, r: int, out: Array) -> None:
    for panel in range(len(labels)):
        source = labels[panel, r]
        for lane in range(LANES):
            out[U(panel * LANES + lane)] = source[lane]


@kernel
def picks_of(labels: Array, groups: int) -> Array:
    """For each replicate and each group but the last, where its rows' sums stand in the tables."""
    picks = np.empty((labels.shape[1], groups - 1, TABLES), np.uint16)
    strip_labels = np.zeros(HEIGHT, np.uint8)
    for r in range(len(picks)):
        _strip_labels(labels, r, strip_labels)
        for group in range(groups - 1):
            out, label = picks[r, group], np.uint8(group)
            for t in range(TABLES):
                at = t * TABLE
                for b in range(TABLE_ROWS):
                    at += (LANES << b) * (strip_labels[t * TABLE_ROWS + b] == label)
                out[t] = at
    return picks


@ordered_kernel
def within_by_tables(
    packed: Array, picks: Array, labels: Array, weights: Array, out: Array, common: float
) -> None:
    """The weighted sum within at most 8 groups, plus `common` times the sum of all.

    All sums of each six rows are tabled beforehand, so that one load adds six rows. The even
    and the odd tables have a sum each, so that an addition need not wait for the last.
    """
    tables, last = aligned(TABLES * TABLE), picks.shape[1]
    for panel in range(len(labels)):
        all_rows, columns = zeros(), labels[panel].reshape(-1)
        for t in range(TABLES):
            store(tables, t * TABLE, zeros())
            for b in range(TABLE_ROWS):
                row = load(packed, panel * PANEL + (t * TABLE_ROWS + b) * LANES)
                all_rows = add(all_rows, row)
                for at in range(t * TABLE, t * TABLE + (LANES << b), LANES):
                    store(tables, at + (LANES << b), add(load(tables, at), row))
        start = add_where(zeros(), all_rows, zeros(), np.float32(0), np.float32(common))
        for r in range(len(out)):
            rest, sums = all_rows, start
            for group in range(last):
                even, odd = load(tables, picks[r, group, 0]), load(tables, picks[r, group, 1])
                for t in range(2, TABLES, 2):
                    even = add(even, load(tables, picks[r, group, t]))
                    odd = add(odd, load(tables, picks[r, group, t + 1]))
                even, column_labels = add(even, odd), load(columns, r * LANES)
                sums = add_where(sums, even, column_labels, np.float32(group), weights[group])
                rest = subtract(rest, even)
            column_labels = load(columns, r * LANES)
            out[r] += total(add_where(sums, rest, column_labels, np.float32(last), weights[last]))


@kernel
def quads_of(labels: Array, height: int, groups: int) -> tuple[Array, Array, Array]:
    """Each replicate's rows in fours of one group, with their groups, and how many fours.

    A group's last four is filled up with the row of zeros, so that no loop ends unforeseen.
    """
    count, most = labels.shape[1], (height + 3 * min(groups, height)) // 4
    rows = np.full((count, 4 * most), HEIGHT * LANES, np.uint16)
    owners, used = np.zeros((count, most), np.uint8), np.empty(count, np.int64)
    strip_labels, starts = np.empty(HEIGHT, np.uint8), np.empty(groups, np.uint32)
    for r in range(count):
        _strip_labels(labels, r, strip_labels)
        starts[:] = 0
        for i in range(height):
            starts[strip_labels[i]] += 1
        placed = 0
        for group in range(groups):
            starts[group], placed = placed, placed + (starts[group] + 3) // 4 * 4
        used[r], ordered, owner = placed // 4, rows[r], owners[r]
        for i in range(height):
            at = starts[strip_labels[i]]
            ordered[at], owner[at >> 2] = i * LANES, strip_labels[i]
            starts[strip_labels[i]] = at + 1
    return rows, owners, used


@kernel
def within_by_rows(
    packed: Array, quads: tuple[Array, Array, Array], labels: Array, weights: Array, out: Array
) -> None:
    """The weighted sum within groups. Each row is added once, so the cost is flat in K."""
    (rows, owners, used), names = quads, np.arange(len(weights)).astype(np.float32)
    for panel in range(len(labels)):
        values, columns = packed[panel * PANEL : (panel + 1) * PANEL], labels[panel].reshape(-1)
        for r in range(len(out)):
            column_labels, sums = load(columns, r * LANES), zeros()
            for q in range(used[r]):
                four = add(load(values, rows[r, 4 * q]), load(values, rows[r, U(4 * q + 1)]))
                four = add(four, load(values, rows[r, U(4 * q + 2)]))
                four = add(four, load(values, rows[r, U(4 * q + 3)]))
                sums = add_where(
                    sums, four, column_labels, names[owners[r, q]], weights[owners[r, q]]
                )
            out[r] += total(sums)


@kernel
def cell_sums(packed: Array, quads: tuple[Array, Array, Array], labels: Array, out: Array) -> None:
    """All of MᵀAM, from which any contrasts follow. `out` is (R, K, K), for K a multiple of 4."""
    (rows, owners, used), cells = quads, out.shape[1]
    sums, gini = aligned(cells * LANES), out.reshape(-1)
    sums[:] = 0
    for panel in range(len(labels)):
        values, columns = packed[panel * PANEL : (panel + 1) * PANEL], labels[panel].reshape(-1)
        for r in range(len(out)):
            for q in range(used[r]):
                at = owners[r, q] * LANES
                four = add(load(values, rows[r, 4 * q]), load(values, rows[r, U(4 * q + 1)]))
                four = add(four, load(values, rows[r, U(4 * q + 2)]))
                four = add(four, load(values, rows[r, U(4 * q + 3)]))
                store(sums, at, add(load(sums, at), four))
            for cell in range(0, cells, 4):
                at = cell * LANES
                a, b = load(sums, at), load(sums, at + LANES)
                c, d = load(sums, at + 2 * LANES), load(sums, at + 3 * LANES)
                scatter(gini, r * cells * cells + cell, cells, columns, r * LANES, (a, b, c, d))
                for k in range(4):
                    store(sums, at + k * LANES, zeros())


@kernel
def rosters_of(labels: Array, width: int, groups: int) -> tuple[Array, Array]:
    """Each replicate's columns by group, and where each group starts.

    A group is filled up to a multiple of four with the column after the last panel.
    """
    count, beyond = labels.shape[1], len(labels) * LANES
    columns = np.full((count, width + 3 * min(groups, width)), beyond, np.uint16)
    starts = np.zeros((count, groups + 1), np.uint16)
    column_labels, at = np.empty(beyond, labels.dtype), np.empty(groups, np.uint32)
    for r in range(count):
        _strip_labels(labels, r, column_labels)
        at[:] = 0
        for j in range(width):
            at[column_labels[j]] += 1
        for group in range(groups):
            starts[r, group + 1] = starts[r, group] + (at[group] + 3) // 4 * 4
            at[group] = starts[r, group]
        for j in range(width):
            columns[r, at[column_labels[j]]] = j
            at[column_labels[j]] += 1
    return columns, starts


@ordered_kernel
def within_by_lookups(
    packed: Array, rosters: tuple[Array, Array], row_labels: Array, weights: Array, out: Array
) -> None:
    """The weighted sum within many groups. Each row of `packed` looks up its own group alone."""
    columns, starts = rosters
    for first in range(0, len(out), 128):  # so that their rosters stay in the cache
        for i in range(len(packed)):
            row, groups = packed[i], row_labels[i // LANES, :, i % LANES]
            for r in range(first, min(len(out), first + 128)):
                group, roster = groups[U(r)], columns[U(r)]
                at, end = U(starts[U(r), group]), U(starts[U(r), U(group + 1)])
                even = odd = np.float32(0)
                while at < end:
                    even += row[roster[at]] + row[roster[at + U(1)]]
                    odd += row[roster[at + U(2)]] + row[roster[at + U(3)]]
                    at += U(4)
                out[U(r)] += (even + odd) * weights[group]
