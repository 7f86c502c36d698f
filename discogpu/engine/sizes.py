"""The sizes of arrays, and cutting work into slices that fit.

``float64s(3, n, n)`` is three N × N arrays of float64, or of anything else with eight bytes an
entry. A `Session` sizes its batches from these, and `tests/contracts/test_budget.py` holds them to
the peaks that it measures.
"""

from __future__ import annotations

import math


def float64s(*shape: int) -> int:
    """The bytes of a float64 array of that shape."""
    return 8 * math.prod(shape)


def float32s(*shape: int) -> int:
    """The bytes of a float32 or int32 array of that shape."""
    return 4 * math.prod(shape)


def row_vectors(n: int) -> int:
    """The bytes for labels, sums, orders and the like: a step holds up to twelve of length N."""
    return float64s(12, n)


def pieces(n: int, most: int) -> list[slice]:
    """Cut ``range(n)`` into the fewest, nearly equal, slices of at most `most`."""
    count = max(1, -(-n // max(1, most)))
    return steps(n, max(1, -(-n // count)))


def steps(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into slices of `size`, and a last one that may be shorter."""
    return [slice(start, min(n, start + size)) for start in range(0, n, size)]


def steps_of(piece: slice, size: int) -> list[slice]:
    """`steps`, through a piece of a longer range."""
    return [part_of(piece, part) for part in steps(length(piece), size)]


def locate(rows: slice, blocks: list[slice]) -> tuple[int, slice]:
    """Which of the `blocks`, which are `steps_of` something, holds the rows, and where in it."""
    block, start = divmod(rows.start - blocks[0].start, length(blocks[0]))
    return block, slice(start, start + length(rows))


def length(piece: slice) -> int:
    return piece.stop - piece.start


def part_of(piece: slice, part: slice) -> slice:
    """A part of a piece, counted from the start of the whole."""
    return slice(piece.start + part.start, piece.start + part.stop)
