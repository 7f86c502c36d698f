"""The first two principal coordinates, for `plot.ordination`."""

from __future__ import annotations

from typing import Any

from discogpu.backend.settings import current
from discogpu.engine.linear.ordination import Ordination, principal_axes
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import check_index
from discogpu.inputs.intake import ResponseIntake
from discogpu.inputs.labels import Labels


def ordinate(
    x: Any,
    groups: Any,
    *,
    index: float = 1.0,
    distance: bool = False,
    metric: str = "euclidean",
    missing: str = "raise",
    backend: str | None = None,
) -> tuple[Ordination, Labels]:
    """The coordinates and labels of the complete rows."""
    settings, index = current(backend), check_index(index)
    intake = ResponseIntake(x, distance, missing, settings, metric=metric)
    labels, rows = intake.labels(groups, "groups"), intake.complete_rows()
    if len(rows) < 3:
        raise ValueError(f"An ordination needs at least 3 rows, and x has {len(rows)}.")
    response = intake.complete_response(rows)
    with progress_bar(settings.progress) as meter:
        found = run(lambda s: principal_axes(s, response, index), response.array, settings, meter)
    return found, labels.select(rows)
