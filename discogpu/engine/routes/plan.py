"""The cost model: which route is fastest within the memory budget."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from discogpu.engine.distances.response import Response
from discogpu.engine.routes.compiled import Compiled
from discogpu.engine.routes.gathers import Gathers
from discogpu.engine.routes.products import Products
from discogpu.engine.routes.ranks import Ranks
from discogpu.engine.routes.route import Route, Shape
from discogpu.engine.routes.sums import Sums
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session

ROUTES: tuple[type[Route[Any]], ...] = (Products, Compiled, Gathers, Ranks, Sums)

BYTES_A_ROW = 96
"""For the labels, row sums and other vectors of length N that every route holds."""


Costs = dict[type[Route[Any]], tuple[float, float]]


def route_costs(session: Session, shape: Shape) -> Costs:
    """For each route that applies, nanoseconds for the observed table and for all replicates."""
    shape = replace(shape, screens=session.may_screen)

    def costs(compiled: bool) -> Costs:
        rates = session.tuning.compiled if compiled else session.tuning.rates
        routes = [route for route in ROUTES if compiled or route is not Compiled]
        found = {route: rates and route.cost(shape, rates) for route in routes}
        return {route: (c[0], c[1] * shape.replicates) for route, c in found.items() if c}

    plain, fast = costs(False), costs(True)
    if fast:
        saving = min(map(sum, plain.values()), default=0) - min(map(sum, fast.values()))
        session.consider_kernels(saving * 1e-9)
    return fast if session.kernels else plain


def plan(session: Session, response: Response, shape: Shape) -> tuple[Route[Any], Meter, Meter]:
    """The route, and the meters for its observed table and for its replicates."""
    shape = replace(shape, metric=response.metric)
    costs = route_costs(session, shape)
    sorting = session.tuning.sorting_bytes * shape.n
    fixed = BYTES_A_ROW * shape.n + 24 * shape.p
    needs = {route: fixed + sorting + route.least_memory(shape) for route in costs}
    session.require(min(needs.values()))
    route = min((r for r in costs if needs[r] <= session.free), key=lambda r: sum(costs[r]))

    observing, replicating = costs[route]
    session.claim(fixed)
    session.use_cores((observing + replicating) * 1e-9, needs[route])
    session.claim(sorting * session.workers)
    share = observing / (observing + replicating)
    return route(session, response, shape), session.meter.part(share), session.meter.part(1 - share)
