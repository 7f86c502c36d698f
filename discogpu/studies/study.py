"""One chunk of a simulation study. It depends on the seed and its own number, and nothing else."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.backend.settings import Settings
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.alignment import aligned_stack, for_allocation
from discogpu.engine.procedures.batch import Wanted
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.progress import SILENT
from discogpu.engine.resampling.permutations import Arrangements, derived_seed
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import run
from discogpu.hints import Align
from discogpu.inputs.intake import Intake
from discogpu.inputs.stacks import (
    look_at_stack,
    note_stack_gaps,
    on_its_device,
    refuse_undefined,
    undefined_rows,
)
from discogpu.oneway.adjustment import tally_of
from discogpu.oneway.manova import (
    STATISTICS,
    eigenvalues_of_stack,
    f_approximation,
    from_eigenvalues,
    mean_contrasts,
)
from discogpu.oneway.omnibus import joint_pvalues
from discogpu.studies.checkpoint import Chunk
from discogpu.studies.diagnostics import Tested, coarse_value
from discogpu.studies.drawing import A_FEW, RESULT, Drawing, Drawn, as_numpy
from discogpu.studies.own_tests import Call, Tests

BY_PERMUTATION = ("disco", "omnibus")


@dataclass(frozen=True)
class Study:
    """All that decides a study's p-values. Calling it with a chunk's number runs that chunk."""

    drawing: Drawing
    groups: NDArray[Any]
    """Each row's label, and `codes` its code: (N,)."""
    codes: Integers
    restrictions: Restrictions
    align: Align | None
    """None is False, for a study that began before there was such an argument."""
    tests: Tests
    simulations: int
    chunk_size: int
    index: float
    metric: str
    permutations: int
    undefined: str
    seed: int
    settings: Settings
    fingerprints: bool
    """Whether a checkpoint needs a fingerprint of each chunk's draws."""
    whitens: bool = True
    """Whether `omnibus` may use that aspect, which it had not when an older checkpoint began."""

    @property
    def chunks(self) -> int:
        return -(-self.simulations // self.chunk_size)

    @property
    def own_tests(self) -> Tests:
        return {name: test for name, test in self.tests.items() if callable(test)}

    def __call__(self, number: int) -> Tested:
        return self.test((number, self.draw(number)))

    def arrangements(self, number: int) -> Arrangements:
        seed = derived_seed(self.seed, f"chunk {number}")
        return self.restrictions.for_groups(self.codes, self.permutations, seed)

    def draw(self, number: int) -> Drawn:
        size = len(self._sets(number))
        drawn = self.drawing(derived_seed(self.seed, f"draws {number}"), size, self.settings)
        stack = drawn.stack
        if (len(stack.sets), stack.n) != (size, len(self.codes)):
            raise ValueError(
                f"generate(rng, size) must return the shape (size, N, p), here ({size}, "
                f"{len(self.codes)}, p) to match groups, and returned {tuple(stack.array.shape)}."
            )
        return replace(drawn, stack=replace(stack, metric=self.metric))

    def library_with_other_data(self) -> str | None:
        """That of `drawing`, on draws that no chunk gets."""
        seed = derived_seed(self.seed, "check")
        return self.drawing.library_with_other_data(seed, len(self._sets(0)), self.settings)

    def test(self, numbered: tuple[int, Drawn]) -> Tested:
        start, (number, drawn) = time.perf_counter(), numbered
        stack, settings = on_its_device(drawn.stack, self.settings)
        self._refuse_gaps(stack, settings)
        fingerprints = fingerprint(stack) if self.fingerprints else []
        defined = self._where_defined(number, stack, settings)
        pvalues = {name: np.empty(0) for name in self.tests}
        call = self._call(number, defined, settings)
        if len(defined.sets):
            built_in = self._built_in(number, defined.to_be_tested, settings)
            for name, test in self.tests.items():
                pvalues[name] = (
                    built_in[test] if isinstance(test, str) else call.pvalues(name, test)
                )
        checks_digits = number == 0 and self.drawing.draws == "device"
        return Tested(
            Chunk(pvalues, fingerprints),
            drawn.seconds,
            time.perf_counter() - start,
            drawn.detour,
            coarse_value(as_numpy(stack.some(slice(A_FEW)))) if checks_digits else None,
            _waves(_row_sums(stack)[1]) if drawn.ignores_rng else None,
            tuple(call.on_the_host),
        )

    def _sets(self, number: int) -> range:
        """The numbers of a chunk's data sets."""
        return range(self.simulations)[number * self.chunk_size : (number + 1) * self.chunk_size]

    def _name(self, number: int) -> str:
        sets = self._sets(number)
        return f"chunk {number} (data sets {sets[0]} to {sets[-1]}, counting from 0)"

    def _refuse_gaps(self, stack: Stack, settings: Settings) -> None:
        try:
            note_stack_gaps(stack, RESULT, Intake(stack.n, None), settings)
        except ValueError as error:
            if self.drawing.draws == "host" or not str(stack.array.dtype).endswith("float32"):
                raise
            raise ValueError(
                f"{error} Device draws are float32, which overflows beyond 3.4e38. If that is the "
                "cause, widen a draw with rng.xp.astype(draw, rng.xp.float64), or use "
                'draws="host".'
            ) from None

    def _where_defined(self, number: int, stack: Stack, settings: Settings) -> Stack:
        """The data sets in which the metric is defined for all rows."""
        rows = undefined_rows(stack, settings)
        is_faulty = {
            fault: first < stack.n for fault, first in rows.items() if first.min() < stack.n
        }
        if not is_faulty:
            return stack
        only_has_empty_rows = list(is_faulty) == ["zeros"]
        if only_has_empty_rows and self.undefined == "drop":
            return stack.some(np.flatnonzero(~is_faulty["zeros"]))
        try:
            refuse_undefined(stack, "the result of generate", Intake(stack.n, None), settings)
        except ValueError as error:
            message = f"{error} That was in {self._name(number)}."
            if only_has_empty_rows:
                message += ' With undefined="drop", such data sets are counted and left out.'
            raise ValueError(message) from None
        return stack

    def _call(self, number: int, stack: Stack, settings: Settings) -> Call:
        # Many libraries take no seed of more than 31 bits.
        keywords = {"seed": derived_seed(self.seed, f"own tests {number}") % 2**31}
        keywords |= {name: c for name, c in vars(self.restrictions).items() if c is not None}
        return Call(stack, self.groups, keywords, settings, self._name(number))

    def _built_in(self, number: int, stack: Stack, settings: Settings) -> dict[str, Floats]:
        wanted, pvalues, q = list(self.tests.values()), {}, int(self.codes.max())
        if classical := [name for name in STATISTICS if name in wanted]:
            contrasts = mean_contrasts(self.codes, stack.p)
            eigenvalues = run(
                lambda s: eigenvalues_of_stack(s, stack, contrasts), stack.array, settings
            )
            for name in classical:
                value = from_eigenvalues(name, eigenvalues)
                pvalues[name] = f_approximation(name, value, stack.p, q, stack.n - q - 1)[2]
        arrangements, blocks = self.arrangements(number), self.restrictions.blocks_for(self.codes)
        if blocks is not None and any(name in wanted for name in BY_PERMUTATION):
            align = for_allocation(self.align or False, self.codes, blocks)
            stack = look_at_stack(
                partial(aligned_stack, blocks=blocks, align=align), stack, settings
            )
        if "disco" in wanted:
            test = OneWayTest(self.codes, self.index, arrangements)
            tally = tally_of(test, stack, settings, SILENT, Wanted(table=False))
            pvalues["disco"] = tally.pvalues(arrangements)
        if "omnibus" in wanted:
            test = OneWayTest(self.codes, 1.0, arrangements)
            pvalues["omnibus"] = run(
                partial(joint_pvalues, stack=stack, test=test, whitens=self.whitens),
                stack.array,
                settings,
            )
        return pvalues


def _row_sums(stack: Stack) -> Floats:
    """Each row's sum, and one with weights for the columns, as rows may add up to 1: (2, B, N)."""
    home, weights = home_of(stack.array), np.stack([np.ones(stack.p), np.cos(np.arange(stack.p))])
    with home.active():
        sums = home.to_host(stack.points(home) @ home.upload(weights.T))
    return np.moveaxis(sums.astype(np.float64), 2, 0)


def _waves(rows: Floats) -> Floats:
    """A sum along the last axis that any change to a row is likely to move."""
    return np.sum(rows * np.sin(np.arange(1, rows.shape[-1] + 1)), axis=-1)


def fingerprint(stack: Stack) -> list[float]:
    """The dimension, and for each kind of `_row_sums` their size and their `_waves`."""
    sums = [(np.abs(rows).sum(), _waves(rows)) for rows in _row_sums(stack).sum(axis=1)]
    return [stack.p, *np.ravel(sums).tolist()]
