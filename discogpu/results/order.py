"""The order in which tables and figures show levels. A result's fields keep theirs."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

NUMBER = re.compile(r"((?:(?<![^\s:(=])-)?\d+(?:\.\d+)?)")
"""A hyphen after a word is no minus sign."""


def natural_order(levels: Sequence[Hashable], declared: Sequence[Hashable] = ()) -> list[int]:
    """Their positions, as `declared` or else with "week 2" before "week 12".

    Examples
    --------
    >>> natural_order(["week 12", "week 2", "baseline"])
    [2, 1, 0]
    """
    places = {level: k for k, level in enumerate(declared)}

    def key(level: Hashable) -> tuple[Any, ...]:
        if level in places:
            return 0, places[level]
        if isinstance(level, tuple):
            return 2, *map(key, level)
        if isinstance(level, Real):
            return 1, "", level, ""
        parts = NUMBER.split(str(level).casefold())
        return 1, *(float(part) if k % 2 else part for k, part in enumerate(parts))

    return sorted(range(len(levels)), key=lambda k: key(levels[k]))
