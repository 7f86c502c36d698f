"""NumPy, which also holds memory-mapped arrays and SciPy's sparse matrices."""

from __future__ import annotations

from collections.abc import Callable
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array, Backend, DType, UnusableBackendError
from discogpu.backend.on_disk import OnDisk
from discogpu.backend.tuning import NUMPY
from discogpu.messages import either

# Until it has seen a large block freed, glibc gives the pages of each temporary array back to the
# system, and fetching them again takes a fifth of a small test. This block is never touched.
np.empty(2**23, np.uint8)

SHORT_SUM = 64
"""The terms of a float32 sum whose rounding is no more than that of its terms."""


def is_sparse(x: object, library: str = "scipy.sparse") -> bool:
    return hasattr(type(x), "tocsr") and any(
        c.__module__.startswith(library) for c in type(x).__mro__
    )


class NumPyBackend(Backend):
    """The host's cores, through NumPy."""

    tuning = NUMPY
    has_float64 = picks_by_mask = True

    def __init__(self, device: Any = None) -> None:
        if device not in (None, "cpu"):
            example = either("options(backend='cupy', device=0)", "--backend cupy --device 0")
            raise UnusableBackendError(
                f"device={device!r} is not one of NumPy's, which has only 'cpu'. "
                f"Name a GPU backend too, as in {example}."
            )
        from array_api_compat import numpy as xp

        super().__init__("numpy", xp, "cpu")

    def holds(self, x: Array) -> bool:
        return isinstance(x, np.ndarray | OnDisk) or is_sparse(x)

    def upload(self, x: NDArray[Any], dtype: DType = None) -> Array:
        return np.asarray(x, dtype=dtype or (np.float64 if x.dtype.kind == "f" else None))

    def to_host(self, x: Array) -> NDArray[Any]:
        return np.asarray(x)

    def floats(self, x: Array) -> Array:
        return np.asarray(self.dense(x), dtype=np.float64)

    def dense(self, x: Array) -> Array:
        return x.toarray() if is_sparse(x) else np.asarray(x) if isinstance(x, OnDisk) else x

    def transposed(self, x: Array) -> Array:
        return x.T.tocsr() if is_sparse(x) else x.T

    def receive(self, x: NDArray[Any]) -> Array:
        return x

    def arange(self, start: int, stop: int, dtype: DType = None) -> Array:
        return np.arange(start, stop, dtype=dtype or np.int64)

    def take_rows(self, x: Array, rows: Array, columns: slice | EllipsisType = ...) -> Array:
        return x[rows, columns]  # `take` would first copy all of a strided x

    def lookup(self, table: Array, indices: Array) -> Array:
        return table.take(indices, axis=-1, mode="wrap")  # twice as fast as checking bounds

    def dot(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b)

    def column_dots(self, a: Array, b: Array) -> Array:
        """NumPy adds the rows one by one, so long sums in float32 are cut into short ones."""
        if a.dtype != np.float32 or len(a) <= 2 * SHORT_SUM:
            return np.einsum("i...,i...->...", a, b)
        whole, shape = len(a) // SHORT_SUM * SHORT_SUM, (-1, SHORT_SUM, *a.shape[1:])
        sums = np.einsum("ji...,ji...->j...", a[:whole].reshape(shape), b[:whole].reshape(shape))
        return sums.sum(axis=0, dtype=np.float64) + self.column_dots(a[whole:], b[whole:])

    def from_strips(self, make: Callable[[slice], Array], strips: list[slice]) -> Array:
        """Each strip is copied while it is in the cache, and its memory serves the next."""
        first = make(strips[0])
        whole = np.empty((strips[-1].stop, first.shape[1]), first.dtype)
        whole[strips[0]] = first
        for rows in strips[1:]:
            whole[rows] = make(rows)
        return whole

    def indicator(self, marks: Array, less: Array) -> Array:
        values = marks.astype(less.dtype)  # `where` would mispredict its branches
        values -= less
        return values

    def running_squares(self, table: Array, stretches: list[slice]) -> Callable[..., Array]:
        """Row by row, in the narrowest integers that hold N²/4."""
        table = table.astype(np.min_scalar_type(-(len(table) ** 2) // 4 - len(table) - 1))

        def sums(order: Array, weights: Array) -> Array:
            before, total = 0, np.zeros((len(order), table.shape[1]))
            for places in stretches:
                running = table.take(order[:, places].T, axis=0)
                for row in running:
                    row += before
                    before = row
                step = max(1, self.tuning.block // running[:, 0].size)  # which stay in the cache
                for few in (slice(k, k + step) for k in range(0, len(order), step)):
                    squares = running[:, few].astype(np.float64)
                    squares *= squares
                    total[few] += (weights[few, None, places] @ squares.transpose(1, 0, 2))[:, 0]
            return total

        return sums

    def running_max(self, x: Array) -> Array:
        return np.maximum.accumulate(x, axis=0)

    def float32_is_honest(self) -> bool:
        return True
