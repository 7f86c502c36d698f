"""One chunk of a simulation study. It depends on the seed and its own number, and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discogpu.analyses.disco_batch import tally_of
from discogpu.analyses.manova import STATISTICS, f_approximation, from_roots, mean_contrasts
from discogpu.backend.base import Integers
from discogpu.backend.choose import home_of
from discogpu.backend.settings import Settings
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.linear.roots import roots_of_stack
from discogpu.engine.resampling.arrangements import arrange
from discogpu.engine.resampling.permutations import derived_seed
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import run
from discogpu.inputs.intake import Intake
from discogpu.inputs.stacks import note_stack_gaps, read_stack, refuse_undefined
from discogpu.methods.checkpoint import Chunk

Generator = Callable[[np.random.Generator, int], Any]


@dataclass(frozen=True)
class Study:
    generate: Generator
    codes: Integers
    tests: tuple[str, ...]
    simulations: int
    chunk_size: int
    index: float
    permutations: int
    seed: int
    settings: Settings
    fingerprints: bool
    """Whether a checkpoint needs them."""
    metric: str

    @property
    def chunks(self) -> int:
        return -(-self.simulations // self.chunk_size)

    def __call__(self, number: int) -> Chunk:
        return self.test((number, self.draw(number)))

    def draw(self, number: int) -> Stack:
        size = min(self.chunk_size, self.simulations - number * self.chunk_size)
        rng = np.random.default_rng(derived_seed(self.seed, f"draws {number}"))
        stack = read_stack(self.generate(rng, size), "The result of generate")
        if (len(stack.sets), stack.n) != (size, len(self.codes)):
            raise ValueError(
                f"generate(rng, size) must return the shape (size, N, p), here ({size}, "
                f"{len(self.codes)}, p) to match groups, and returned {tuple(stack.array.shape)}."
            )
        stack, intake = replace(stack, metric=self.metric), Intake(stack.n, None)
        note_stack_gaps(stack, "The result of generate", intake, self.settings)
        refuse_undefined(stack, "the result of generate", intake, self.settings)
        return stack

    def test(self, drawn: tuple[int, Stack]) -> Chunk:
        number, stack = drawn
        pvalues, q = {}, int(self.codes.max())
        if classical := [name for name in self.tests if name in STATISTICS]:
            contrasts = mean_contrasts(self.codes, stack.p)
            roots = run(
                lambda session: roots_of_stack(session, stack, contrasts),
                stack.array,
                self.settings,
                Meter(),
            )
            for name in classical:
                value = from_roots(name, roots)
                pvalues[name] = f_approximation(name, value, stack.p, q, stack.n - q - 1)[2]
        if "disco" in self.tests:
            seed = derived_seed(self.seed, f"chunk {number}")
            arrangements = arrange(self.codes, None, self.permutations, seed)
            test = OneWayTest(self.codes, self.index, arrangements)
            tally = tally_of(test, stack, self.settings, Meter())
            pvalues["disco"] = tally.pvalues()
        return Chunk(pvalues, fingerprint(stack) if self.fingerprints else [])


def fingerprint(stack: Stack) -> list[float]:
    """The dimension, and two sums that any change to the draws is likely to move."""
    home = home_of(stack.array)
    xp = home.xp
    with home.active():
        rows = xp.sum(home.floats(stack.array), axis=(0, 2))
        rows = home.to_host(rows).astype(np.float64)
    return [stack.p, float(np.abs(rows).sum()), float(rows @ np.sin(np.arange(1, stack.n + 1)))]
