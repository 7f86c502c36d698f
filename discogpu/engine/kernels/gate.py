"""Whether to use the kernels, and loading them."""

from __future__ import annotations

import os
import sys
import threading
from functools import cache
from hashlib import blake2b
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from discogpu.backend.base import UnusableBackendError

LOADING = 0.7
"""Seconds to import Numba and read compiled code from its cache."""
COMPILING = 6.0
"""Seconds to compile what one analysis needs."""


class _Account:
    """The seconds that the kernels would have saved in this process."""

    lock = threading.Lock()
    forgone = 0.0
    loaded: Any = None
    broken = False


def load() -> Any:
    """The module `primitives`, or an error that says why it cannot be had."""
    try:
        _Account.loaded = import_module("discogpu.engine.kernels.primitives")
    except (ImportError, OSError) as error:
        raise UnusableBackendError(
            f"kernels=True needs Numba, which cannot be imported ({error}). "
            "Install discogpu's extra `fast`, or use kernels='auto'."
        ) from error
    return _Account.loaded


def kernels_for(wanted: bool | str, saving: float) -> Any:
    """The kernels, if they are insisted on or have become worth loading. Otherwise None."""
    if wanted is not True and (wanted is False or _Account.broken):
        return None
    if wanted is True or _Account.loaded is not None:
        return _Account.loaded or load()
    with _Account.lock:
        _Account.forgone += max(0.0, saving)
        if _Account.forgone < LOADING or _Account.forgone < loading_cost():
            return None
        try:
            return load()
        except UnusableBackendError:
            _Account.broken = True
            return None


@cache
def loading_cost() -> float:
    if find_spec("numba") is None:
        return float("inf")
    return LOADING if is_cached() else COMPILING


def is_cached() -> bool:
    """Whether Numba has left compiled code in one of the places that it uses."""
    index = f"sums.*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return any(Path(chosen).glob(f"kernels_*/{index}"))
    if any(Path(__file__).with_name("__pycache__").glob(index)):
        return True
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return any(Path(shared).glob(f"numba/kernels_*/{index}"))


@cache
def sources_stamp() -> str:
    """A digest of all that is compiled into the kernels. Cached code with another is stale."""
    here, digest = Path(__file__).parent, blake2b(digest_size=12)
    for path in sorted([*here.glob("*.py"), *here.with_name("variates").glob("*.py")]):
        digest.update(path.read_bytes())
    return digest.hexdigest() + os.environ.get("NUMBA_BOUNDSCHECK", "")
