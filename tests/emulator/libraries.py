"""NumPy in place of cuBLAS, Thrust, cuSOLVER and CuPy's scans, on the devices' memory."""

import ctypes
import sys
from math import prod
from types import ModuleType, SimpleNamespace
from zlib import crc32

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tests.emulator.ledger import as_the_device, note
from tests.emulator.runtime import check_owner

FLOATS = np.dtype("float32"), np.dtype("float64")
"""By CUDA's codes for them."""


def _at(address, dtype, shape, strides=None):
    """Device memory as a NumPy array."""
    first = np.frombuffer((ctypes.c_char * dtype.itemsize).from_address(address), dtype)
    strides = strides or [dtype.itemsize * prod(shape[k + 1 :]) for k in range(len(shape))]
    return as_strided(first, shape, strides)


def _view(array):
    if not array.size:
        return np.empty(array.shape, array.dtype)
    check_owner(array.data.ptr)
    return _at(array.data.ptr, array.dtype, array.shape, array.strides)


@as_the_device
def _multiply(turn_a, turn_b, m, n, k, a_step, b_step, c_step, dtype, addresses):
    """C = A·B for each triple of addresses. As cuBLAS stores columns, these are Cᵀ = Bᵀ·Aᵀ."""

    def transposed(address, rows, columns, step, turned=False):
        if step < (columns if turned else rows):
            raise ValueError("CUBLAS_STATUS_INVALID_VALUE")
        strides = step * dtype.itemsize, dtype.itemsize
        return _at(address, dtype, (columns, rows), strides[:: -1 if turned else 1])

    check_owner(*addresses[0])
    with np.errstate(all="ignore"):
        for a, b, c in addresses:
            product = transposed(b, k, n, b_step, turn_b) @ transposed(a, m, k, a_step, turn_a)
            transposed(c, m, n, c_step)[...] = product
    size = (m * k + k * n + m * n) * dtype.itemsize
    count = len(addresses)
    note(f"gemm{8 * dtype.itemsize}", f"{m} × {n} × {k}", count * size, 2 * count * m * n * k)


class Cublas(ModuleType):
    """Each routine takes a handle, two flags for transposes, m, n, k and α first."""

    def __getattr__(self, name):
        if name.startswith("CUBLAS_"):
            return crc32(name.encode()) % 10**5
        raise AttributeError(name)

    def create(self):
        return 1

    def destroy(self, handle):
        pass

    def getVersion(self, handle):
        return 120901  # that of CUDA 12.9, by which CuPy picks its workarounds

    def setStream(self, handle, stream):
        pass

    def gemmEx(self, _, *given):
        a, _, a_step, b, _, b_step, _, c, code, c_step = given[6:16]
        _multiply(*given[:5], a_step, b_step, c_step, FLOATS[code], [(a, b, c)])

    def gemmStridedBatchedEx(self, _, *given):
        a, _, a_step, a_gap, b, _, b_step, b_gap, _, c, code, c_step, c_gap, count = given[6:20]
        gaps = np.array([a_gap, b_gap, c_gap]) * FLOATS[code].itemsize
        addresses = ([a, b, c] + np.arange(count)[:, None] * gaps).tolist()
        _multiply(*given[:5], a_step, b_step, c_step, FLOATS[code], addresses)

    def dgemmBatched(self, _, *given):
        a, a_step, b, b_step, _, c, c_step, count = given[6:]
        lists = [_at(address, np.dtype("int64"), (count,)) for address in (a, b, c)]
        _multiply(*given[:5], a_step, b_step, c_step, FLOATS[1], np.transpose(lists).tolist())


def install_cublas():
    from cupy_backends.cuda import libs

    libs.cublas = sys.modules["cupy_backends.cuda.libs.cublas"] = Cublas("cublas")


def install_others():
    import cupy
    from cupy.cuda import thrust

    def keys_to_sort(dtype, address, shape, more):
        """Thrust's merge sort takes a second copy of the keys, and of their rows' numbers."""
        check_owner(address)
        size = prod(shape) * (np.dtype(dtype).itemsize + 8 * (len(shape) > 1) + more)
        cupy.cuda.alloc(size)
        note("sort", "sort", size, prod(shape))
        return _at(address, np.dtype(dtype), tuple(shape))

    @as_the_device
    def sort(dtype, address, rows, shape, descending=False):
        assert not descending, "discogpu sorts upwards, and only that is emulated"
        keys_to_sort(dtype, address, shape, 0).sort()

    @as_the_device
    def argsort(dtype, out, address, rows, shape, descending=False):
        assert not descending, "discogpu sorts upwards, and only that is emulated"
        order = keys_to_sort(dtype, address, shape, 8).argsort(kind="stable")
        _at(out, order.dtype, order.shape)[...] = order

    def on_device(values):
        array = cupy.empty(values.shape, values.dtype)
        _view(array)[...] = values
        return array

    def solver(name, batched):
        def solve(a, *arguments, **keywords):
            count = prod(a.shape[:-2])
            for _ in range(1 if batched else count):
                note("solver", name, 0, count if batched else 1)
            found = getattr(np.linalg, name)(_view(a), *arguments, **keywords)
            return tuple(map(on_device, found)) if isinstance(found, tuple) else on_device(found)

        return solve

    def cumsum(a, axis=None, dtype=None, scan=cupy.cumsum):
        sums = scan(a, axis, dtype)  # for its launches and its memory
        as_the_device(np.cumsum)(_view(a), axis, dtype, out=_view(sums))
        return sums

    # cupyx imports cuSPARSE even to hold a matrix. discogpu asks nothing of it.
    sys.modules["cupyx.cusparse"] = stand_in = ModuleType("cupyx.cusparse")
    stand_in.MatDescriptor = SimpleNamespace(create=lambda: None)
    sys.modules["cupyx"].cusparse = stand_in
    thrust.sort, thrust.argsort, cupy.cumsum = sort, argsort, cumsum
    for name, batched in {
        "qr": False,
        "cholesky": True,
        "inv": True,
        "eigh": True,
        "eigvalsh": True,
    }.items():
        setattr(cupy.linalg, name, solver(name, batched))
