"""Residuals of a linear model, whose distributions DISCO can compare (the paper's Section 5.2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Backend, Floats
from discogpu.backend.choose import home_of, move
from discogpu.backend.settings import current
from discogpu.engine.data.means import GroupMeans
from discogpu.engine.data.response import Response, read
from discogpu.engine.session import Session, run
from discogpu.engine.sizes import length, pieces, row_vectors
from discogpu.hints import BackendName, LabelsLike, Missing, ResponseLike
from discogpu.inputs.foreign import pandas_index
from discogpu.inputs.intake import ResponseIntake
from discogpu.models.decomposition import Decomposition
from discogpu.models.reading import read_model


def residuals(
    x: ResponseLike | str,
    groups: LabelsLike,
    *,
    response: ResponseLike | None = None,
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> Array:
    """The response less its group means, or less the fit of a linear model.

    A DISCO test of the residuals asks whether groups differ in more than their means.

    Parameters
    ----------
    x : array_like or str
        The response, or a formula as in `disco_model`.
    groups : sequence of N labels, or table
        The groups, or the formula's data.
    response : array_like, optional
        The response for a one-sided formula.
    missing : {"raise", "drop"}
        With ``"drop"``, incomplete rows are left out of the fit and their residuals are NaN.
    backend : str, optional
        See `options`.

    Returns
    -------
    array
        Of the response's shape and on its device. A pandas response keeps its index.

    Examples
    --------
    >>> import discogpu as dg
    >>> g, series = dg.datasets.gravity()
    >>> round(dg.disco(dg.residuals(g, series), series).statistic, 3)
    1.566
    """
    settings = current(backend)
    fit: Callable[[Backend], Callable[[Array], Array]]
    if isinstance(x, str):
        model = read_model(x, groups, response, settings, missing=missing, is_tested=False)
        x, points = model.given, model.response
        basis = Decomposition(model.terms, "sequential").basis

        def fit(backend: Backend) -> Callable[[Array], Array]:
            return _less_projection(backend, basis)
    else:
        if response is not None:
            raise TypeError("response= goes with a formula. Give the response as x.")
        intake = ResponseIntake(x, False, missing, settings)
        labels, rows = intake.labels(groups, "groups"), intake.complete_rows()
        points, codes = intake.complete_response(rows), labels.select(rows).codes

        def fit(backend: Backend) -> Callable[[Array], Array]:
            return GroupMeans(backend, codes).subtract_from

    if points.distance:
        raise TypeError(
            "Residuals need points, and x is a matrix of distances. See dispersion_test."
        )
    values = run(lambda s: _by_columns(s, points, fit(s.backend)), points.array, settings)
    return _like(x, values, home_of(points.array))


def _like(x: Any, values: Array, home: Backend) -> Any:
    """The (N, p) values in the form of `x`: a vector if it is one, and with a pandas index."""
    if len(x.shape if hasattr(x, "shape") else np.shape(x)) == 1:
        with home.active():
            values = values[:, 0]
    if pandas_index(x) is None:
        return home.hand_over(values)
    import pandas as pd

    if x.ndim == 1:
        return pd.Series(values, index=x.index, name=x.name)
    return pd.DataFrame(values, index=x.index, columns=x.columns)


def _less_projection(backend: Backend, basis: Floats) -> Callable[[Array], Array]:
    q = backend.upload(basis)

    def subtract(x: Array) -> Array:
        x = x - x[:1, :]
        x -= backend.xp.mean(x, axis=0)
        return x - q @ (q.T @ x)

    return subtract


def _by_columns(session: Session, points: Response, subtract: Callable[[Array], Array]) -> Array:
    """Residuals of the complete rows, where the points live, in their places among rows of NaN."""
    backend, xp, home = session.backend, session.xp, home_of(points.array)
    session.claim(row_vectors(points.size), "one column")
    reader, bands = read(session, points), pieces(points.p, session.largest_block // points.size)
    if points.rows is not None:
        places = np.full(points.size, points.n)
        places[points.rows] = np.arange(points.n)
        places = backend.upload(places)

    def of_band(band: slice) -> Array:
        with backend.active():
            values = subtract(reader.points(slice(0, points.n), band))
            if points.rows is not None:
                padded = xp.concat([values, backend.zeros(1, length(band)) + xp.nan])
                values = xp.take(padded, places, axis=0)
        return move(values, backend, home)

    with home.active():
        return home.from_bands((points.size, points.p), ((band, of_band(band)) for band in bands))
