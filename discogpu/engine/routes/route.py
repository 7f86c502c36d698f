"""What every route does."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Generic, TypeVar

from discogpu.backend.base import Array, DType, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.distances.response import Response
from discogpu.engine.linear.hollow import Hollow
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session

D = TypeVar("D", bound=Design)


@dataclass(frozen=True)
class Shape:
    """The sizes that decide what a route costs."""

    n: int
    p: int
    """0 for given distances."""
    index: float
    columns: int
    """Of the design: K − 1 for K groups."""
    replicates: int
    largest: int | None = None
    """The size of the largest group, or None if the design is not a one-way layout."""
    screens: bool = True
    """Whether the replicates may run in float32."""
    metric: str = "euclidean"


class Route(ABC, Generic[D]):
    """Finds the observed dispersions, and those of each replicate, in the unit ``scale ** -α``."""

    compiled = False
    """Whether it needs the kernels."""
    scale: float
    total: float
    """T, once `observe` has run."""
    rounding = 0.0
    """The float32 screen's error for each unit of dispersion, or 0 if there is no screen."""
    typical = 0.0
    """The dispersion of one degree of freedom, to which that error is also relative."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        self.session, self.shape = session, shape

    @classmethod
    def kind(cls, shape: Shape) -> str:
        """A name for the work, shared by all that needs the same kernels."""
        return cls.__name__

    @staticmethod
    @abstractmethod
    def cost(shape: Shape, rates: Rates) -> tuple[float, float] | None:
        """Nanoseconds for the observed table and for one replicate, or None if unsuited."""

    @staticmethod
    @abstractmethod
    def least_memory(shape: Shape) -> int:
        """The bytes that one replicate takes, beyond scratch space."""

    @abstractmethod
    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        """Set `total`, and return W for these groups."""

    @abstractmethod
    def batches(self, design: D, count: int, dtype: DType) -> tuple[list[slice], bool]:
        """How to cut `count` replicates, and whether each thread takes batches of its own."""

    @abstractmethod
    def dispersions(self, design: D, draw: Draw, batch: slice, dtype: DType, meter: Meter) -> Array:
        """One row for each row of ``design.weights``, and one column for each replicate."""


class ModelRoute(Route[Design]):
    """A route for any design. Its Γ may differ from −½·J·D·J by row and column effects."""

    @abstractmethod
    def times(self, columns: Array, meter: Meter, within: Integers | None = None) -> Array:
        """Γ times the (N, c) columns, or only its blocks `within` those units."""

    @abstractmethod
    def entries(self, i: Array, j: Array) -> Array:
        """Γ at the pairs (i, j), which are at most a scratch block."""

    def hollowed(self, hollow: Hollow) -> ModelRoute:
        """This route, with the wild bootstrap's replicates as the dispersions of `Flips`."""
        route, parts = copy(self), (hollow.term, hollow.left, hollow.right)
        route.hollow = tuple(map(self.session.backend.upload, parts))
        return route

    hollow: tuple[Array, ...] = ()
