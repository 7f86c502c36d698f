"""What every route for a stack of data sets does."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from discogpu.backend.base import Array
from discogpu.engine.distances.stack import Stack
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.routes.route import Shape
from discogpu.engine.runtime.session import Session


@dataclass(frozen=True)
class Sets:
    """A few data sets on the device: their scales, T and W, and what the route keeps of them."""

    scale: Array
    total: Array
    within: Array
    kept: Any


class StackRoute(ABC):
    """Finds W in each data set, under the observed groups and under each replicate."""

    bytes_a_set: int
    bytes_a_replicate: int
    best_sets: int
    """The most data sets that are worth taking at a time."""

    def __init__(self, session: Session, groups: OneHot, shape: Shape) -> None:
        self.session, self.groups, self.shape = session, groups, shape

    @staticmethod
    @abstractmethod
    def cost(session: Session, shape: Shape, compiled: bool) -> tuple[float, float] | None:
        """Nanoseconds for the designs of all replicates and for one data set, if it applies."""

    @staticmethod
    @abstractmethod
    def least_memory(shape: Shape) -> int:
        """The bytes that one data set takes under one replicate."""

    @abstractmethod
    def design(self, labels: Array) -> Any:
        """What `within` needs of the (R, N) labels."""

    @abstractmethod
    def observe(self, stack: Stack) -> Sets: ...

    @abstractmethod
    def within(self, sets: Sets, design: Any) -> Array:
        """(B, R)."""

    def hits(self, sets: Sets, design: Any) -> Array:
        """How many replicates reach each data set's observed S/W."""
        return self.counted(sets, self.within(sets, design))

    def counted(self, sets: Sets, within: Array) -> Array:
        """T is the same in all replicates, so one reaches S/W if its W is no larger."""
        reached = within <= (sets.within + self.session.tolerance * sets.total)[:, None]
        return self.session.backend.floats(self.session.xp.count_nonzero(reached, axis=1))
