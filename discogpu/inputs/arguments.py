"""Checks of the scalar arguments that the analyses share."""

from __future__ import annotations

import secrets
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import get_args

import numpy as np

from discogpu.backend.host_memory import free_host_memory
from discogpu.backend.settings import Settings, current
from discogpu.hints import Align, Missing, Seed
from discogpu.messages import either, option


def check_index(index: object) -> float:
    """The exponent α as a float in (0, 2]."""
    if isinstance(index, bool) or not isinstance(index, Real):
        raise TypeError(f"index must be a number in (0, 2], not {index!r}.")
    if not 0 < float(index) <= 2:
        raise ValueError(f"index must be in (0, 2], not {index}. The usual choice is 1.")
    return float(index)


def check_count(count: object, name: str, least: int) -> int:
    """The count as an int of at least `least`. A float such as 1e4 will do."""
    if isinstance(count, bool) or not isinstance(count, Real):
        raise TypeError(f"{name} must be a whole number, not {count!r}.")
    if not (float(count).is_integer() and float(count) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count}.")
    return int(count) if isinstance(count, Integral) else int(float(count))


def check_permutations(permutations: object) -> int:
    """The number of permutations, if their null distribution fits in memory."""
    count = check_count(permutations, "permutations", 0)
    limit = min(2**31 - 1, max(10**6, free_host_memory() // 32))
    if count > limit:
        raise ValueError(
            f"{option('permutations', count)} is over the limit of {limit:,}, beyond which the "
            "null distribution would not fit in free memory. For very small p-values, "
            f"use disco(..., method='moments'){either('', ' in Python')}."
        )
    return count


def check_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a number between 0 and 1, not {level!r}.")
    return float(level)


def check_seed(seed: object) -> int:
    """The seed as an integer. A fresh one has 53 bits, so it survives JSON and R."""
    if seed is None:
        return secrets.randbits(53)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an int, a NumPy Generator or None, not {seed!r}.")
    if int(seed) < 0:
        raise ValueError(f"seed must not be negative, and is {seed}.")
    return int(seed)


def check_flag(flag: object, name: str) -> bool:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {flag!r}.")
    return bool(flag)


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_align(align: object) -> Align:
    if isinstance(align, bool | np.bool_):
        return bool(align)
    if not (isinstance(align, str) and align == "auto"):
        raise ValueError(f"align must be 'auto', True or False, not {align!r}.")
    return "auto"


def check_missing(missing: object) -> str:
    return check_choice(missing, "missing", get_args(Missing))


@dataclass(frozen=True)
class Arguments:
    """The scalar arguments that the tests share, once they have been checked."""

    index: float
    permutations: int
    seed: int
    stop_after: int | None
    settings: Settings
    align: Align


def check_arguments(
    index: float,
    permutations: int,
    seed: Seed,
    stop_after: int | None,
    backend: str | None,
    align: Align,
) -> Arguments:
    """Check each of those, draw a seed if none is given, and look up the options."""
    return Arguments(
        settings=current(backend),
        index=check_index(index),
        seed=check_seed(seed),
        permutations=check_permutations(permutations),
        stop_after=None if stop_after is None else check_count(stop_after, "stop_after", 1),
        align=check_align(align),
    )
