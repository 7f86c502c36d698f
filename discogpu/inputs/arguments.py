"""Checks of the scalar arguments that the analyses share."""

from __future__ import annotations

import re
import secrets
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from discogpu.backend.host_memory import free_host_memory
from discogpu.backend.wording import either, option

Seed: TypeAlias = "int | np.random.Generator | None"


def check_index(index: object) -> float:
    if isinstance(index, bool) or not isinstance(index, Real):
        raise TypeError(f"index must be a number in (0, 2], not {index!r}.")
    if not 0 < float(index) <= 2:
        raise ValueError(f"index must be in (0, 2], not {index}. The usual choice is 1.")
    return float(index)


def check_count(count: object, name: str, least: int) -> int:
    if isinstance(count, bool) or not isinstance(count, Real):
        raise TypeError(f"{name} must be a whole number, not {count!r}.")
    if not (float(count).is_integer() and float(count) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count}.")
    return int(count) if isinstance(count, Integral) else int(float(count))


def check_permutations(permutations: object) -> int:
    count = check_count(permutations, "permutations", 0)
    limit = min(2**31 - 1, max(10**6, free_host_memory() // 32))
    if count > limit:
        raise ValueError(
            f"{option('permutations', count)} is over the limit of {limit:,}, beyond which the "
            "null distribution would not fit in free memory. For very small p-values, "
            f"use disco(..., method='moments'){either('', ' in Python')}."
        )
    return count


def check_stop_after(stop_after: object) -> int | None:
    return None if stop_after is None else check_count(stop_after, "stop_after", 1)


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


def check_missing(missing: object) -> str:
    return check_choice(missing, "missing", ("raise", "drop"))


def in_a_formula(name: str) -> str:
    """A column's name, in backticks if a formula needs them."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence with the known name that was probably meant, or with the first few of them."""
    known = list(known)
    folded = {str(k).casefold(): k for k in known}
    if close := get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"There are: {', '.join(map(repr, known[:12]))}{', ...' if len(known) > 12 else ''}."
