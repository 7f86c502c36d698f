"""The frozen stream of `resampling.permutations`, and the labels that it gives."""

from __future__ import annotations

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.kernels.compiling import U, kernel
from discogpu.engine.kernels.layout import LANES


@kernel
def shuffle(
    counter: Array,
    keys: Array,
    rows: Array,
    ends: Array,
    kept: int,
    sign: int,
    work: Array,
    out: Array,
) -> None:
    """A permutation for each row of `keys`, within the strata that `ends` cuts `rows` into.

    A row's sort key has the `kept` bits of its hash, with `sign` flipped, above its number.
    `work` is two rows of unsigned words that are wide enough. The keys are uniform, so putting
    them into buckets leaves next to nothing to sort.
    """
    n, unsorted, ordered = len(rows), work[0], work[1]
    word, i32, row_mask = unsorted.dtype.type, np.int32, 0
    while row_mask < n - 1:
        row_mask = 2 * row_mask + 1
    width, starts = 8 * unsorted.itemsize, np.empty(2 * row_mask + 3, np.uint32)
    for r in range(len(keys)):
        first, second, flips = keys[r, 0], keys[r, 1], keys[r, 2] & row_mask
        for i in range(n):
            h = i32(i32(counter[i] ^ first) * i32(-0x7A143595))
            h = i32(i32(i32(h ^ (h >> 16)) + second) * i32(-0x3D4D51CB))
            h = i32(i32(h ^ (h >> 15)) * i32(-0x7B935975))
            high = word(word(np.uint32((h ^ i32(sign)) & i32(kept))) << word(width - 32))
            unsorted[i] = high | word(i32(rows[i] ^ flips))
        begin = 0
        for end in ends:
            _bucket_sort(unsorted[begin:end], ordered[begin:end], starts, width)
            begin = end
        own = out[r]
        if len(ends) == 1:
            for i in range(n):
                own[i] = (i32(ordered[i]) ^ flips) & row_mask
        else:
            for i in range(n):
                own[U(rows[i])] = (i32(ordered[i]) ^ flips) & row_mask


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
    for r in range(count):
        for panel in range(len(out)):
            source, target = permutations[r, panel * LANES : n], out[panel, first + r]
            for lane in range(min(LANES, len(source))):
                target[lane] = codes[U(source[lane])]
