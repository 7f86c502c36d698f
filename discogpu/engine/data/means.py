"""Group sums and residuals on the device, in time that does not grow with the number of groups."""

from __future__ import annotations

from math import log2

import numpy as np

from discogpu.backend.base import Array, Backend, Floats, Integers

FEW_GROUPS = 16
"""Up to so many groups, a product with their one-hot design costs less than running sums do."""


def segment_sums(backend: Backend, values: Array, ends: Array) -> Array:
    """Sums over consecutive runs of the last axis, which stop before `ends`."""
    xp = backend.xp
    running = backend.lookup(xp.cumulative_sum(values, axis=-1), ends - 1)
    return xp.concat([running[..., :1], running[..., 1:] - running[..., :-1]], axis=-1)


class GroupMeans:
    """Takes the means of groups out of arrays on a device."""

    def __init__(self, backend: Backend, codes: Integers) -> None:
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        ends = np.cumsum(sizes)
        self.backend, self.sizes = backend, backend.upload(sizes.astype(float))
        self.codes, self.order, self.ends, self.firsts = map(
            backend.upload, (codes, order, ends, order[ends - sizes])
        )
        self.leaders = backend.lookup(self.firsts, self.codes)

    def of(self, x: Array) -> Array:
        """The groups' means along the last axis: (..., N) gives (..., groups)."""
        lookup = self.backend.lookup
        gaps = lookup(x - lookup(x, self.leaders), self.order)  # exactly 0 in a constant group
        return lookup(x, self.firsts) + segment_sums(self.backend, gaps, self.ends) / self.sizes

    def in_any_order(self, x: Array) -> Array:
        """As `of`, but the same to the last bit however a group's rows are ordered.

        Rounding that knew which row came first would tell aligned rows of equal value apart, and
        ranks or a low index would make a finding of that. So x is cut into parts on ever finer
        grids, whose sums are exact.
        """
        xp, n = self.backend.xp, x.shape[-1]
        digits = 1 - round(log2(xp.finfo(x.dtype).eps))
        each, tiny = max(2, digits - n.bit_length() - 3), float(xp.finfo(x.dtype).smallest_normal)
        x = self.backend.lookup(x, self.order)
        largest = xp.max(xp.abs(x), axis=-1, keepdims=True)
        unit = 2.0 ** xp.floor(xp.log2(xp.where(largest > tiny, largest / 2, tiny)))
        left, means = x / unit, 0.0
        for depth in range(each, 3 * digits // 2 + each, each):
            part = xp.round(left * 2.0**depth) * 2.0**-depth
            means = means + segment_sums(self.backend, part, self.ends) / self.sizes
            left = left - part
        return means * unit

    def subtract_from(self, x: Array) -> Array:
        """Each column of the (N, p) array `x` less its group means."""
        lookup = self.backend.lookup
        residuals = x.T - lookup(x.T, self.leaders)  # exactly 0 in a constant group
        for _ in range(2):  # the second round takes out what the running sums rounded
            sums = segment_sums(self.backend, lookup(residuals, self.order), self.ends)
            residuals -= lookup(sums / self.sizes, self.codes)
        return residuals.T


def centred(columns: Floats, blocks: Integers) -> Floats:
    """The columns less their means in each block, on the host."""
    sizes = np.bincount(blocks)
    means = np.empty((columns.shape[1], len(sizes)))
    for k, column in enumerate(columns.T):
        means[k] = np.bincount(blocks, column) / sizes
    return columns - (means.T if len(sizes) == 1 else np.take(means, blocks, axis=1).T)
