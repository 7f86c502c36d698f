"""The choice of metric, and the rows for which it is undefined."""

from __future__ import annotations

import numpy as np

from discogpu.backend.wording import option
from discogpu.engine.distances.inspection import rows_with
from discogpu.engine.distances.metrics import METRICS, OF_COUNTS, OF_SHARES
from discogpu.engine.distances.response import Response
from discogpu.engine.runtime.session import Session
from discogpu.inputs.arguments import check_choice


def check_metric(metric: object, distance: bool = False) -> str:
    name = check_choice(metric, "metric", METRICS)
    if distance and name != "euclidean":
        raise ValueError(
            f"{option('metric', name)} makes distances from points, but these are distances "
            "already. Leave out the metric."
        )
    return name


def undefined_row(session: Session, response: Response) -> tuple[str, int] | None:
    """The fault, "negative" or "zeros", and the first row that has it."""
    if (
        response.metric in OF_COUNTS
        and (rows := rows_with(session, response, lambda x: x < 0)).size
    ):
        return "negative", int(rows[0])
    if response.metric in OF_SHARES:
        filled = rows_with(session, response, lambda x: x != 0)
        if (rows := np.setdiff1d(np.arange(response.n), filled)).size:
            return "zeros", int(rows[0])
    return None


def undefined(metric: str, argument: str, fault: str, row: str) -> ValueError:
    given = option("metric", metric)
    if fault == "negative":
        return ValueError(
            f"{given} is for counts, and {argument} has a negative value in {row}. "
            "Give the counts before any centring or log-ratio, or use "
            f"{option('metric', 'cityblock')}."
        )
    return ValueError(
        f"{given} is undefined for a row that is all zero, as {argument} has in {row}. "
        "Leave out the empty samples."
    )
