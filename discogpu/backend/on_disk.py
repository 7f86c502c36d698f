"""Arrays that are not in memory: those of Dask, Zarr and HDF5, and AnnData's backed sparse ones."""

from __future__ import annotations

import math
from mmap import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

LIBRARIES = ("dask", "zarr", "h5py", "anndata")
READ_AT_ONCE = 2**17
"""Stored values, unless the block that is asked for is larger."""


def is_on_disk(x: object) -> bool:
    library = type(x).__module__.partition(".")[0]
    return library in LIBRARIES and hasattr(x, "dtype") and hasattr(x, "shape")


def is_in_a_file(x: object) -> bool:
    """Whether an array is `OnDisk`, or any view of a memory map."""
    while isinstance(x, np.ndarray):
        x = x.base
    return isinstance(x, OnDisk | mmap)


class OnDisk:
    """Indexing reads that block, as a NumPy array."""

    def __init__(self, source: Any, turned: bool = False) -> None:
        self.source, self.turned, self.dtype = source, turned, np.dtype(source.dtype)
        shape = tuple(map(int, source.shape))
        self.shape = shape[::-1] if turned else shape
        self.ndim = len(self.shape)
        self.compressed = getattr(source, "format", None) if hasattr(source, "group") else None
        if self.compressed:
            self.data, self.indices = source.group["data"], source.group["indices"]
            self.starts = np.asarray(source.group["indptr"], np.int64)

    @property
    def T(self) -> OnDisk:
        return OnDisk(self.source, not self.turned)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.asarray(self[:, ...], dtype)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """The first two axes take slices or integer arrays, and any others are read whole."""
        rows, columns = (slice(None) if k is ... else k for k in key[:2])
        wanted, back = [], []
        for k, size in zip((rows, columns), self.shape, strict=False):
            asked = np.arange(size)[k]
            distinct, places = np.unique(asked, return_inverse=True)
            wanted.append(distinct)
            back.append(slice(None) if isinstance(k, slice) else places.reshape(asked.shape))
        block = self._read(*wanted[::-1]).T if self.turned else self._read(*wanted)
        return block[tuple(back)]

    def _read(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
        """Read those rows and columns, both in rising order, by picking from runs of rows."""
        out = np.empty((len(rows), len(columns), *self.source.shape[2:]), self.dtype)
        if not out.size:
            return out
        target, most, first = out, max(READ_AT_ONCE, out.size), 0
        if self.compressed == "csc":
            rows, columns, target = columns, rows, out.T
        band = slice(int(columns[0]), int(columns[-1]) + 1)
        across = (band.stop - band.start) * math.prod(self.source.shape[2:])
        before = self.starts[rows] if self.compressed else rows * across
        while first < len(rows):
            last = int(np.searchsorted(before, before[first] + most))
            run = slice(int(rows[first]), int(rows[last - 1]) + 1)
            block = self._sparse(run)[:, band] if self.compressed else self.source[run, band]
            block = block.compute() if hasattr(block, "compute") else block
            block = block[rows[first:last] - run.start][:, columns - band.start]
            target[first:last] = block.toarray() if hasattr(block, "toarray") else block
            first = last
        return out

    def _sparse(self, run: slice) -> Any:
        """Whole rows of CSR, or columns of CSC. AnnData's own slicing takes far longer."""
        from scipy.sparse import csr_array

        starts = self.starts[run.start : run.stop + 1]
        held = slice(int(starts[0]), int(starts[-1]))
        shape = len(starts) - 1, self.source.shape[1 if self.compressed == "csr" else 0]
        return csr_array((self.data[held], self.indices[held], starts - starts[0]), shape=shape)
