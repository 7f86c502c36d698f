"""The tests of a study: the built-in ones by name, and the user's own as functions."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Backend, Floats
from discogpu.backend.choose import choose
from discogpu.backend.settings import Settings, using
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.data.stack import Stack
from discogpu.hints import OwnTest, StudyTest, StudyTests
from discogpu.inputs.arguments import check_choice
from discogpu.inputs.labels import Labels
from discogpu.studies.generator.source import host_array

Tests = dict[str, str | OwnTest]
"""For each name in the result, the name of a built-in test or the user's function."""


def check_tests(tests: StudyTests) -> Tests:
    """The tests by name. A function in a sequence goes by its own."""
    named: dict[Any, Any] = {}
    if isinstance(tests, Mapping):
        named = dict(tests)
    else:
        for test in (
            tests if isinstance(tests, Iterable) and not isinstance(tests, str) else [tests]
        ):
            name = getattr(test, "__name__", None) if callable(test) else test
            if callable(test) and (name is None or named.get(name, test) is not test):
                raise ValueError("tests must give each function a name, as in {'mine': test}.")
            if named.setdefault(str(name), test) != test:
                raise ValueError(
                    f"tests has two named {name!r}. Give a mapping from names to tests."
                )
    if not named:
        raise ValueError("tests must name at least one test.")
    for name, test in named.items():
        if not isinstance(name, str):
            raise TypeError(f"The names of tests must be text, not {name!r}.")
        if not callable(test):
            check_choice(test, "Unless it is a function, each of tests", get_args(StudyTest))
    return named


def as_array(labels: Labels) -> NDArray[Any]:
    """Each row's label, so that ``groups == "control"`` marks rows: (N,)."""
    is_plain = any(
        all(isinstance(level, kind) for level in labels.levels) for kind in (str, int | float)
    )
    levels = np.array(labels.levels) if is_plain else np.fromiter(labels.levels, object)
    return levels[labels.codes]


@dataclass(frozen=True)
class Call:
    """What each of the user's tests gets for one chunk."""

    stack: Stack
    groups: NDArray[Any]
    keywords: dict[str, Any]
    """Those that a test gets if it has a parameter of that name."""
    settings: Settings
    where: str
    """The chunk, as an error names it."""
    on_the_host: list[str] = field(default_factory=list)
    """The tests that could not read a GPU's array, and were given NumPy's."""

    def pvalues(self, name: str, test: OwnTest) -> Floats:
        """The test's (B,) p-values."""
        backend = choose(self.stack.array, self.settings)
        try:
            try:
                result = self._result(test, backend)
            except TypeError as error:  # CuPy and PyTorch refuse to turn a GPU's array into NumPy's
                if not (backend.on_gpu and "numpy" in str(error).lower()):
                    raise
                result = self._result(test, NumPyBackend())
                self.on_the_host.append(name)
        except Exception as error:
            raise RuntimeError(
                f"The test {name!r} failed on {self.where}. {type(error).__name__}: {error}"
            ) from error
        return self._checked(name, getattr(result, "pvalue", result))

    def _result(self, test: OwnTest, backend: Backend) -> Any:
        """The test gets copies, so that it cannot change what others see."""
        with backend.active():
            x = backend.xp.asarray(self.stack.part().values(backend), copy=True)
        if x.dtype == getattr(backend.xp, "float64", None):
            x = backend.hand_over(x)
        keywords = {key: copy(self.keywords[key]) for key in _taken(test) if key in self.keywords}
        with backend.selected(), using(replace(self.settings, progress=False)):
            return test(x, self.groups.copy(), **keywords)

    def _checked(self, name: str, result: Any) -> Floats:
        count = len(self.stack.sets)
        try:
            if isinstance(result, list | tuple):
                result = [host_array(getattr(each, "pvalue", each)) for each in result]
            pvalues = np.ma.array(host_array(result))
        except (TypeError, ValueError):
            pvalues = np.ma.array(None)
        if pvalues.dtype.kind != "f":  # rejections as 0 and 1 would be read the wrong way round
            found = f"{type(result).__name__} of {pvalues.dtype}"
        elif pvalues.shape not in [(count,), (count, 1), *([()] if count == 1 else [])]:
            found = f"the shape {pvalues.shape}"
        elif np.any(outside := (pvalues < 0) | (pvalues > 1 + 1e-6)):
            found = f"the value {pvalues[outside][0]:g}"
        else:
            return np.minimum(1, pvalues.filled(np.nan).reshape(count).astype(np.float64))
        raise ValueError(
            f"The test {name!r} must return a p-value for each of {count} data sets, or an object "
            f"whose `pvalue` has those. On {self.where} it returned {found}."
        )


def _taken(test: OwnTest) -> list[str]:
    """The keywords that the function takes, but for those that a partial has fixed."""
    try:
        parameters = inspect.signature(test).parameters
    except (TypeError, ValueError):  # as for some compiled functions
        return []
    fixed = test.keywords if isinstance(test, partial) else {}
    return [name for name in parameters if name not in fixed]
