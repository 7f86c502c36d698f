"""The compiled version of `resampling.draws`: each sampler, traced into one loop of vector code."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from discogpu.backend import threads
from discogpu.backend.base import Array
from discogpu.engine.kernels import tracing
from discogpu.engine.kernels.compiling import ordered_kernel
from discogpu.engine.kernels.lanes import address
from discogpu.engine.kernels.layout import DRAWN_TOGETHER as WIDTH
from discogpu.engine.kernels.layout import DRAWS_A_THREAD
from discogpu.engine.kernels.tracing import Vector
from discogpu.engine.sizes import steps
from discogpu.engine.variates import PAIRS_AN_ATTEMPT, SAMPLERS, Sampler

I32 = ir.IntType(32)


def sample(name: str, key: tuple[int, int, int], size: int, parameters: list[Array]) -> Array:
    """Equals `resampling.draws.sample`: the sampler's variates at `size` positions."""
    out, words = np.empty(SAMPLERS[name].width * size, np.float32), np.array(key, np.int32)
    a, b, c = (
        np.full(WIDTH, p, np.float32) if isinstance(p, float) else p
        for p in [*parameters, 0.0, 0.0, 0.0][:3]
    )

    def fill(few: slice) -> None:
        _fill(list(SAMPLERS).index(name), words, a, b, c, few.start, few.stop, out)

    workers = threads.cores() if size > DRAWS_A_THREAD else 1
    threads.each(fill, steps(size, DRAWS_A_THREAD), lambda _: None, workers)
    return out.view(np.int32) if name == "bits" else out


@ordered_kernel
def _fill(
    which: int, key: Array, a: Array, b: Array, c: Array, start: int, stop: int, out: Array
) -> None:
    """Fill these positions of the flat `out`, which has a row for each variate at a position.

    `which` counts in `SAMPLERS`. Each of the parameters `a`, `b` and `c` has an entry for each
    position, or `WIDTH` equal ones.
    """
    _sample(which, (key[0], key[1], key[2]), a, b, c, start, stop, out)


@intrinsic
def _sample(
    _: Any, which: Any, key: Any, a: Any, b: Any, c: Any, start: Any, stop: Any, out: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = [Vector.repeating(builder, w) for w in cgutils.unpack_tuple(builder, values[1])]
        index = values[5].type

        def size(k: int) -> Any:
            return context.make_array(signature.args[k])(context, builder, values[k]).nitems

        def place(k: int, at: Any) -> Any:
            return address(context, builder, signature.args[k], values[k], at, WIDTH)

        def parameter(k: int, at: Any) -> Vector:
            at = builder.select(builder.icmp_signed(">", size(k), index(WIDTH)), at, index(0))
            return Vector(builder, builder.load(place(k, at), align=4))

        for number, sampler in enumerate(SAMPLERS.values()):
            with (
                builder.if_then(builder.icmp_signed("==", values[0], index(number))),
                cgutils.for_range_slice(builder, *values[5:7], index(WIDTH)) as (at, _),
            ):
                positions = Vector.repeating(builder, builder.trunc(at, I32))
                positions += Vector(builder, tracing.int32(list(range(WIDTH))))
                given = *words, *(parameter(2 + k, at) for k in range(sampler.parameters))
                if sampler.rejects:
                    drawn: Any = [_until_accepted(builder, sampler, positions, given)]
                else:
                    drawn = sampler.attempt(tracing, positions, 0, *given)
                row = builder.sdiv(size(7), index(sampler.width))
                for k, variate in enumerate(drawn):
                    target = place(7, builder.add(at, builder.mul(row, index(k))))
                    builder.store(variate.viewed(tracing.float32).code, target, align=4)

    return types.void(types.intp, key, a, b, c, types.intp, types.intp, out), emit


def _until_accepted(builder: Any, sampler: Sampler, positions: Vector, given: Any) -> Vector:
    """Attempt again while any lane holds NaN."""
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    number, kept = builder.phi(I32), builder.phi(tracing.float32)
    (fresh,) = sampler.attempt(tracing, positions, Vector.repeating(builder, number), *given)
    value = builder.select(builder.fcmp_unordered("uno", kept, kept), fresh.code, kept)
    number.add_incoming(I32(0), before)
    number.add_incoming(builder.add(number, I32(PAIRS_AN_ATTEMPT)), loop)
    kept.add_incoming(fresh.like(float("nan")), before)
    kept.add_incoming(value, loop)
    rejected = builder.bitcast(builder.fcmp_unordered("uno", value, value), ir.IntType(WIDTH))
    builder.cbranch(builder.icmp_unsigned("!=", rejected, rejected.type(0)), loop, after)
    builder.position_at_end(after)
    return Vector(builder, value)
