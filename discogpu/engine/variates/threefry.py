"""The bit generator: Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

Words are signed, because signed integers wrap around alike in every array library.
"""

from __future__ import annotations

from discogpu.backend.base import Array

ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
PARITY = 0x1BD11BDA
"""The constant of Threefry's key schedule."""


def schedule(first: int, second: int) -> tuple[int, int, int]:
    """The three signed words that the rounds use, from a key of two 32-bit words."""
    a, b, c = ((word + 2**31) % 2**32 - 2**31 for word in (first, second, first ^ second ^ PARITY))
    return a, b, c


def threefry(key: tuple[Array, ...], a: Array, b: Array) -> tuple[Array, Array]:
    """Two random words for each counter (a, b), under the key's `schedule`."""
    a, b = a + key[0], b + key[1]
    for turn in range(1, 6):
        for bits in ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = ((b << bits) | ((b >> (32 - bits)) & (2**bits - 1))) ^ a
        a, b = a + key[turn % 3], b + key[(turn + 1) % 3] + turn
    return a, b
