"""All that one run has to show, and what it takes to repeat it."""

from __future__ import annotations

import platform
import shlex
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import discogpu as dg
from discogpu.results.base import Result
from discogpu.results.table import Table

LIBRARIES = (
    "numpy", "scipy", "pandas", "formulaic", "numba", "cupy-cuda12x", "cupy-cuda13x",
    "torch", "jax",
)  # fmt: skip


@dataclass(frozen=True)
class Record:
    """How a run was made."""

    command: str
    """As it was typed, with the seed if that was drawn."""
    options: Mapping[str, Any]
    """Each option by its flag's name, whether it was given or is the default."""
    inputs: Sequence[Mapping[str, str]]
    """The `name` and the `sha256` of each file."""
    columns: Mapping[str, str]
    """The role of each column."""
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    """The results of one run."""

    model: dg.ModelResult
    follow_ups: dict[str, Result]
    record: Record
    sizes: Callable[[], Table]
    """Counts the rows and the clusters at each level of the factors, which only a page shows."""
    figure: tuple[bytes, str] | None = field(default=None, repr=False)
    """A PNG file and its caption."""

    @property
    def results(self) -> list[Result]:
        return [self.model, *self.follow_ups.values()]


def options_of(flags: Namespace) -> dict[str, Any]:
    """The options as they were parsed."""
    given = vars(flags).items()
    return {name.replace("_", "-"): v for name, v in given if name not in ("argv", "command")}


def command_of(flags: Namespace, seed: int) -> str:
    """A command for a POSIX shell that repeats the run."""
    words = list(flags.argv)
    if flags.seed is None:
        at = words.index("--") if "--" in words else len(words)
        words[at:at] = "--seed", str(seed)
    return shlex.join(["discogpu", *words])


def versions() -> dict[str, str]:
    """Those of discogpu, Python and whichever of its libraries are installed."""
    installed = {"discogpu": dg.__version__, "Python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            installed[name] = version(name)
    return installed
