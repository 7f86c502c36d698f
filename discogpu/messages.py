"""What the package says to its user: warnings, notes, and the names of options.

A check yields notes and has no other effect. A note is plain text, or a warning of one of three
classes. `Notes` collects them for a result, and issues each warning as it comes. A remedy names its
options through `option`, so that it reads right in Python and on the command line.
"""

from __future__ import annotations

import inspect
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from itertools import chain
from typing import TypeAlias


class DiscoWarning(UserWarning):
    """The base class of discogpu's warnings: the analysis ran, but something deserves a look.

    Examples
    --------
    >>> import warnings
    >>> import discogpu as dg
    >>> with warnings.catch_warnings(action="ignore", category=dg.DiscoWarning):
    ...     dg.disco([7, 7, 7, 7], ["a", "a", "b", "b"]).pvalue
    1.0
    """


class ValidityWarning(DiscoWarning):
    """A p-value or an interval may mislead, or cannot be given for this design.

    Examples
    --------
    >>> import warnings
    >>> import discogpu as dg
    >>> sites = [0, 0, 0, 1, 1, 1]
    >>> with warnings.catch_warnings(action="error", category=dg.ValidityWarning):
    ...     dg.disco([1, 2, 3, 4, 5, 6], sites, strata=sites)
    Traceback (most recent call last):
    discogpu.messages.ValidityWarning: groups is constant within each stratum, ...
    """


class InputWarning(DiscoWarning):
    """The input may not be what was meant, or may have been read in another way than was meant.

    Examples
    --------
    >>> import warnings
    >>> import discogpu as dg
    >>> with warnings.catch_warnings(action="error", category=dg.InputWarning):
    ...     dg.disco([7, 7, 7, 7], ["a", "a", "b", "b"])
    Traceback (most recent call last):
    discogpu.messages.InputWarning: All rows of the response are equal, ...
    """


class PerformanceWarning(DiscoWarning):
    """The result is right, and could be had much faster.

    Examples
    --------
    >>> import warnings
    >>> import discogpu as dg
    >>> normal = dg.alternatives.NoncentralT()
    >>> with warnings.catch_warnings(action="ignore", category=dg.PerformanceWarning):
    ...     dg.power(normal, normal.groups, simulations=10, seed=1).simulations
    10
    """


Note: TypeAlias = str | DiscoWarning


class Notes:
    """The notes of one result, in the order in which they were added, and then those of `last`."""

    def __init__(self, notes: Iterable[Note] = (), *, last: Iterable[str] = ()) -> None:
        self._texts, self._last = list[str](), tuple(last)
        self.extend(notes)

    def add(self, note: Note) -> None:
        """Keep the note's text, and issue it if it is a warning."""
        if isinstance(note, DiscoWarning):
            warn(note)
        self._texts.append(str(note))

    def extend(self, notes: Iterable[Note]) -> None:
        for note in notes:
            self.add(note)

    def __iter__(self) -> Iterator[str]:
        return chain(self._texts, self._last)


def warn(*issued: DiscoWarning) -> None:
    """Issue warnings, so that they point at the user's own line."""
    frame, level = inspect.currentframe(), 1
    inside = "discogpu.", "contextlib"  # whose frames stand around a decorated function
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    for warning in issued:
        warnings.warn(warning, stacklevel=level)


_on_the_command_line = ContextVar("discogpu.flags", default=False)


@contextmanager
def options_as_flags() -> Iterator[None]:
    """Within this block, messages name options as the command line's flags."""
    token = _on_the_command_line.set(True)
    try:
        yield
    finally:
        _on_the_command_line.reset(token)


def either(in_python: str, on_the_command_line: str) -> str:
    """The one of two wordings that suits where the user is."""
    return on_the_command_line if _on_the_command_line.get() else in_python


def option(name: str, value: str | float | None = None) -> str:
    """``scheme='wild'`` or ``--scheme wild``, and with no value ``strata=`` or ``--strata``."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(f"{name}=", flag)
    typed = ("yes" if value else "no") if isinstance(value, bool) else shlex.quote(str(value))
    return either(f"{name}={value!r}", f"{flag} {typed}")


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


def listed(names: Sequence[object]) -> str:
    """The first twelve names, with commas between them."""
    return ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "")
