"""The cost model: which route is fastest within the memory budget."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

from discogpu.engine.distances.response import Response
from discogpu.engine.routes.compiled import Compiled
from discogpu.engine.routes.gathers import Gathers
from discogpu.engine.routes.products import Products
from discogpu.engine.routes.ranks import Ranks
from discogpu.engine.routes.route import Route, Shape
from discogpu.engine.routes.small import Small
from discogpu.engine.routes.sums import Sums
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session

ROUTES: tuple[type[Route[Any]], ...] = (Products, Compiled, Gathers, Ranks, Sums, Small)

BYTES_A_ROW = 96
"""For the labels, row sums and other vectors of length N that every route holds."""


Costs = dict[type[Route[Any]], tuple[float, float]]


def route_costs(session: Session, shape: Shape, compiled: bool) -> Costs:
    """For each route that applies, nanoseconds for the observed table and for all replicates."""
    shape, rates = replace(shape, screens=session.may_screen), session.rates_if(compiled)
    found = {r: r.cost(shape, rates) for r in ROUTES if compiled or not r.compiled}
    return {route: (c[0], c[1] * shape.replicates) for route, c in found.items() if c}


def plan(
    session: Session, response: Response, shape: Shape, among: tuple[type, ...] = (Route,)
) -> tuple[Route[Any], Meter, Meter]:
    """The route, and the meters for its observed table and for its replicates."""
    shape = replace(shape, metric=response.metric)
    sorting = session.tuning.sorting_bytes * shape.n
    fixed = BYTES_A_ROW * shape.n + 24 * shape.p

    @cache
    def costs(compiled: bool) -> Costs:
        found = route_costs(session, shape, compiled)
        return {route: cost for route, cost in found.items() if issubclass(route, among)}

    def need(route: type[Route[Any]]) -> int:
        return fixed + sorting + route.least_memory(shape)

    def fitting(compiled: bool) -> dict[type[Route[Any]], float]:
        return {r: sum(cost) for r, cost in costs(compiled).items() if need(r) <= session.free}

    session.require(min(map(need, costs(False) or costs(True))))
    route, _ = session.cheapest(fitting, lambda route: route.kind(shape))
    observing, replicating = costs(session.kernels is not None)[route]
    session.claim(fixed)
    session.use_cores((observing + replicating) * 1e-9, need(route))
    session.claim(sorting * session.workers)
    share = observing / (observing + replicating)
    return route(session, response, shape), session.meter.part(share), session.meter.part(1 - share)
