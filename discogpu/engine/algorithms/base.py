"""What every algorithm does, for one data set or for a stack of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from discogpu.backend.base import Array, DType, Integers, PerLine
from discogpu.backend.tuning import Rates
from discogpu.engine.data.stack import Stack
from discogpu.engine.linalg.hollow import Hollow
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.resampling.tensors import Design, OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import length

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
    sets: int = 0
    """The number of data sets in a stack, or 0 for a single test."""


class Algorithm(ABC, Generic[D]):
    """A way to the observed dispersions and each replicate's, in the unit ``scale ** -α``.

    Its answers have a *line* for each row of ``design.weights``, or for each data set of a stack.
    """

    compiled = False
    """Whether it needs the kernels."""
    scale: PerLine
    total: PerLine
    """T, once `observe` has run."""
    rounding = 0.0
    """The float32 screen's error for each unit of dispersion, or 0 if there is no screen."""
    typical = 0.0
    """The dispersion of one degree of freedom, to which that error is also relative."""

    def __init__(self, session: Session, data: Any, shape: Shape) -> None:
        """`data` is a `Response`, or for a `StackAlgorithm` a `Stack`."""
        self.session, self.shape = session, shape

    @classmethod
    def kind(cls, shape: Shape) -> str:
        """A name for the work, shared by all that needs the same kernels."""
        return cls.__name__

    @classmethod
    @abstractmethod
    def cost(cls, shape: Shape, rates: Rates) -> tuple[float, float] | None:
        """Nanoseconds for the observed table and for one replicate, or None if unsuited."""

    @staticmethod
    @abstractmethod
    def least_memory(shape: Shape) -> int:
        """The bytes that one replicate of one data set takes, beyond scratch space."""

    @abstractmethod
    def observe(self, groups: Any, meter: Meter) -> PerLine:
        """Set `total`, and return W for these `OneHot` groups, or 0 if they are None."""

    @abstractmethod
    def dispersions(self, design: D, draw: Draw, batch: slice, dtype: DType, meter: Meter) -> Array:
        """The dispersions S in a batch of the replicates that `draw` makes: (lines, batch)."""

    def batches(self, design: D, count: int, dtype: DType) -> tuple[list[slice], bool]:
        """How to cut `count` replicates, and whether each thread takes batches of its own."""
        return self.session.batches(count, self.shape.n), True

    def replicates(self, design: D, draw: Draw, count: int, dtype: DType, meter: Meter) -> Array:
        """The `dispersions` of all `count` replicates, made a batch at a time: (lines, count)."""
        session, (batches, side_by_side) = self.session, self.batches(design, count, dtype)

        def of_batch(batch: slice) -> Array:
            return self.dispersions(design, draw, batch, dtype, meter.part(length(batch) / count))

        parts = session.map(of_batch, batches) if side_by_side else list(map(of_batch, batches))
        return session.join(parts, axis=1)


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


class SharedGroups(OneHot, ABC):
    """The groups that all data sets of a stack share, so that each replicate is prepared once."""

    bytes_a_replicate: int

    def __init__(self, session: Session, codes: Integers, shape: Shape) -> None:
        super().__init__(session, codes)
        self.shape = shape

    @abstractmethod
    def prepared(self, labels: Array) -> Any:
        """What the algorithm needs of the (R, N) labels."""


class StackAlgorithm(Algorithm[Any]):
    """An algorithm for a few data sets at once. Its `draw` gives replicates that are `prepared`."""

    design: type[SharedGroups]
    within: Array
    """The observed W of each data set, once `observe` has run: (B,)."""

    def __init__(self, session: Session, stack: Stack, shape: Shape) -> None:
        super().__init__(session, stack, shape)
        self.stack = stack

    @staticmethod
    @abstractmethod
    def chunks(session: Session, shape: Shape) -> tuple[int, int]:
        """The bytes that it keeps of each data set, and the most that are worth taking at once."""

    def hits(self, design: Any, draw: Draw, batch: slice) -> Array:
        """How many replicates of the batch reach each data set's observed S/W: (B,)."""
        real = self.session.backend.real
        return self.counted(self.dispersions(design, draw, batch, real, SILENT))

    def counted(self, between: Array) -> Array:
        """T is the same in all replicates, so one reaches S/W if its S is no smaller."""
        session, least = self.session, self.total * (1 - self.session.tolerance) - self.within
        return session.backend.floats(session.xp.count_nonzero(between >= least[:, None], axis=1))
