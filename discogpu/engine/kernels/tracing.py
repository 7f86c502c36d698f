"""Elementwise array code as the CPU's vector code: what ``cupy.fuse`` does for a GPU.

Run on `Vector` values, with this module as its ``xp``, a function writes its own LLVM code. No
operation is reordered or contracted, so the bits are NumPy's.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from discogpu.engine.kernels.layout import DRAWN_TOGETHER as WIDTH

float32, int32 = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


def _operator(on_floats: str, on_integers: str = "", swapped: bool = False) -> Callable[..., Any]:
    def apply(self: Vector, other: Vector | float) -> Vector:
        a, b = (self.like(other), self.code) if swapped else (self.code, self.like(other))
        name = on_floats if self.code.type == float32 else on_integers
        return Vector(self.builder, getattr(self.builder, name)(a, b))

    return apply


def _comparison(sign: str) -> Callable[..., Any]:
    def compare(self: Vector, other: Vector | float) -> Vector:
        how = self.builder.fcmp_ordered if self.code.type == float32 else self.builder.icmp_signed
        return Vector(self.builder, how(sign, self.code, self.like(other)))

    return compare


class Vector:
    """`WIDTH` values of float32, int32 or bool, as the code that computes them."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder, self.code = builder, code

    @classmethod
    def repeating(cls, builder: Any, scalar: Any) -> Vector:
        empty = ir.VectorType(scalar.type, WIDTH)(None)
        first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, empty, int32(None)))

    def like(self, other: Vector | float) -> Any:
        if isinstance(other, Vector):
            return other.code
        if self.code.type == float32:
            (other,) = struct.unpack("f", struct.pack("f", other))
        return self.code.type([other] * WIDTH)

    def viewed(self, kind: Any) -> Vector:
        return Vector(self.builder, self.builder.bitcast(self.code, kind))

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.code))

    __add__ = _operator("fadd", "add")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __mul__ = _operator("fmul", "mul")
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    __lt__, __le__, __gt__ = _comparison("<"), _comparison("<="), _comparison(">")


def _intrinsic(name: str) -> Callable[[Vector], Vector]:
    def call(x: Vector) -> Vector:
        kind, full_name = ir.FunctionType(float32, [float32]), f"llvm.{name}.v{WIDTH}f32"
        function = cgutils.get_or_insert_function(x.builder.module, kind, full_name)
        return Vector(x.builder, x.builder.call(function, [x.code]))

    return call


abs, floor, sqrt = _intrinsic("fabs"), _intrinsic("floor"), _intrinsic("sqrt")


def astype(x: Vector, kind: Any) -> Vector:
    """Integers or bools as floats."""
    convert = x.builder.sitofp if x.code.type == int32 else x.builder.uitofp
    return Vector(x.builder, convert(x.code, kind))


def where(condition: Vector, a: Vector, b: Vector) -> Vector:
    return Vector(a.builder, a.builder.select(condition.code, a.code, b.code))


def frexp(x: Vector) -> tuple[Vector, Vector]:
    """The mantissa and the exponent of positive, normal numbers."""
    bits = x.viewed(int32)
    return ((bits & 0x007FFFFF) | 0x3F000000).viewed(float32), (bits >> 23) - 126
