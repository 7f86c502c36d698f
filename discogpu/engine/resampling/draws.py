"""Arrays of standard variates from the counter-based stream, on a backend's device.

A variate depends on the key, on its place in the array and on the array's size. So no device,
budget or number of threads changes it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from discogpu.backend import threads
from discogpu.backend.base import Array, Backend
from discogpu.engine.accelerated import accelerated
from discogpu.engine.kernels.layout import DRAWS_A_THREAD
from discogpu.engine.resampling.permutations import derived_seed
from discogpu.engine.sizes import steps
from discogpu.engine.variates import PAIRS_AN_ATTEMPT, SAMPLERS, Sampler, schedule

MOST_DRAWS = 2**31 - 64
"""The most variates in one call, since a position is one signed word."""
ROW = 64
"""The positions are rounded up to a multiple of this, which is part of the frozen stream."""

Key = tuple[int, int, int]


def key_of(seed: int, call: int) -> Key:
    return schedule(*divmod(derived_seed(seed, f"call {call}") % 2**64, 2**32))


def variates(backend: Backend, name: str, key: Key, count: int, *parameters: Array) -> Array:
    """A flat array from one of `SAMPLERS`. A parameter is a number, or `count` float32 values."""
    sampler, xp = SAMPLERS[name], backend.xp
    positions = max(1, -(-count // (ROW * sampler.width))) * ROW

    def padded(parameter: Array) -> Array:
        if isinstance(parameter, float):
            return parameter
        return xp.concat([parameter, xp.broadcast_to(parameter[:1], (positions - count,))])

    return sample(backend, name, key, positions, list(map(padded, parameters)))[:count]


@accelerated
def sample(backend: Backend, name: str, key: Key, size: int, parameters: list[Array]) -> Array:
    """The sampler's variates at `size` positions, flat, with all first variates first."""
    sampler, xp = SAMPLERS[name], backend.xp

    def of_block(few: slice) -> tuple[Array, ...]:
        positions = backend.arange(few.start, few.stop, xp.int32)
        given = [p if isinstance(p, float) else p[few] for p in parameters]
        with backend.active():
            attempt = backend.fused(sampler.attempt)(positions, 0, *key, *given)
            if not sampler.rejects:
                return attempt
            return (_retried(backend, sampler, attempt[0], positions, key, given),)

    parts: list[tuple[Array, ...]] = []
    workers = threads.cores() if backend.tuning.threaded and size > DRAWS_A_THREAD else 1
    threads.each(of_block, steps(size, backend.tuning.block), parts.append, workers)
    rows = [part[k] for k in range(sampler.width) for part in parts]
    return rows[0] if len(rows) == 1 else xp.concat(rows)


def _retried(
    backend: Backend,
    sampler: Sampler,
    values: Array,
    positions: Array,
    key: Key,
    parameters: list[Array],
) -> Array:
    """The values with each NaN replaced by the first later attempt that is accepted."""
    xp, number = backend.xp, 0
    if not backend.picks_by_mask:
        while bool(xp.any(xp.isnan(values))):
            number += PAIRS_AN_ATTEMPT
            values = backend.fused(refilling(sampler))(values, positions, number, *key, *parameters)
        return values
    (rejected,) = xp.nonzero(xp.isnan(values))
    while rejected.shape[0]:
        number += PAIRS_AN_ATTEMPT
        few = [p if isinstance(p, float) else p[rejected] for p in parameters]
        (again,) = sampler.attempt(xp, positions[rejected], number, *key, *few)
        values[rejected] = again
        rejected = rejected[xp.isnan(again)]
    return values


@cache
def refilling(sampler: Sampler) -> Callable[..., Array]:
    """The fused step that tries again wherever the sampler has rejected a variate."""

    def refill(xp: Any, values: Array, *arguments: Array) -> Array:
        return xp.where(xp.isnan(values), sampler.attempt(xp, *arguments)[0], values)

    refill.__name__ = f"re{sampler.attempt.__name__}"
    return refill
