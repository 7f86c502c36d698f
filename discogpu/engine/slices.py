"""Cutting work into slices."""

from __future__ import annotations


def pieces(n: int, most: int) -> list[slice]:
    """Cut ``range(n)`` into the fewest, nearly equal, slices of at most `most`."""
    count = max(1, -(-n // max(1, most)))
    return steps(n, max(1, -(-n // count)))


def steps(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into slices of `size`, and a last one that may be shorter."""
    return [slice(start, min(n, start + size)) for start in range(0, n, size)]


def length(piece: slice) -> int:
    return piece.stop - piece.start


def part_of(piece: slice, part: slice) -> slice:
    """A part of a piece, counted from the start of the whole."""
    return slice(piece.start + part.start, piece.start + part.stop)
