"""Random permutations and signs. These streams are frozen: a seed must keep giving the same ones.

Replicate r depends on (seed, r, N, strata) alone. Each row gets a hash of its number, keyed by
the seed and r, and the rows are sorted by it. Only signed integer operations are used, because
those wrap around alike in every array library.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Protocol, TypeAlias

import numpy as np

from discogpu.backend.base import Array, Backend, Integers
from discogpu.engine.accelerated import accelerated

Draw: TypeAlias = Callable[[slice], Array]
"""Makes a slice of the prepared replicates: (r, N) integers on the device. In replicate r,
row i takes the label, or the row of the design, of row ``permutation[r, i]``."""

NARROW_ROWS = 8192
"""Up to this many rows a 32-bit sort key has 19 random bits, and sorts twice as fast."""


class Arrangements(Protocol):
    """The rearrangements of the rows that a test compares with the observed one."""

    @property
    def count(self) -> int: ...

    @property
    def exact(self) -> bool:
        """Whether these are all the distinct ones, the observed one included."""

    @property
    def resizes(self) -> bool:
        """Whether the groups' sizes change, so that a draw is a map and not a permutation."""

    @property
    def stop_after(self) -> int | None:
        """The test ends once this many replicates have reached the observed value."""

    @property
    def bytes_each(self) -> int:
        """What preparing one replicate takes."""

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        """Send to the device, at once, the little that it needs to make these replicates."""


@dataclass(frozen=True)
class Shuffles:
    """`count` random permutations of `n` rows, within `strata` if given."""

    seed: int
    count: int
    n: int
    strata: Integers | None = None
    stop_after: int | None = None
    exact = resizes = False
    bytes_each = 80

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        keys = backend.upload(_replicate_keys(self.seed, replicates))
        row_bits, hash_bits = (self.n - 1).bit_length(), 32
        if self.strata is not None:  # a 63-bit sort key holds the stratum, the hash and the row
            hash_bits = min(32, 63 - row_bits - int(self.strata.max()).bit_length())
        narrow = self.strata is None and self.n <= NARROW_ROWS
        return shuffler(backend, _counter(backend, self.n), keys, self.strata, hash_bits, narrow)


@accelerated
def shuffler(
    backend: Backend,
    counter: Array,
    keys: Array,
    strata: Integers | None,
    hash_bits: int,
    narrow: bool,
) -> Draw:
    """Permutations that sort the (N,) `counter`, hashed under each of the (R, 4) `keys`.

    Only the high `hash_bits` of a hash count. A `narrow` sort key has 32 bits, and any other 64.
    """
    xp, n = backend.xp, counter.shape[0]
    rows, places = backend.arange(0, n, xp.int32 if narrow else xp.int64), None
    row_bits = (n - 1).bit_length()
    row_mask = 2**row_bits - 1
    if strata is not None:
        rows = rows | backend.upload(strata << (hash_bits + row_bits))
        places = backend.upload(np.argsort(np.argsort(strata, kind="stable")))

    def draw(batch: slice) -> Array:
        words = keys[batch, :]
        order = backend.fused(hashed)(counter, words[:, 0:1], words[:, 1:2])
        if narrow:
            order &= ~row_mask
        else:
            order = xp.astype(order, xp.int64)
            order >>= 32 - hash_bits
            order &= 2**hash_bits - 1
            order <<= row_bits
        # The row number rides in the low bits, so that `sort` does the work of `argsort`.
        # Random flips of those bits make it a fair coin that orders two equal hashes.
        flips = xp.astype(words[:, 2:3] & row_mask, rows.dtype)
        order |= rows ^ flips
        order = xp.sort(order, axis=-1, stable=False)
        order ^= flips
        order &= row_mask
        return order if places is None else xp.take(order, places, axis=1)

    return draw


@dataclass(frozen=True)
class Signs:
    """`count` throws of a coin for each unit. A draw gives each row its unit's 0 or 1."""

    seed: int
    count: int
    units: Integers
    stop_after = None
    exact = resizes = False
    bytes_each = 80

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        all_keys = backend.upload(_replicate_keys(self.seed, replicates, "signs"))
        counter = _counter(backend, int(self.units.max()) + 1)
        counter = backend.lookup(counter, backend.upload(self.units))

        def draw(batch: slice) -> Array:
            keys = all_keys[batch, :]
            return (backend.fused(hashed)(counter, keys[:, 0:1], keys[:, 1:2]) >> 31) & 1

        return draw


@dataclass(frozen=True)
class Given:
    """Permutations that have been made already, as (R, N) integers on the host or the device."""

    permutations: Array
    stop_after = None
    exact = resizes = False
    bytes_each = 0

    @classmethod
    def as_observed(cls, n: int) -> Given:
        return cls(np.arange(n, dtype=np.int32)[None, :])

    @property
    def count(self) -> int:
        return int(self.permutations.shape[0])

    def prepare(self, backend: Backend, replicates: Integers) -> Draw:
        """`replicates` must be all of them."""
        held = self.permutations
        held = held if backend.holds(held) else backend.upload(held)
        return lambda batch: backend.xp.astype(held[batch, :], backend.xp.int32, copy=False)


def derived_seed(seed: int, purpose: str) -> int:
    """A 128-bit seed for one purpose, unrelated to those for other purposes or seeds."""
    return int.from_bytes(blake2b(f"{purpose}:{seed:x}".encode(), digest_size=16).digest(), "big")


def _counter(backend: Backend, n: int) -> Array:
    return backend.fused(hashed)(
        backend.arange(1, n + 1, backend.xp.int32) * _signed(0x9E3779B1), 0, 0
    )


def _replicate_keys(seed: int, replicates: Integers, purpose: str = "permutations") -> Array:
    """Four random int32 words for each replicate, by SplitMix64 on the replicate's number."""
    starts = np.array(divmod(derived_seed(seed, purpose), 2**64), dtype=np.uint64)
    z = starts + replicates.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return (z ^ (z >> 31)).astype("<u8").view("<i4").astype(np.int32)


def hashed(xp: Any, counter: Array, first: Array, second: Array) -> Array:
    """Mix int32 words, in place where the library can, so that their high bits look random."""
    h = counter ^ first
    h *= _signed(0x85EBCA6B)
    h ^= h >> 16
    h += second
    h *= _signed(0xC2B2AE35)
    h ^= h >> 15
    h *= _signed(0x846CA68B)
    return h


def _signed(word: int) -> int:
    return word - 2**32 if word >= 2**31 else word
