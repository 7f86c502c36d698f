"""Single passes over a tile, where the array API takes several."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import kernel, ordered_kernel
from discogpu.engine.kernels.lanes import load, store
from discogpu.engine.kernels.layout import LANES


@kernel
def finish(
    products: Array,
    a_norms: Array,
    b_norms: Array,
    a_ids: Array,
    b_ids: Array,
    closeness: Any,
    root: bool,
) -> int:
    """Inner products to squared distances, or their roots, in their own dtype.

    Rows with the same id are equal. Close pairs become −1, and their number is returned.
    """
    close, zero, mark = 0, products.dtype.type(0), products.dtype.type(-1)
    for i in range(len(products)):
        row, norm, row_id, least = products[i], a_norms[i], a_ids[i], a_norms[i] * closeness
        for j in range(len(row)):
            square, distinct = norm + b_norms[j] - (row[j] + row[j]), b_ids[j] != row_id
            is_close = distinct & (square < least)
            close += is_close
            square = square if distinct else zero
            row[j] = mark if is_close else np.sqrt(square) if root else square
    return close


@ordered_kernel
def _rounded(x: Array, origin: Array, scale: float) -> Array:
    out = np.empty(x.shape, np.float32)
    for i in range(len(x)):
        row, target = x[i], out[i]
        for k in range(len(row)):
            target[k] = (row[k] - origin[k]) * scale
    return out


@kernel
def _squared_norms(x: Array) -> Array:
    out = np.empty(len(x))
    for i in range(len(x)):
        row, total = x[i], 0.0
        for k in range(len(row)):
            total += np.float64(row[k]) ** 2
        out[i] = total
    return out


def rounded_points(x: Array, origin: Array, scale: Array) -> tuple[Array, Array]:
    """Equals `points.rounded_points`: the centred points in float32, and their squared norms."""
    x = np.require(x, np.float32 if x.dtype == np.float32 else np.float64, ["C", "W", "E"])
    points = _rounded(x, origin, scale[0])
    return points, _squared_norms(points)


@ordered_kernel
def differences(a: Array, b_columns: Array, scale: float, root: bool) -> Array:
    """Squared distances, or their roots, from direct differences."""
    out = np.zeros((len(a), b_columns.shape[1]))
    for i in range(len(a)):
        row = out[i]
        for k in range(len(b_columns)):
            value, column = a[i, k], b_columns[k]
            for j in range(len(row)):
                row[j] += ((value - column[j]) * scale) ** 2
        if root:
            for j in range(len(row)):
                row[j] = np.sqrt(row[j])
    return out


@kernel
def _tile_sums(
    tile: Array,
    squared: bool,
    a_codes: Array,
    b_codes: Array,
    across: Array,
    in_group: Array,
    down: Array,
) -> None:
    """Add the rows' sums to `across` and, within groups, to `in_group`; the columns' to `down`."""
    for i in range(len(tile)):
        row, code, everything, alike = tile[i], a_codes[i], 0.0, 0.0
        for j in range(len(row)):
            value = np.float64(row[j])
            value = value * value if squared else value
            everything += value
            alike += value if b_codes[j] == code else 0.0
            down[j] += value
        across[i] += everything
        in_group[i] += alike


@kernel
def between_in_float64(
    tile: Array, a_labels: Array, b_labels: Array, weights: Array, mean: float
) -> Array:
    """For each replicate, `mean` times the tile's sum less its weighted sum within the groups."""
    out = np.zeros(len(a_labels))
    for i in range(len(tile)):
        row, everything = tile[i], 0.0
        for j in range(len(row)):
            everything += row[j]
        for r in range(len(out)):
            label, others, alike = a_labels[r, i], b_labels[r], 0.0
            for j in range(len(row)):
                alike += row[j] if others[j] == label else 0.0
            out[r] += everything * mean - alike * weights[label]
    return out


@kernel
def pack(
    tile: Array,
    a_effects: Array,
    b_effects: Array,
    weight: Any,
    out: Array,
    row_step: int,
    panel_step: int,
) -> float:
    """Write the tile less its effects in float32, and return the sum of what was written.

    The last panel is filled up with zeros.
    """
    (height, width), total = tile.shape, 0.0
    whole, centred = width // LANES, np.zeros(-(-width // LANES) * LANES, np.float32)
    for i in range(height):
        _centre(tile[i], a_effects[i], b_effects, weight, centred)
        for j in range(width):
            total += centred[j]
        for panel in range(whole + (width % LANES > 0)):
            store(out, i * row_step + panel * panel_step, load(centred, panel * LANES))
    return total


@ordered_kernel
def _centre(row: Array, effect: Any, effects: Array, weight: Any, out: Array) -> None:
    """The sum of two effects must not be rounded to float32, as it could be in another order."""
    for j in range(len(row)):
        out[j] = (row[j] - effect - effects[j]) * weight


@kernel
def _city_blocks(a: Array, b: Array) -> Array:
    """Σ|a − b| for all pairs of rows. Two rows meet four at a time, so few values are loaded."""
    m, n = len(a), len(b)
    out = np.empty((m, n))
    for j0 in range(0, n, 4):
        j1, j2, j3 = min(j0 + 1, n - 1), min(j0 + 2, n - 1), min(j0 + 3, n - 1)
        w, x, y, z = b[j0], b[j1], b[j2], b[j3]
        for i0 in range(0, m, 2):
            i1 = min(i0 + 1, m - 1)
            u, v = a[i0], a[i1]
            uw = ux = uy = uz = vw = vx = vy = vz = 0.0
            for k in range(len(u)):
                uw, vw = uw + abs(u[k] - w[k]), vw + abs(v[k] - w[k])
                ux, vx = ux + abs(u[k] - x[k]), vx + abs(v[k] - x[k])
                uy, vy = uy + abs(u[k] - y[k]), vy + abs(v[k] - y[k])
                uz, vz = uz + abs(u[k] - z[k]), vz + abs(v[k] - z[k])
            out[i0, j0], out[i0, j1], out[i0, j2], out[i0, j3] = uw, ux, uy, uz
            out[i1, j0], out[i1, j1], out[i1, j2], out[i1, j3] = vw, vx, vy, vz
    return out


def city_blocks(a: Array, b: Array) -> Array:
    """Equals `metrics.city_blocks`: Σ|a − b| for all pairs of rows."""
    if a.ndim == 3:
        return np.stack([city_blocks(*pair) for pair in zip(a, b, strict=True)])
    return _city_blocks(np.ascontiguousarray(a), np.ascontiguousarray(b))


def strip_sums(
    strip: Iterable[tuple[slice, Array]], rows: slice, codes: Array, exponent: float
) -> Array:
    """Equals `summands.strip_sums`: a strip's part of D1, and of D's sums within groups."""
    sums, diagonal = np.zeros((2, len(codes))), np.zeros((2, rows.stop - rows.start))
    for columns, tile in strip:
        if exponent not in (1, 2):
            tile = tile.astype(np.float64) ** exponent
        tile = np.ascontiguousarray(tile)
        within, down = diagonal if columns == rows else (sums[1, rows], sums[0, columns])
        _tile_sums(tile, exponent == 2, codes[rows], codes[columns], sums[0, rows], within, down)
    sums[1, rows] = 2 * sums[1, rows] + diagonal[0]
    return sums
