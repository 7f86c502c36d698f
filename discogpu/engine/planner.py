"""The cost model: which algorithm is fastest within the memory budget."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import Any

from discogpu.engine.algorithms.base import Algorithm, Shape, StackAlgorithm
from discogpu.engine.algorithms.compiled import Compiled
from discogpu.engine.algorithms.gathers import Gathers
from discogpu.engine.algorithms.products import Products
from discogpu.engine.algorithms.ranks import Ranks, StackedRanks
from discogpu.engine.algorithms.small import Small
from discogpu.engine.algorithms.stacked import Stacked
from discogpu.engine.algorithms.stacked_screen import Screened, SinglePrecision
from discogpu.engine.algorithms.sums import Sums
from discogpu.engine.algorithms.tiled import TileAlgorithm
from discogpu.engine.data.response import Response
from discogpu.engine.distances.close_pairs import DIRECT_COLUMNS
from discogpu.engine.distances.pairs import COMPILED_COLUMNS
from discogpu.engine.progress import Meter
from discogpu.engine.session import Session
from discogpu.engine.sharing import Shares, arithmetic_of
from discogpu.engine.sizes import float64s, row_vectors

ALGORITHMS: tuple[type[Algorithm[Any]], ...] = (Products, Compiled, Gathers, Ranks, Sums, Small)

STACK_ALGORITHMS: tuple[type[Algorithm[Any]], ...] = (Stacked, StackedRanks)
CALL_COST = 1.5e6
"""Nanoseconds that Python takes to run one test by itself."""
STACK_WORTH_SCREENING = 2e8
"""Flops, below which the screen's extra steps cost more than float32 saves."""
FLOAT32_ROWS, FLOAT32_FLOPS = 1000, 2e9
"""With fewer, rounding the points and checking the errors cost about what float32 saves."""
FLOAT32_SAVING = 0.2
"""A smaller share of the time does not make up for the runs that must start again in float64."""


def plan(
    session: Session,
    response: Response,
    shape: Shape,
    among: tuple[type, ...] = (Algorithm,),
    sums: int = 0,
) -> tuple[Any, Meter, Meter]:
    """The cheapest algorithm for one data set, and meters for its table and for its replicates.

    With ``shape.float32``, the caller allows for distances in float32, which are used if they pay.
    `sums` is the bytes that each thread holds of the caller's own sums over the tiles.
    """
    shape, workers = replace(shape, metric=response.metric), session.settings.tile_workers
    if workers is not None:
        shape = replace(shape, share=slice(0, shape.n))
        among = (TileAlgorithm,) if among == (Algorithm,) else among
    if shape.float32 and not _pays_in_float32(session, response, shape):
        shape = replace(shape, float32=False)
    algorithm, share = _built(among, sums, session, response, shape)
    if workers is not None:  # who need not all have the kernels
        build = partial(_built, (Gathers if isinstance(algorithm, Gathers) else Products,), sums)
        algorithm.workers = Shares(workers, build, response, shape, arithmetic_of(algorithm))
    if shape.float32 and isinstance(algorithm, TileAlgorithm):
        algorithm.expect_rounding(shape.replicates)
    return algorithm, session.meter.part(share), session.meter.part(1 - share)


def _built(
    among: tuple[type, ...], sums: int, session: Session, response: Response, shape: Shape
) -> tuple[Any, float]:
    """The cheapest algorithm with its memory claimed, and the table's share of its time."""
    sorting = session.tuning.sorting_bytes * shape.n
    fixed = row_vectors(shape.n) + float64s(3, shape.p)
    needs = {a: fixed + sorting + a.least_memory(shape) for a in ALGORITHMS if issubclass(a, among)}
    algorithm, observing, replicating = _cheapest(session, shape, needs)
    session.claim(fixed)
    session.use_cores(observing + replicating, needs[algorithm] + sums)
    session.claim(sorting * session.workers + sums * (session.workers - 1))
    return algorithm(session, response, shape), observing / (observing + replicating)


def _pays_in_float32(session: Session, response: Response, shape: Shape) -> bool:
    """Whether inner products in float32 are allowed, and would save a large share of the time."""
    is_large = shape.n >= FLOAT32_ROWS and shape.n**2 * shape.p >= FLOAT32_FLOPS
    is_plain = shape.metric in ("euclidean", "cosine") and not (response.less or response.centres)
    if not (is_large and is_plain and shape.p > DIRECT_COLUMNS):
        return False
    if session.settings.precision != "auto" or not session.screens(True):
        return False
    rates, in_float64 = (
        session.rates_if(bool(session.settings.kernels)),
        replace(shape, float32=False),
    )
    usable = [a for a in ALGORITHMS if not a.compiled or session.tuning.compiled is not None]
    before, after = (
        min(sum(_in_all(a, way, *cost)) for a in usable if (cost := a.cost(way, rates)))
        for way in (in_float64, shape)
    )
    return after <= (1 - FLOAT32_SAVING) * before


def plan_stack(
    session: Session, shape: Shape, bytes_a_draw: int, wants_table: bool, wants_replicates: bool
) -> type[StackAlgorithm] | None:
    """The algorithm for all data sets of a stack together, or None if one by one is quicker."""
    flops, for_pairs = shape.sets * shape.n**2 * shape.replicates, Stacked
    if not wants_replicates and flops and session.screens(flops >= STACK_WORTH_SCREENING):
        wide = shape.p > 3 * COMPILED_COLUMNS and shape.metric == "euclidean"
        for_pairs = SinglePrecision if wide and not wants_table else Screened
    replicates = float64s(12, shape.replicates) + shape.replicates * bytes_a_draw
    together = [for_pairs if a is Stacked else a for a in STACK_ALGORITHMS]
    # A stack needs room for a few data sets to pay. One by one, each claims for itself.
    needs = {a: 4 * (a.least_memory(shape) + replicates) for a in together}
    algorithm, *seconds = _cheapest(session, shape, dict.fromkeys(ALGORITHMS, 0) | needs)
    if not issubclass(algorithm, StackAlgorithm):
        return None
    session.use_cores(sum(seconds), needs[algorithm] // 2)
    session.claim(needs[algorithm] // 4 * session.workers)
    return algorithm


def _cheapest(
    session: Session, shape: Shape, needs: dict[type[Algorithm[Any]], int]
) -> tuple[type[Algorithm[Any]], float, float]:
    """The quickest algorithm whose `needs` fit, and its seconds for the table and replicates."""
    shape = replace(shape, screens=session.may_screen)

    @cache
    def costs(compiled: bool) -> dict[type[Algorithm[Any]], tuple[float, float]]:
        usable, rates = (a for a in needs if compiled or not a.compiled), session.rates_if(compiled)
        return {a: _in_all(a, shape, *cost) for a in usable if (cost := a.cost(shape, rates))}

    def fitting(compiled: bool) -> dict[type[Algorithm[Any]], float]:
        return {a: sum(cost) for a, cost in costs(compiled).items() if needs[a] <= session.free}

    session.require(min(needs[a] for a in costs(session.compiled)))
    algorithm = session.cheapest(fitting, lambda a: a.kind(shape))
    return algorithm, *costs(session.compiled)[algorithm]


def _in_all(
    algorithm: type[Algorithm[Any]], shape: Shape, table: float, replicate: float
) -> tuple[float, float]:
    """The seconds for the tables and replicates of all data sets, from an algorithm's `cost`."""
    if shape.sets and not issubclass(algorithm, StackAlgorithm):
        table, replicate = shape.sets * (table + CALL_COST), shape.sets * replicate
    return table * 1e-9, replicate * shape.replicates * 1e-9
