"""The types of the public functions' arguments, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, SupportsFloat, TypeAlias

import numpy as np


class Shaped(Protocol):
    """An array of any library, a pandas or Polars object, a sparse matrix or AnnData."""

    @property
    def shape(self) -> Any: ...


class SupportsArray(Protocol):
    """Anything else that NumPy can read, such as a PyArrow array."""

    def __array__(self) -> Any: ...


_Entry: TypeAlias = SupportsFloat | Shaped | None

ResponseLike: TypeAlias = (
    Shaped | SupportsArray | Sequence[_Entry | Sequence[_Entry | Sequence[_Entry]]]
)
"""Points of shape (N,) or (N, p), a matrix of distances, or a batch of either."""
LabelsLike: TypeAlias = Shaped | SupportsArray | Sequence[object] | Mapping[Any, Any]
"""A hashable label for each of N rows. Strata, clusters and `pairwise` take several columns too."""
TableLike: TypeAlias = Shaped | Mapping[str, Any]
"""A pandas or Polars DataFrame, or a mapping from names to columns."""
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | None
"""A seed, a generator from which one is drawn, or None for a fresh one."""

Metric: TypeAlias = Literal[
    "euclidean", "seuclidean", "cityblock", "braycurtis", "jaccard", "cosine"
]
Align: TypeAlias = bool | Literal["auto"]
Missing: TypeAlias = Literal["raise", "drop"]
Method: TypeAlias = Literal["permutation", "moments", "asymptotic", "bound"]
PairwiseMethod: TypeAlias = Literal["permutation", "moments"]
Adjustment: TypeAlias = Literal["holm", "bh", "max-t", "min-p", "auto", "none"]
PairwiseAdjustment: TypeAlias = Literal["holm", "bh", "none"]
AspectName: TypeAlias = Literal[
    "overall", "location", "spread", "shape", "correlation", "few columns", "local", "whitened"
]
Centre: TypeAlias = Literal["median", "mean"]
ManovaStatistic: TypeAlias = Literal["pillai", "wilks"]
SumsOfSquares: TypeAlias = Literal["sequential", "marginal", "paper"]
Scheme: TypeAlias = Literal["auto", "wild", "raw", "freedman-lane"]
StudyTest: TypeAlias = Literal["disco", "omnibus", "pillai", "wilks"]
OwnTest: TypeAlias = Callable[..., Any]
"""``test(x, groups)``, which gives a p-value for each of a chunk's data sets."""
StudyTests: TypeAlias = (
    StudyTest | OwnTest | Sequence[StudyTest | OwnTest] | Mapping[str, StudyTest | OwnTest]
)
Undefined: TypeAlias = Literal["raise", "drop"]
Draws: TypeAlias = Literal["host", "device"]
BackendName: TypeAlias = Literal["numpy", "cupy", "torch", "jax", "auto"]
Precision: TypeAlias = Literal["auto", "mixed", "float64"]
