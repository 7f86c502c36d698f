"""What every algorithm does, for one data set or for a stack of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from discogpu.backend.base import Array, DType, Integers
from discogpu.backend.tuning import Rates
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.linalg.hollow import Hollow
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot
from discogpu.engine.session import Session

D = TypeVar("D", bound=Design)


@dataclass(frozen=True)
class Shape:
    """The sizes that decide what an algorithm costs."""

    n: int
    p: int
    """The number of columns of the points, or 0 for given distances."""
    index: float
    columns: int
    """The number of columns of the design, which is K − 1 for K groups."""
    replicates: int
    largest: int | None = None
    """The size of the largest group, or None if the design is not a one-way layout."""
    screens: bool = True
    """Whether the replicates may run in float32."""
    metric: str = "euclidean"


class Algorithm(ABC, Generic[D]):
    """A way to the observed dispersions and each replicate's, in the unit ``scale ** -α``."""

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


class ModelAlgorithm(Algorithm[Design]):
    """An algorithm for any design. Its Γ may differ from −½·J·D·J by row and column effects."""

    @abstractmethod
    def times(self, columns: Array, meter: Meter, within: Integers | None = None) -> Array:
        """Γ times the (N, c) columns, or only its blocks `within` those units."""

    @abstractmethod
    def entries(self, i: Array, j: Array) -> Array:
        """Γ at the pairs (i, j), which are at most a scratch block."""

    def hollowed(self, hollow: Hollow) -> ModelAlgorithm:
        """A copy whose dispersions of `Flips` are the wild bootstrap's replicates."""
        algorithm, parts = copy(self), (hollow.term, hollow.left, hollow.right)
        algorithm.hollow = tuple(map(self.session.backend.upload, parts))
        return algorithm

    hollow: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Sets:
    """A few data sets on the device: their scales, T and W, and what the algorithm keeps."""

    scale: Array
    total: Array
    within: Array
    kept: Any


class StackAlgorithm(ABC):
    """A way to W in each of B data sets, under the observed groups and each replicate."""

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
    def observe(self, stack: Stack) -> Sets:
        """The observed T and W of those data sets, and what `within` needs of them."""

    @abstractmethod
    def within(self, sets: Sets, design: Any) -> Array:
        """W in each data set under each replicate of the design: (B, R)."""

    def hits(self, sets: Sets, design: Any) -> Array:
        """How many replicates reach each data set's observed S/W."""
        return self.counted(sets, self.within(sets, design))

    def counted(self, sets: Sets, within: Array) -> Array:
        """T is the same in all replicates, so one reaches S/W if its W is no larger."""
        reached = within <= (sets.within + self.session.tolerance * sets.total)[:, None]
        return self.session.backend.floats(self.session.xp.count_nonzero(reached, axis=1))
