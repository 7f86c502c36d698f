"""A small file beside Numba's cache, with what earlier processes have measured. It needs no Numba.

It is only a guide. One that is missing, damaged or cannot be written counts as new.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Record:
    """What earlier processes have learnt of the kernels, kept beside their cache."""

    forgone: float = 0.0
    """The seconds that the kernels would have saved since they were last compiled."""
    slowness: float = 1.0
    """Measured seconds for each that the planner expects."""
    loading: float = 0.0
    compiled: str = ""
    """The `stamp` of the code in the cache."""
    kinds: Sequence[str] = ()
    """The kinds of work that have run on that code. Each needs some kernels of its own."""


@cache
def stamp() -> str:
    """A digest of all that is compiled into the kernels. Cached code with another is stale."""
    digest = blake2b(digest_size=12)
    for path in sorted([*HERE.glob("*.py"), HERE.with_name("variates.py")]):
        digest.update(path.read_bytes())
    return digest.hexdigest() + os.environ.get("NUMBA_BOUNDSCHECK", "")


def is_cached(kind: str | None = None) -> bool:
    """Whether the cache holds the kernels for that kind of work, or with None any kernels."""
    if not is_current() or not (kind is None or kind in read().kinds):
        return False
    return any(_folder().rglob("*.nbi"))


def note_saved() -> None:
    """A kernel has been compiled into the cache."""
    read.cache_clear()
    write(compiled=stamp(), forgone=0.0, kinds=read().kinds if is_current() else ())


def note_run(kinds: set[str]) -> None:
    """Record that these kinds of work have run, so that the cache has all their kernels."""
    if is_current() and not kinds.issubset(read().kinds):
        read.cache_clear()
        write(kinds=sorted({*read().kinds, *kinds}))


def is_current() -> bool:
    return read().compiled == stamp()


@cache
def read() -> Record:
    """The stored record, or an empty one."""
    with suppress(OSError, ValueError, TypeError):
        stored = Record(**json.loads(_path().read_text()))
        if all(0 <= value < 1e9 for value in (stored.forgone, stored.slowness, stored.loading)):
            return replace(stored, kinds=tuple(map(str, stored.kinds)))
    return Record()


def write(**changes: Any) -> None:
    """Change those fields of the stored record, if it can be written."""
    read.cache_clear()
    path = _path()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        private = path.with_suffix(f".{os.getpid()}")
        private.write_text(json.dumps(asdict(replace(read(), **changes))))
        private.replace(path)
    read.cache_clear()


def _path() -> Path:
    install = blake2b(f"{HERE}{sys.version_info[:2]}".encode(), digest_size=6).hexdigest()
    return _folder() / f"discogpu-{install}.json"


def _folder() -> Path:
    """The first of the places that Numba tries."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    if os.access(HERE, os.W_OK):
        return HERE / "__pycache__"
    home = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home) / "numba"
    )
