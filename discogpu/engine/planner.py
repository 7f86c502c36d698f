"""The cost model: which algorithm is fastest within the memory budget."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

from discogpu.backend.base import Integers
from discogpu.engine.algorithms.base import Algorithm, Shape, StackAlgorithm
from discogpu.engine.algorithms.compiled import Compiled
from discogpu.engine.algorithms.gathers import Gathers
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.ranks import Ranks
from discogpu.engine.algorithms.small import Small
from discogpu.engine.algorithms.stacked import Stacked
from discogpu.engine.algorithms.stacked_ranks import StackedRanks
from discogpu.engine.algorithms.stacked_screen import Screened, SinglePrecision
from discogpu.engine.algorithms.sums import Sums
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.pairs import COMPILED_COLUMNS
from discogpu.engine.memory import float64s, row_vectors
from discogpu.engine.progress import Meter
from discogpu.engine.resampling.tensors import OneHot
from discogpu.engine.session import Session

ALGORITHMS: tuple[type[Algorithm[Any]], ...] = (Products, Compiled, Gathers, Ranks, Sums, Small)

STACK_ALGORITHMS: tuple[type[StackAlgorithm], ...] = (Stacked, StackedRanks)
CALL_COST = 1.5e6
"""Nanoseconds that Python takes to run one test by itself."""
STACK_WORTH_SCREENING = 2e8
"""Flops, below which the screen's extra steps cost more than float32 saves."""


Costs = dict[type[Algorithm[Any]], tuple[float, float]]


def algorithm_costs(session: Session, shape: Shape, compiled: bool) -> Costs:
    """The nanoseconds for the observed table and for all replicates, by each algorithm that
    applies.
    """
    shape, rates = replace(shape, screens=session.may_screen), session.rates_if(compiled)
    each = {r: r.cost(shape, rates) for r in ALGORITHMS if compiled or not r.compiled}
    return {algorithm: (c[0], c[1] * shape.replicates) for algorithm, c in each.items() if c}


def plan(
    session: Session, response: Response, shape: Shape, among: tuple[type, ...] = (Algorithm,)
) -> tuple[Algorithm[Any], Meter, Meter]:
    """The cheapest algorithm for one data set, and meters for its table and for its replicates."""
    shape = replace(shape, metric=response.metric)
    sorting = session.tuning.sorting_bytes * shape.n
    fixed = row_vectors(shape.n) + float64s(3, shape.p)

    @cache
    def costs(compiled: bool) -> Costs:
        applicable = algorithm_costs(session, shape, compiled)
        return {
            algorithm: cost
            for algorithm, cost in applicable.items()
            if issubclass(algorithm, among)
        }

    def need(algorithm: type[Algorithm[Any]]) -> int:
        return fixed + sorting + algorithm.least_memory(shape)

    def fitting(compiled: bool) -> dict[type[Algorithm[Any]], float]:
        return {r: sum(cost) for r, cost in costs(compiled).items() if need(r) <= session.free}

    session.require(min(map(need, costs(False) or costs(True))))
    algorithm, _ = session.cheapest(fitting, lambda algorithm: algorithm.kind(shape))
    observing, replicating = costs(session.compiled)[algorithm]
    session.claim(fixed)
    session.use_cores((observing + replicating) * 1e-9, need(algorithm))
    session.claim(sorting * session.workers)
    share = observing / (observing + replicating)
    return (
        algorithm(session, response, shape),
        session.meter.part(share),
        session.meter.part(1 - share),
    )


def plan_stack(
    session: Session,
    stack: Stack,
    codes: Integers,
    shape: Shape,
    bytes_a_draw: int,
    wants_table: bool,
    wants_replicates: bool,
) -> StackAlgorithm | None:
    """The algorithm for all data sets of a stack together, or None if one by one is quicker."""
    count = len(stack.sets)
    flops = count * shape.n**2 * shape.replicates
    screens = not wants_replicates and flops > 0 and session.screens(flops >= STACK_WORTH_SCREENING)
    shape = replace(shape, metric=stack.metric, screens=screens)
    extra = float64s(12, shape.replicates) + shape.replicates * bytes_a_draw
    fitting = [a for a in STACK_ALGORITHMS if 4 * (a.least_memory(shape) + extra) < session.free]

    def costs(compiled: bool) -> dict[type[StackAlgorithm] | None, float]:
        alone = CALL_COST + min(map(sum, algorithm_costs(session, shape, compiled).values()))
        totals: dict[type[StackAlgorithm] | None, float] = {None: count * alone}
        for algorithm in fitting:
            if cost := algorithm.cost(session, shape, compiled):
                totals[algorithm] = cost[0] + count * cost[1]
        return totals

    algorithm, cost = session.cheapest(costs, lambda a: "one by one" if a is None else a.__name__)
    if algorithm is None:
        return None
    least = algorithm.least_memory(shape) + extra
    session.use_cores(cost * 1e-9, 2 * least)
    session.claim(least * session.workers)
    if algorithm is Stacked and screens:
        wide = stack.p > 3 * COMPILED_COLUMNS and stack.metric == "euclidean"
        algorithm = SinglePrecision if wide and not wants_table else Screened
    return algorithm(session, OneHot(session, codes), shape)
