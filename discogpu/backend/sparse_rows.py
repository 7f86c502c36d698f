"""A sparse matrix on a device, from which dense blocks are looked up with no sparse library."""

from __future__ import annotations

from types import EllipsisType, SimpleNamespace
from typing import Any

from discogpu.backend.base import Array, Backend


class SparseRows:
    """A sparse matrix on a device, which gives dense blocks of its rows."""

    ndim = 2

    def __init__(self, backend: Backend, matrix: Any, put: Any) -> None:
        """From a CSR, CSC or COO matrix with no repeated entry. ``put(array)`` places its parts."""
        xp = backend.xp
        self.backend, self.shape = backend, tuple(map(int, matrix.shape))
        data = put(matrix.data)
        if matrix.format == "coo":
            rows, columns = put(matrix.row), put(matrix.col)
        else:
            entries = backend.arange(0, data.shape[0])
            major = xp.searchsorted(xp.astype(put(matrix.indptr), xp.int64), entries, side="right")
            rows, columns = major - 1, put(matrix.indices)
            if matrix.format == "csc":
                rows, columns = columns, rows
        places = xp.astype(rows, xp.int64) * self.shape[1] + xp.astype(columns, xp.int64)
        if not bool(xp.all(places[1:] > places[:-1])):
            order = xp.argsort(places)
            places, data = xp.take(places, order), xp.take(data, order)
        self.repeats = bool(xp.any(places[1:] == places[:-1]))
        beyond = backend.zeros(1, dtype=xp.int64) + self.shape[0] * self.shape[1]
        self.places = xp.concat([places, beyond])
        self.data, self.dtype = xp.concat([data, backend.zeros(1, dtype=data.dtype)]), data.dtype

    @property
    def T(self) -> SparseRows:
        places, width = self.places[:-1], self.shape[1]
        parts = {"row": places % width, "col": places // width, "data": self.data[:-1]}
        turned = SimpleNamespace(format="coo", shape=self.shape[::-1], **parts)
        return SparseRows(self.backend, turned, lambda part: part)

    def __getitem__(self, key: tuple[Any, slice | EllipsisType]) -> Array:
        """Dense. The rows are a slice or an array of numbers."""
        backend, xp, (rows, columns) = self.backend, self.backend.xp, key
        if isinstance(rows, slice):
            rows = backend.arange(*rows.indices(self.shape[0])[:2])
        first, last, _ = (slice(None) if columns is ... else columns).indices(self.shape[1])
        wanted = xp.astype(rows, xp.int64)[:, None] * self.shape[1] + backend.arange(first, last)
        at = xp.searchsorted(self.places, wanted)
        return xp.where(
            backend.lookup(self.places, at) == wanted, backend.lookup(self.data, at), self.data[-1]
        )
