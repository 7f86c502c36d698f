"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings


class DiscoWarning(UserWarning):
    """The analysis ran, but something about the input deserves a look.

    Examples
    --------
    >>> import warnings
    >>> import discogpu as dg
    >>> with warnings.catch_warnings(action="ignore", category=dg.DiscoWarning):
    ...     dg.disco([7, 7, 7, 7], ["a", "a", "b", "b"]).pvalue
    1.0
    """


def warn(message: str) -> str:
    """Issue the warning, and return its text for a result's notes."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("discogpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DiscoWarning, stacklevel=level)
    return message
