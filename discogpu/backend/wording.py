"""Naming an option in a message, as a keyword in Python or as a flag on the command line."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_the_command_line = ContextVar("discogpu.flags", default=False)


@contextmanager
def speaking_in_flags() -> Iterator[None]:
    token = _on_the_command_line.set(True)
    try:
        yield
    finally:
        _on_the_command_line.reset(token)


def either(in_python: str, on_the_command_line: str) -> str:
    return on_the_command_line if _on_the_command_line.get() else in_python


def option(name: str, value: str | float | None = None) -> str:
    """``scheme='wild'`` or ``--scheme wild``, and with no value ``strata=`` or ``--strata``."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(f"{name}=", flag)
    return either(f"{name}={value!r}", f"{flag} {shlex.quote(str(value))}")
