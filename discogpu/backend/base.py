"""What the engine needs from an array library beyond the array API standard."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from types import EllipsisType
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from discogpu.backend.host_memory import free_host_memory
from discogpu.backend.tuning import GPU, THREADED_CPU, Tuning

Array: TypeAlias = Any
"""An array of any supported library, on any device."""
DType: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
"""A NumPy array on the host."""
Integers: TypeAlias = NDArray[np.int64]
PerLine: TypeAlias = Any
"""A number that all terms of a model share, or a (B,) array for the data sets of a stack."""


class UnusableBackendError(ValueError):
    """A backend or device was asked for by name and does not work here."""


def apart(xp: Any, a: Array, b: Array) -> Array:
    return xp.sum(xp.abs(a - b), axis=a.ndim - 1)


class Backend:
    """An array namespace and one of its devices.

    This class serves any library that follows the standard. Subclasses adapt the others.
    """

    on_gpu = False
    compiles_shapes = False
    """Whether each new shape costs a compilation, so that none should depend on the seed."""
    travelling: tuple[str, ...] = ("bool", "uint8", "int8", "int16", "int32", "float32")
    """The narrow dtypes that the library can compute with."""
    picks_by_mask = False
    """Whether picking out a few entries costs less than a fused step over all of them."""
    has_sparse = False
    """Whether `receive` takes SciPy's CSR matrices."""
    kernels: Any = None
    """Compiled loops that stand in for some array operations, once a job has taken them up."""

    def __init__(self, name: str, xp: Any, device: Any) -> None:
        self.name, self.xp, self.device = name, xp, device

    def __str__(self) -> str:
        return f"{self.name} on {self.device}"

    @property
    def tuning(self) -> Tuning:
        return GPU if self.on_gpu else THREADED_CPU

    @cached_property
    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    @property
    def real(self) -> DType:
        """The widest floating type of the device."""
        return self.xp.float64 if self.has_float64 else self.xp.float32

    def active(self) -> AbstractContextManager[object]:
        """Set the library up for our arithmetic, in this thread and for a while only."""
        # The engine finds non-finite values itself, as it must on a GPU.
        return np.errstate(all="ignore")

    def selected(self) -> AbstractContextManager[object]:
        """Make this device the current one for a user's own code, and change nothing else."""
        return nullcontext()

    def finish_queue(self) -> None:
        """Wait for what this thread has queued on a stream that other threads would not follow."""

    @property
    def namespace_for_users(self) -> Any:
        """`xp`, whose new arrays are on this device while it is `active`."""
        return self.xp

    def holds(self, x: Array) -> bool:
        """Whether `x` is an array of this library on this device."""
        return (
            array_api_compat.is_array_api_obj(x)
            and array_api_compat.array_namespace(x) is self.xp
            and array_api_compat.device(x) == self.device
        )

    def adopt(self, x: Array) -> Array:
        """A user's array of this library as a plain dense one, on the same device."""
        return x

    def hand_over(self, x: Array) -> Array:
        """A result in a type that the user's own code can work with. Call it outside `active`."""
        return x

    def upload(self, x: NDArray[Any], dtype: DType = None) -> Array:
        """Copy a host array to the device. Floats arrive as `real` unless `dtype` is given."""
        if x.dtype.kind == "f":
            x = x.astype(np.float64 if self.has_float64 else np.float32, copy=False)
        x = np.require(x, x.dtype.newbyteorder("="), ["C", "W", "E"])
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def receive(self, x: NDArray[Any]) -> Array:
        """Copy a user's numbers to the device, in their own dtype if the library has that."""
        return self.xp.asarray(
            np.require(x, self._dtype_for(x), ["C", "W", "E"]), device=self.device
        )

    def bytes_of(self, x: Array) -> int:
        """What a user's array would take on this device."""
        if self.has_sparse and hasattr(x, "nnz"):
            return 48 * x.nnz + 12 * x.shape[0]
        return math.prod(x.shape) * np.dtype(self._dtype_for(x)).itemsize

    def _dtype_for(self, x: Array) -> str:
        name = getattr(x.dtype, "name", None) or str(x.dtype).rpartition(".")[2]
        return name if name in self.travelling else "float64" if self.has_float64 else "float32"

    def dense(self, x: Array) -> Array:
        """A block of an array that this backend `holds`, as a plain array."""
        return x

    def transposed(self, x: Array) -> Array:
        """A matrix that this backend holds, with its columns as rows."""
        return x.T

    def to_host(self, x: Array) -> NDArray[Any]:
        return np.from_dlpack(x, device="cpu")

    def floats(self, x: Array) -> Array:
        """An array of this device as `real`. It may share memory with `x`."""
        return self.xp.astype(x, self.real, copy=False)

    def arange(self, start: int, stop: int, dtype: DType = None) -> Array:
        return self.xp.arange(start, stop, dtype=dtype or self.xp.int64, device=self.device)

    def zeros(self, *shape: int, dtype: DType = None) -> Array:
        return self.xp.zeros(shape, dtype=dtype or self.real, device=self.device)

    def take_rows(self, x: Array, rows: Array, columns: slice | EllipsisType = ...) -> Array:
        return self.xp.take(x[:, columns], rows, axis=0)

    def lookup(self, table: Array, indices: Array) -> Array:
        """``table[..., indices]`` for indices of any shape."""
        entries = self.xp.take(table, self.xp.reshape(indices, (-1,)), axis=table.ndim - 1)
        return self.xp.reshape(entries, (*table.shape[:-1], *indices.shape))

    def dot(self, a: Array, b: Array) -> Array:
        """Inner products along the last axis. On a GPU, `vecdot` is a slow batched matmul."""
        return self.xp.sum(a * b, axis=-1)

    def column_dots(self, a: Array, b: Array) -> Array:
        """Inner products along the first axis."""
        return self.xp.sum(a * b, axis=0)

    def running_squares(self, table: Array, stretches: list[slice]) -> Callable[..., Array]:
        """Gives Σ weight · (the running sum of the (N, C) table's rows, in some order)²: (B, C).

        It takes B orders and their weights, both (B, N). The table holds whole numbers, whose
        sums stay within N²/4. Over each of the `stretches` they are one product with a triangle.
        """
        xp, columns, longest = self.xp, table.shape[1], stretches[0].stop
        triangle = xp.tril(self.zeros(longest, longest, dtype=table.dtype) + 1)

        def sums(order: Array, weights: Array) -> Array:
            before, total = self.zeros(order.shape[0], 1, columns), 0
            for places in stretches:
                m = places.stop - places.start
                rows = xp.take(table, xp.reshape(order[:, places], (-1,)), axis=0)
                running = triangle[:m, :m] @ xp.reshape(rows, (-1, m, columns))
                total = total + self.square_sums(weights[:, places], running, before)
                before += running[:, -1:, :]
            return total

        return sums

    def square_sums(self, weights: Array, values: Array, offsets: Array) -> Array:
        """Σ weights · (values + offsets)² over the middle axis, for (B, m) weights: (B, C).

        The values are (B, m, C), and the offsets (B, 1, C).
        """
        squares = self.xp.astype(values, weights.dtype, copy=True)
        squares += offsets
        squares *= squares
        return (weights[:, None, :] @ squares)[:, 0, :]

    def city_blocks(self, a: Array, b: Array, room: int) -> Array:
        """Σ|a − b| for all pairs of rows of (..., m, p) and (..., n, p), in `room` elements."""
        step = max(1, room // math.prod(b.shape))
        rows = (slice(k, min(k + step, a.shape[-2])) for k in range(0, a.shape[-2], step))
        parts = [apart(self.xp, a[..., few, None, :], b[..., None, :, :]) for few in rows]
        return self.xp.concat(parts, axis=a.ndim - 2)

    def indicator(self, marks: Array, less: Array) -> Array:
        """1 where `marks` is true and 0 elsewhere, less a float array, in a single pass."""
        return self.xp.where(marks, 1 - less, -less)

    def fused(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """``step(xp, *arguments)`` without its first argument, as one kernel if the library can.

        A step is elementwise, except for a last sum. Its Python numbers count as 32-bit ones.
        """
        return partial(step, self.xp)

    def checking_fused(self) -> AbstractContextManager[dict[str, bool]]:
        """Run each fused step in its plain form too, and note by name whether they agree."""
        return nullcontext({})

    def running_max(self, x: Array) -> Array:
        """The largest so far down each column, by doubling the reach."""
        reach = 1
        while reach < x.shape[0]:
            x = self.xp.concat([x[:reach, :], self.xp.maximum(x[reach:, :], x[:-reach, :])])
            reach *= 2
        return x

    def from_bands(self, shape: tuple[int, int], bands: Iterable[tuple[slice, Array]]) -> Array:
        """An array from its columns in order, of which only one band is held at a time."""
        whole = self.zeros(*shape)
        for columns, band in bands:
            whole[:, columns] = band
        return whole

    def from_strips(self, make: Callable[[slice], Array], strips: list[slice]) -> Array:
        """A matrix whose rows ``make(strip)`` gives, for the strips in order."""
        parts = [make(rows) for rows in strips]
        return parts[0] if len(parts) == 1 else self.xp.concat(parts)

    def devices(self) -> list[tuple[Any, str]]:
        """All devices that this library can use here, with their names."""
        return [(self.device, str(self.device))]

    def free_memory(self) -> int:
        return free_host_memory()

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def release_memory(self) -> None:
        """Give the library's cached blocks back to the device."""

    @cached_property
    def screens(self) -> bool:
        return self.float32_is_honest()

    def float32_is_honest(self) -> bool:
        """Whether a float32 matmul keeps all 24 bits, as TF32 and bfloat16 do not."""
        xp = self.xp
        fine = xp.full((128, 128), 1 + 2.0**-16, dtype=xp.float32, device=self.device)
        return bool(xp.all(fine @ xp.eye(128, dtype=xp.float32, device=self.device) == fine))
