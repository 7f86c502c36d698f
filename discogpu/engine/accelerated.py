"""Single steps of the array API path that have a compiled version with the same arguments.

Where a whole class differs, as `CompiledMembers` does, its user picks it with `Session.version`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from discogpu.backend.base import Backend
from discogpu.engine.session import Session

Owner = TypeVar("Owner", Session, Backend)
Parameters = ParamSpec("Parameters")
Value = TypeVar("Value")

STEPS: list[Callable[..., Any]] = []
"""The array API versions of all accelerated steps."""


def accelerated(
    step: Callable[Concatenate[Owner, Parameters], Value],
) -> Callable[Concatenate[Owner, Parameters], Value]:
    """Mark a function of a session or a backend as having a compiled version.

    The function itself is the definition, and runs on every backend. Where the kernels are in use,
    the member of `Kernels` with its name runs instead, on the arguments after the first.
    """

    @wraps(step)
    def either(owner: Owner, /, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Value:
        kernels = owner.backend.kernels if isinstance(owner, Session) else owner.kernels
        if kernels is None:
            return step(owner, *args, **kwargs)
        return getattr(kernels, step.__name__)(*args, **kwargs)

    STEPS.append(step)
    return either
