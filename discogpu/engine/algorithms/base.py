"""What every algorithm does, for one data set or for a stack of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from discogpu.backend.base import Array, Backend, DType, Floats, Integers, PerLine
from discogpu.backend.tuning import Rates
from discogpu.engine.data.stack import Stack
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Arrangements, Draw
from discogpu.engine.resampling.tensors import Design, OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import length

D = TypeVar("D", bound=Design)
Value = TypeVar("Value")
Later: TypeAlias = Callable[[], Value]
"""An answer that is worked out when this is called, which it is once. By then other questions may
have been asked, and one pass over the distances can answer them all."""


def on_the_host(backend: Backend, values: Array) -> Floats:
    return backend.to_host(values).astype(np.float64)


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
    """The size of the largest group, or None unless each replicate has the same groups' sizes."""
    screens: bool = True
    """Whether the replicates may run in float32."""
    metric: str = "euclidean"
    sets: int = 0
    """The number of data sets in a stack, or 0 for a single test."""
    float32: bool = False
    """Whether the distances come from inner products in float32."""
    share: slice | None = None
    """Where workers share the tiles, the rows whose strips are this session's."""


class Algorithm(ABC, Generic[D]):
    """A way to the observed dispersions and each replicate's, in the unit ``scale ** -α``.

    Its answers have a line for each line of the table, which is a row of ``design.weights``, or for
    each data set of a stack.
    """

    compiled = False
    """Whether it needs the kernels."""
    scale: PerLine
    total: PerLine
    """T, once `observe` has run."""
    typical = 0.0
    """The dispersion of one degree of freedom, to which `rounding` is also relative."""
    drift = 0.0
    """The most by which distances in float32 have moved a line of the observed table."""
    remakes_distances = False
    """Whether each pass makes D again, so that it pays to ask all questions before any answer."""

    def __init__(self, session: Session, data: Any, shape: Shape) -> None:
        """`data` is a `Response`, or for a `StackAlgorithm` a `Stack`."""
        self.session, self.shape = session, shape

    @property
    def rounding(self) -> float:
        """The error of float32 sums for each unit of dispersion, or 0 if it makes none."""
        return 0.0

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
        """Set `total`, and return W for these `OneHot` groups. A model may give None, for W = 0."""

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

    def ask_within(self, groups: Any, meter: Meter) -> Later[float]:
        """Ask for `observe`. Its answer must be fetched before any dispersions are."""
        return lambda: self.observe(groups, meter)

    def ask_dispersions(
        self, design: D, arrangements: Arrangements, numbers: Integers, dtype: DType, meter: Meter
    ) -> Later[Floats]:
        """Ask for the dispersions in the replicates with these numbers: (lines, replicates)."""
        backend = self.session.backend

        def answer() -> Floats:
            draw = arrangements.prepare(backend, numbers)
            return on_the_host(backend, self.replicates(design, draw, len(numbers), dtype, meter))

        return answer

    def distance_errors(self, design: D) -> Floats | None:
        """If the distances are in float32, the standard deviation of each line: (lines, 1)."""
        return None


class ModelAlgorithm(Algorithm[Design]):
    """An algorithm for any design. Its Γ may differ from −½·J·D·J by row and column effects."""

    @abstractmethod
    def ask_times(
        self, columns: Floats, meter: Meter, within: Integers | None = None
    ) -> Later[Floats]:
        """Ask for Γ times the (N, c) columns, or only its blocks `within` those units."""

    @abstractmethod
    def entries(self, i: Array, j: Array) -> Array:
        """Γ at the pairs (i, j), which are at most a scratch block."""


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
    def chunk_limits(session: Session, shape: Shape) -> tuple[int, int]:
        """The bytes that it keeps of each data set, and the most that are worth taking at once."""

    def hits(self, design: Any, draw: Draw, batch: slice) -> Array:
        """How many replicates of the batch reach each data set's observed S/W: (B,)."""
        real = self.session.backend.real
        return self.counted(self.dispersions(design, draw, batch, real, SILENT))

    def counted(self, between: Array) -> Array:
        """T is the same in all replicates, so one reaches S/W if its S is no smaller."""
        session, least = self.session, self.total * (1 - self.session.tolerance) - self.within
        return session.backend.floats(session.xp.count_nonzero(between >= least[:, None], axis=1))
