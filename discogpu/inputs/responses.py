"""The response: points, or a square or condensed matrix of distances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import isqrt
from typing import Any, TypeVar

import numpy as np

from discogpu.backend.choose import home_of
from discogpu.backend.on_disk import OnDisk
from discogpu.backend.settings import Settings
from discogpu.backend.wording import either
from discogpu.engine.distances.inspection import (
    DistanceFacts,
    inspect_distances,
    largest_value,
    resembles_distances,
    resembles_similarities,
)
from discogpu.engine.distances.response import Response
from discogpu.engine.distances.stack import Stack
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session, run
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.ids import only_counts
from discogpu.inputs.values import read_numbers
from discogpu.inputs.warn import warn

Data = TypeVar("Data", Response, Stack)
Value = TypeVar("Value")


def at_home(job: Callable[[Session, Data], Value], x: Data, settings: Settings) -> Value:
    """Run a check where the response lives, whichever backend will do the work."""
    return run(
        lambda session: job(session, x),
        x.array,
        replace(settings, backend=None, device=None, kernels=False),
        Meter(),
    )


def largest_of(points: Response, settings: Settings) -> float:
    """A small NumPy array is looked at at once, so that a small test needs only one `Session`."""
    x = points.array
    if type(x) is np.ndarray and x.size <= 2**14:
        return float(np.maximum(float(x.max()), -float(x.min())))
    return at_home(largest_value, points, settings)


def read_points(x: Any, argument: str) -> Response:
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
    found = columns.get_indexer(rows)
    if (found >= 0).all():
        return frame.iloc[:, found]
    named = not (only_counts(frame.index) or only_counts(frame.columns))
    if named and ((found >= 0) & (found != np.arange(len(rows)))).any():
        raise ValueError(
            f"The distances in {argument} have a row for {rows[found < 0][0]!r} and no column, "
            "and their columns are in another order than their rows."
        )
    return frame


def warn_if_distances(points: Response, argument: str, settings: Settings) -> None:
    if points.size == points.p > 2 and at_home(resembles_distances, points, settings):
        warn(
            f"{argument} is square and symmetric, or triangular, with a zero diagonal, but is "
            "treated as points. If it holds distances, "
            f"{either('pass distance=True', 'give it with --distances')}."
        )


def warn_if_similarities(distances: Response, argument: str, settings: Settings) -> list[str]:
    if not at_home(resembles_similarities, distances, settings):
        return []
    kind = "half matrix" if distances.triangle else "matrix"
    return [
        warn(
            f"The {kind} in {argument} looks like similarities, and was read as distances. If it "
            "holds similarities, such as a kernel's, take them from their largest possible value, "
            "such as 100 or 1."
        )
    ]


def checked_distances(distances: Response, argument: str, settings: Settings) -> Response:
    """The response with its largest entry noted, or an error that names its fault."""
    facts = at_home(inspect_distances, distances, settings)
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
