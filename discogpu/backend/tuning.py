"""The numbers that suit one kind of device. Algorithms read them, and never ask for the kind."""

from __future__ import annotations

from dataclasses import dataclass, replace

UNLIMITED = 2**62


@dataclass(frozen=True)
class Rates:
    """What work costs, in nanoseconds for one element with all the device's cores at work."""

    flop32: float
    flop64: float
    elementwise: float
    sort: float
    gather: float
    difference: float
    """One term of Σ|a − b|."""
    pair_weight: float
    """One pair's weight in one replicate, for a stack of data sets."""
    running_sum: float
    """One step of a running sum with its square, for a stack of single columns."""
    stacked_distances: float
    """How many times as much a distance costs in a stack as in a tile."""
    worth_screening: float
    """The flops below which the screen's extra steps cost more than float32 saves."""
    few_groups: int
    """Up to this many groups, the skinny product DM costs less than comparing all pairs' labels."""


@dataclass(frozen=True)
class Tuning:
    """The sizes and rates that suit one kind of device."""

    rates: Rates
    compiled: Rates | None
    """The rates with the CPU kernels, where those apply."""
    threaded: bool
    """Whether each operation runs on one core, so that our own threads must share the work."""
    block: int
    """The best number of elements for a scratch array: a cache's worth, or a busy GPU's."""
    scratch_arrays: int
    """The float64 blocks that one worker may hold at a time, besides what it has claimed."""
    sorting_bytes: int
    """The bytes that a thread needs for each row of a permutation too long for its scratch space.
    """

    one_tile: int
    """The most rows for which D is a single tile."""
    strips: int
    """The strips of D for each of at least two workers. More waste less on the diagonal."""
    heights: tuple[int, int]
    """The least and the most rows of a strip."""
    width: int
    """The most columns of a tile, or 0 for square tiles."""
    worth_keeping: int
    """Beyond these bytes, fresh memory costs about as much as narrow points' distances do."""
    worth_a_wait: int
    """The entries of a tile from which waiting for its count of close pairs costs next to nothing.
    """

    cached_columns: int
    """A GEMM this wide runs at full speed, and a wider one only spills from the cache."""
    most_columns: int
    """The most columns of a tensor of designs that all workers share."""
    lookup_strip: int
    """The elements of D in which lookups are made at a time."""
    lookup_batch: int
    """The replicates that are looked up in them."""
    short_indices: bool
    """Whether 16-bit indices are faster."""
    ranks_at_a_time: int
    """The ranks whose running sums are one product. More take fewer steps, and more flops."""
    stacked_sets: int
    """The small data sets that are tested at a time."""


NUMPY = Tuning(
    Rates(
        flop32=0.0145, flop64=0.028, elementwise=0.25, sort=6.0, gather=1.3, difference=1.2,
        pair_weight=3.9, running_sum=1.25, stacked_distances=4, worth_screening=5e7, few_groups=8,
    ),
    compiled=Rates(
        flop32=0.0145, flop64=0.028, elementwise=0.08, sort=2.5, gather=1.3, difference=0.1,
        pair_weight=0.32, running_sum=0.16, stacked_distances=1, worth_screening=5e6, few_groups=0,
    ),
    threaded=True,
    block=2**16,
    scratch_arrays=8,
    sorting_bytes=48,
    one_tile=384,
    strips=5,
    heights=(288, 512),
    width=0,
    worth_keeping=2**30,
    worth_a_wait=0,
    cached_columns=2048,
    most_columns=8192,
    lookup_strip=2**17,
    lookup_batch=2048,
    short_indices=True,
    ranks_at_a_time=16,
    stacked_sets=128,
)  # fmt: skip
"""Measured on two cores of an AMD EPYC. Only the ratios of the rates decide the algorithm."""

THREADED_CPU = replace(
    NUMPY,
    compiled=None,
    threaded=False,
    block=2**22,
    one_tile=1024,
    heights=(1024, 1024),
    worth_a_wait=2**19,
    lookup_strip=2**22,
    short_indices=False,
    stacked_sets=UNLIMITED,
)
"""The tuning for libraries that spread each operation over the cores themselves."""

GPU = replace(
    THREADED_CPU,
    rates=Rates(
        flop32=5e-5, flop64=2e-3, elementwise=0.009, sort=0.75, gather=0.1, difference=0.055,
        pair_weight=0.3, running_sum=0.045, stacked_distances=4, worth_screening=5e7, few_groups=8,
    ),
    block=2**26,
    scratch_arrays=16,  # a sort takes several times its input
    sorting_bytes=144,
    one_tile=2048,
    strips=5,
    heights=(768, 4096),
    width=8192,
    worth_keeping=UNLIMITED,
    worth_a_wait=2**24,
    most_columns=UNLIMITED,
    lookup_strip=2**26,
    lookup_batch=UNLIMITED,
    ranks_at_a_time=128,
)  # fmt: skip
"""Never timed. For a card with 20 TFLOP/s in float32, 0.5 in float64 and 600 GB/s, and the bytes
that ``python -m bench device-counts`` finds: 50 for the ten steps of a tensor's entry, and 140 for
a key besides its sort."""
