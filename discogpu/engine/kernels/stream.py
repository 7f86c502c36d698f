"""The frozen stream of `resampling.permutations`, and the labels that it gives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from llvmlite.binding import get_host_cpu_features

from discogpu.backend.base import Array, Integers
from discogpu.engine.kernels.compiling import U, kernel
from discogpu.engine.kernels.layout import LANES

WIDE_VECTORS = bool(get_host_cpu_features().get("avx512f"))
"""Whether NumPy's sort, which then takes 16 keys at a time, beats buckets."""


def shuffler(
    counter: Array, keys: Array, strata: Integers | None, hash_bits: int, narrow: bool
) -> Callable[[slice], Array]:
    """Equals `permutations.shuffler`: the rows, sorted by their hashes within the strata."""
    n = len(counter)
    rows, ends = np.arange(n, dtype=np.int32), np.array([n])
    if strata is not None:
        rows, sizes = np.argsort(strata, kind="stable").astype(np.int32), np.bincount(strata)
        counter, ends = counter[rows], np.cumsum(sizes)[sizes > 0]
    kept = -(2 ** ((n - 1).bit_length() if narrow else 32 - hash_bits))
    word = np.uint32 if narrow else np.uint64
    return lambda batch: _shuffle(counter, keys[batch], rows, ends, kept, word)


def _shuffle(
    counter: Array, keys: Array, rows: Array, ends: Array, kept: int, word: Array
) -> Array:
    """A permutation for each row of `keys`, within the strata that `ends` cuts `rows` into.

    A row's sort key is a `word` with the `kept` bits of its hash above its number.
    """
    row_mask = 2 ** (len(rows) - 1).bit_length() - 1
    order, flips = np.empty((len(keys), len(rows)), word), keys[:, 2] & row_mask
    # The array API path sorts narrow keys as signed numbers.
    _sort_keys(counter, keys, rows, flips, kept, -(2**31) if word == np.uint32 else 0, order)
    if WIDE_VECTORS and len(ends) == 1:
        order.sort()
    else:
        _sort_strata(order, ends)
    return _rows_of(order, flips, row_mask, rows if len(ends) > 1 else rows[:0])


@kernel
def _sort_keys(
    counter: Array, keys: Array, rows: Array, flips: Array, kept: int, sign: int, out: Array
) -> None:
    word, i32, shift = out.dtype.type, np.int32, 8 * out.itemsize - 32
    for r in range(len(keys)):
        first, second, flip, sort_keys = keys[r, 0], keys[r, 1], flips[r], out[r]
        for i in range(len(rows)):
            h = i32(i32(counter[i] ^ first) * i32(-0x7A143595))
            h = i32(i32(i32(h ^ (h >> 16)) + second) * i32(-0x3D4D51CB))
            h = i32(i32(h ^ (h >> 15)) * i32(-0x7B935975))
            high = word(word(np.uint32((h ^ i32(sign)) & i32(kept))) << word(shift))
            sort_keys[i] = high | word(i32(rows[i] ^ flip))


@kernel
def _rows_of(order: Array, flips: Array, row_mask: int, places: Array) -> Array:
    out = np.empty(order.shape, np.int32)
    for r in range(len(order)):
        keys, flip, permutation = order[r], flips[r], out[r]
        for i in range(len(places)):
            permutation[U(places[i])] = (np.int32(keys[i]) ^ flip) & row_mask
        for i in range(0 if len(places) else len(keys)):
            permutation[i] = (np.int32(keys[i]) ^ flip) & np.int32(row_mask)
    return out


@kernel
def _sort_strata(order: Array, ends: Array) -> None:
    """The keys are uniform, so putting them into buckets leaves next to nothing to sort."""
    unsorted, starts = np.empty_like(order[0]), np.empty(2 * order.shape[1] + 2, np.uint32)
    for keys in order:
        for i in range(len(keys)):
            unsorted[i] = keys[i]
        begin = 0
        for end in ends:
            _bucket_sort(unsorted[begin:end], keys[begin:end], starts, 8 * order.itemsize)
            begin = end


@kernel
def _bucket_sort(keys: Array, out: Array, starts: Array, width: int) -> None:
    bits = 1
    while 1 << bits < len(keys):
        bits += 1
    shift, buckets = U(width - bits), 1 << bits
    starts[:buckets] = 0
    for key in keys:
        starts[U(key) >> shift] += 1
    placed = np.uint32(0)
    for bucket in range(buckets):
        starts[bucket], placed = placed, np.uint32(placed + starts[bucket])
    for key in keys:
        at = U(key) >> shift
        out[starts[at]] = key
        starts[at] += 1
    # Rounds of comparing neighbours have no branch to mispredict, and two settle most buckets.
    for _ in range(2):
        largest = out[0]
        for i in range(1, len(keys)):
            key = out[U(i)]
            out[U(i - 1)], largest = min(largest, key), max(largest, key)
        out[len(keys) - 1] = largest
    for i in range(1, len(keys)):
        key, at = out[U(i)], U(i)
        if out[at - U(1)] > key:
            while at and out[at - U(1)] > key:
                out[at] = out[at - U(1)]
                at -= U(1)
            out[at] = key


@kernel
def relabel(permutations: Array, codes: Array, first: int, out: Array) -> None:
    """``codes[permutations]`` into `out`, of shape (panels, R, LANES), from replicate `first`."""
    count, n = permutations.shape
    for panel in range(len(out)):
        start = panel * LANES
        for r in range(count):
            for lane in range(min(LANES, n - start)):
                out[panel, U(first + r), lane] = codes[np.uint32(permutations[r, U(start + lane)])]
