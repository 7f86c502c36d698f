"""The response: points, or a square or condensed matrix of distances."""

from __future__ import annotations

from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np

from discogpu.backend.choose import home_of
from discogpu.backend.on_disk import OnDisk
from discogpu.backend.settings import Settings
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import (
    DistanceFacts,
    inspect_distances,
    largest_value,
    rows_with,
)
from discogpu.engine.distances.metrics import METRICS, OF_COUNTS, OF_SHARES
from discogpu.engine.session import Session, run_at_home
from discogpu.inputs.arguments import check_choice
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.ids import only_counts
from discogpu.inputs.values import read_numbers
from discogpu.messages import either, option


def largest_of(points: Response, settings: Settings) -> float:
    """A small NumPy array is looked at at once, so that a small test needs only one `Session`."""
    x = points.array
    if type(x) is np.ndarray and x.size <= 2**14:
        return float(np.maximum(float(x.max()), -float(x.min())))
    return run_at_home(largest_value, points, settings)


def read_points(x: Any, argument: str) -> Response:
    """The (N,) or (N, p) points of any container as a response, without a copy."""
    array = read_numbers(x, argument)
    if array.ndim not in (1, 2):
        advice = ""
        if array.ndim > 2:
            advice = " If each entry, such as an image, is one row, give x.reshape(len(x), -1)."
        if array.ndim == 3:
            advice += " For many data sets, use disco_batch."
        raise ValueError(
            f"{argument} must have shape (N,) or (N, p), and has {tuple(array.shape)}.{advice}"
        )
    if array.ndim == 1:
        with home_of(array).active():
            array = array[:, None]
    if 0 in array.shape:
        raise ValueError(
            f"{argument} is empty: it has no {'columns' if array.shape[0] else 'rows'}."
        )
    return Response(array, array.shape[0])


def read_distances(x: Any, argument: str) -> Response:
    """A square or condensed matrix as a response, without a copy."""
    if pandas_index(x) is not None and x.ndim == 2 and not x.index.equals(x.columns):
        x = _columns_like_rows(x, argument)
    array = read_numbers(x, argument)
    with (home := home_of(array)).active():
        array = array if isinstance(array, OnDisk) else home.dense(array)
    if 0 in array.shape:
        raise ValueError(f"{argument} is empty: it has no rows.")
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        return Response(array, array.shape[0], distance=True)
    if array.ndim == 1:
        n = (1 + isqrt(1 + 8 * array.shape[0])) // 2
        if n * (n - 1) // 2 == array.shape[0]:
            return Response(array, n, distance=True)
    raise ValueError(
        f"With {either('distance=True', '--distances')}, {argument} must be a square matrix or a "
        f"condensed one of length N(N − 1)/2, and has shape {tuple(array.shape)}."
    )


def _columns_like_rows(frame: Any, argument: str) -> Any:
    """A labelled matrix with its columns in the order of its rows, if they name the same ids."""
    rows, columns = frame.index.map(str), frame.columns.map(str)
    if len(rows) != len(columns) or not (rows.is_unique and columns.is_unique):
        return frame
    places = columns.get_indexer(rows)
    if (places >= 0).all():
        return frame.iloc[:, places]
    named = not (only_counts(frame.index) or only_counts(frame.columns))
    if named and ((places >= 0) & (places != np.arange(len(rows)))).any():
        raise ValueError(
            f"The distances in {argument} have a row for {rows[places < 0][0]!r} and no column, "
            "and their columns are in another order than their rows."
        )
    return frame


def checked_distances(distances: Response, argument: str, settings: Settings) -> Response:
    """The response with its largest entry noted, or an error that names its fault."""
    facts = run_at_home(inspect_distances, distances, settings)
    if facts.not_finite:
        row = facts.first_not_finite
        raise ValueError(
            f"The distances in {argument} are NaN or infinite for {facts.not_finite} pair(s), "
            f"first in row {row if distances.rows is None else distances.rows[row]}. "
            "Remove the rows and columns of the observations that are missing."
        )
    refuse_faults(facts, distances.array.dtype, argument)
    tidy = facts.asymmetry == facts.diagonal == 0 and facts.smallest >= 0
    return replace(distances, largest=facts.largest, tidy=tidy)


def refuse_faults(facts: DistanceFacts, dtype: object, argument: str) -> None:
    """Refuse negative entries, asymmetry and a diagonal, where they are more than rounding."""
    single = str(dtype).endswith(("float32", "float16"))
    rounding = (2.0**-11 if single else 2.0**-26) * facts.largest  # half of the digits
    if facts.smallest < -rounding or facts.largest < 0:
        raise ValueError(
            f"The distances in {argument} have negative entries, down to {facts.smallest:.3g}."
        )
    if facts.asymmetry > rounding:
        raise ValueError(
            f"The distances in {argument} are not symmetric: they are asymmetric by up to "
            f"{facts.asymmetry:.3g}. Pass (D + D.T) / 2 if that is only noise."
        )
    if facts.diagonal > 8 * rounding:  # the root of a squared distance that has cancelled
        raise ValueError(
            f"The distances in {argument} must have a zero diagonal, and it reaches "
            f"{facts.diagonal:.3g}. Is this a matrix of similarities?"
        )


def check_metric(metric: object, distance: bool = False) -> str:
    """The metric's name, unless the response holds distances already."""
    name = check_choice(metric, "metric", METRICS)
    if distance and name != "euclidean":
        raise ValueError(
            f"{option('metric', name)} makes distances from points, but these are distances "
            "already. Leave out the metric."
        )
    return name


def undefined_row(session: Session, response: Response) -> tuple[str, int] | None:
    """The fault, "negative" or "zeros", and the first row that has it."""
    if response.metric in OF_COUNTS:
        rows = rows_with(session, response, lambda x: x < 0)
        if rows.size:
            return "negative", int(rows[0])
    if response.metric in OF_SHARES:
        filled = rows_with(session, response, lambda x: x != 0)
        if (rows := np.setdiff1d(np.arange(response.n), filled)).size:
            return "zeros", int(rows[0])
    return None


def undefined(metric: str, argument: str, fault: str, row: str) -> ValueError:
    """The error for a row that has that fault of `undefined_row`."""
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
