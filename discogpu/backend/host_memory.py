"""How much of the host's memory is free, within a container's limit too."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

ASSUMED = 4 * 2**30
"""Bytes taken to be free on a system that does not tell."""


def free_host_memory() -> int:
    """Free bytes, read at most once a second because a small test takes no longer than this."""
    return _free_at(int(time.monotonic()))


@lru_cache(maxsize=1)
def _free_at(second: int) -> int:
    return free_memory_under(Path("/"))


def free_memory_under(root: Path) -> int:
    """Free bytes according to the ``proc`` and ``sys`` folders in `root`."""
    return max(0, min([_machine(root), *_control_groups(root), *_address_space(root)]))


def _machine(root: Path) -> int:
    with suppress(OSError, KeyError):
        return _table(root / "proc/meminfo")["MemAvailable:"] * 1024
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _on_windows() or ASSUMED


def _on_windows() -> int:
    """The third word of MEMORYSTATUSEX is the free physical memory. Its first is its length."""
    import ctypes

    status = (ctypes.c_uint64 * 8)(64)
    with suppress(AttributeError):
        vars(ctypes).get("windll").kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[union-attr]
    return int(status[2])


def _control_groups(root: Path) -> Iterator[int]:
    """The room in each control group above this process, for versions 1 and 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount, limit, used, cache = "", "memory.max", "memory.current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, cache = "memory", "total_inactive_file"
            limit, used = "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        group_path = Path(path.lstrip("/"))
        for group in (group_path, *group_path.parents):
            folder = root / "sys/fs/cgroup" / mount / group
            try:
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
            except (OSError, ValueError):  # no such group here, or the limit is "max"
                continue
            with suppress(OSError):
                room += _table(folder / "memory.stat").get(cache, 0)
            yield room


def _address_space(root: Path) -> Iterator[int]:
    """The room under ``ulimit -v``, if that is set."""
    with suppress(OSError, ValueError, IndexError):
        limit = (root / "proc/self/limits").read_text().partition("Max address space")[2].split()[0]
        yield int(limit) - 1024 * int(
            (root / "proc/self/status").read_text().partition("VmSize:")[2].split()[0]
        )


def _table(path: Path) -> dict[str, int]:
    return {row[0]: int(row[1]) for row in map(str.split, path.read_text().splitlines())}
