"""The cost model: which route is fastest within the memory budget."""

from __future__ import annotations

from typing import Any

from discogpu.engine.distances.response import Response
from discogpu.engine.routes.gathers import Gathers
from discogpu.engine.routes.products import Products
from discogpu.engine.routes.ranks import Ranks
from discogpu.engine.routes.route import Route, Shape
from discogpu.engine.routes.sums import Sums
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session

ROUTES: tuple[type[Route[Any]], ...] = (Products, Gathers, Ranks, Sums)

BYTES_A_ROW = 96
"""For the labels, row sums and other vectors of length N that every route holds."""


def route_costs(session: Session, shape: Shape) -> dict[type[Route[Any]], tuple[float, float]]:
    """For each route that applies, nanoseconds for the observed table and for all replicates."""
    return {
        route: (cost[0], cost[1] * shape.replicates)
        for route in ROUTES
        if (cost := route.cost(shape, session.tuning.rates)) is not None
    }


def plan(session: Session, response: Response, shape: Shape) -> tuple[Route[Any], Meter, Meter]:
    """The route, and the meters for its observed table and for its replicates."""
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
