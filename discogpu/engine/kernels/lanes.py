"""A vector of `LANES` floats that stays in registers, which Numba's own loops do not manage.

LLVM maps it to whatever vectors the CPU has. Arrays must be flat and contiguous. Loads and stores
obey ``NUMBA_BOUNDSCHECK``.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from discogpu.engine.kernels.layout import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
ZEROS = ir.Constant(FLOATS, [0.0] * LANES)


class LanesType(types.Type):
    """Numba's type for a vector of `LANES` float32 values."""

    def __init__(self) -> None:
        super().__init__(name="discogpu.Lanes")


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


lanes = LanesType()


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any, size: int = LANES) -> Any:
    """The pointer to `size` elements from `at` on, checked where Numba checks bounds."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for place in (at, builder.add(at, at.type(size - 1))):
            cgutils.do_boundscheck(context, builder, place, array.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), size)
    return builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer())


def _in_each_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ZEROS, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, ZEROS, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


@intrinsic
def zeros(_: Any) -> Any:
    return lanes(), lambda *_: ZEROS


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """``array[at : at + LANES]``, of float32 or of uint8 labels."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(address(context, builder, array, *values), align=1)
        return loaded if array.dtype == types.float32 else builder.uitofp(loaded, FLOATS)

    return lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return lanes(lanes, lanes), lambda _, builder, __, values: builder.fadd(*values)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return lanes(lanes, lanes), lambda _, builder, __, values: builder.fsub(*values)


@intrinsic
def add_times(_: Any, sums: Any, vector: Any, weight: Any) -> Any:
    """``sums + weight * vector``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _added(builder, *values)

    return lanes(lanes, lanes, types.float32), emit


def _added(builder: Any, sums: Any, vector: Any, weight: Any) -> Any:
    product = builder.fmul(vector, _in_each_lane(builder, weight), flags=("contract",))
    return builder.fadd(sums, product, flags=("contract",))


@intrinsic
def add_where(_: Any, sums: Any, vector: Any, labels: Any, label: Any, weight: Any) -> Any:
    """``sums + weight * where(labels == label, vector, 0)``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_match = builder.fcmp_ordered("==", values[2], _in_each_lane(builder, values[3]))
        return _added(builder, values[0], builder.select(is_match, values[1], ZEROS), values[4])

    return lanes(lanes, lanes, lanes, types.float32, types.float32), emit


@intrinsic
def scatter(_: Any, out: Any, at: Any, step: Any, labels: Any, first: Any, vectors: Any) -> Any:
    """Add each lane of four vectors to the four floats at ``at + step * labels[first + lane]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def mixed(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))

        def in_fours(a: Any, b: Any, *order: int) -> Any:
            return mixed(a, b, [start + k for start in range(0, LANES, 4) for k in order])

        a, b, c, d = cgutils.unpack_tuple(builder, values[5])
        names = address(context, builder, labels, values[3], values[4])
        names = builder.bitcast(names, ir.IntType(8).as_pointer())
        for lane in range(4):  # a 4 × 4 transpose, in each four lanes
            pair, half = lane & 2, 2 * (lane & 1)
            zipped = pair, LANES + pair, pair + 1, LANES + pair + 1
            halves = in_fours(a, b, *zipped), in_fours(c, d, *zipped)
            turned = in_fours(*halves, half, half + 1, LANES + half, LANES + half + 1)
            for start in range(0, LANES, 4):
                label = builder.load(builder.gep(names, [values[1].type(start + lane)]))
                offset = builder.mul(builder.zext(label, values[1].type), values[2])
                place = address(context, builder, out, values[0], builder.add(values[1], offset), 4)
                four = mixed(turned, turned, list(range(start, start + 4)))
                builder.store(builder.fadd(builder.load(place, align=4), four), place, align=4)

    return types.void(out, types.intp, types.intp, labels, types.intp, vectors), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), FLOATS])
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.FloatType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float32(lanes), emit
