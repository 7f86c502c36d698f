"""The first panel of a report's figure, which shows the data."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.cli.figure import Panel
from discogpu.cli.follow_ups import FLAGS, FollowUps
from discogpu.models.formula import Formula
from discogpu.plot.strips import MOST_STRIPS, strips


def overview(follow_ups: FollowUps, formula: Formula) -> Panel:
    colouring = _colouring(follow_ups.flags, formula, follow_ups.columns)
    return _strips(follow_ups, colouring) or _ordination(follow_ups, colouring)


def _strips(follow_ups: FollowUps, colouring: list[str]) -> Panel | None:
    """The panel for a response of one column, in a few groups."""
    import pandas as pd

    model = follow_ups.model
    if follow_ups.flags.distances or model.response.p > 1 or not colouring:
        return None
    rows = model.response.row_numbers
    groups = follow_ups.colours(colouring).iloc[rows].dropna()
    if len(groups) < len(rows) or groups.nunique() > MOST_STRIPS:
        return None
    name = model.names[0] if model.names else "response"
    values = pd.Series(np.ravel(model.given)[rows], name=name)
    caption = f"The {len(rows):,} values by {groups.name}, with each group's median (bar)."
    return Panel(partial(strips, values, groups), caption)


def _ordination(follow_ups: FollowUps, colouring: list[str]) -> Panel:
    flags, model = follow_ups.flags, follow_ups.model
    index = 2.0 if flags.index >= 1 else flags.index  # a low index was chosen to tame wild values
    ordination = partial(
        dg.plot.ordination, model.given, follow_ups.colours(colouring),
        index=index, distance=bool(flags.distances), metric=flags.metric, missing="drop",
    )  # fmt: skip
    by = f", coloured by {':'.join(colouring)}" if colouring else ""
    caption = (
        f"The {model.response.n:,} rows on their first two principal coordinates{by}. Similar rows "
        "lie close together."
    )
    if index < 2:
        caption += f" Distances to the power {index:g} bend a gradient into an arch."
    return Panel(ordination, caption)


def _colouring(arguments: Namespace, formula: Formula, columns: dict[str, Any]) -> list[str]:
    """The column by which to colour the ordination: one that is compared, or the first factor."""
    factors = [name for name in formula.predictors if columns[name].dtype == object]
    return next(filter(None, (getattr(arguments, flag) for flag in FLAGS)), factors[:1])
