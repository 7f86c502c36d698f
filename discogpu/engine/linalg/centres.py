"""Each row's distance to its group's mean or spatial median (Anderson 2006)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.codes import rows_of_each
from discogpu.engine.data.means import FEW_GROUPS, GroupMeans, segment_sums
from discogpu.engine.data.response import Response, read
from discogpu.engine.data.scaling import Scaling
from discogpu.engine.distances.summands import times
from discogpu.engine.distances.tiles import Tiles, all_distances
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, row_vectors
from discogpu.messages import option

MOST_STEPS = 2000
"""Weiszfeld's iteration crawls where a median lies on a row, and is ended after so many steps."""


def distances_to_centres(
    session: Session, response: Response, codes: Integers, median: bool
) -> Floats:
    """Each row's distance to its group's mean or spatial median: (N,).

    Where distances are not Euclidean, a squared one that comes out negative gives 0.
    """
    if response.origin == "euclidean" and not median:
        session.claim(row_vectors(response.n))
        scaling, whole = Scaling(read(session, response)), slice(0, response.n)
        bands = session.batches(response.p, response.n, blocks=16)
        squares = sum(_squares(session, scaling.centred(whole, b), codes, False) for b in bands)
        return np.sqrt(squares) / scaling.scale
    if response.origin == "euclidean":
        session.claim(
            float64s(7, response.n, response.p) + row_vectors(response.n),
            "dispersion_test, which holds all of x",
        )
        scaling = Scaling(read(session, response))
        points = scaling.centred(slice(0, response.n), slice(0, response.p))
        return np.sqrt(_squares(session, points, codes, median)) / scaling.scale
    if median:
        real, imaginary, scale = _principal_coordinates(session, response)
        squares = _squares(session, real, codes, True) - _squares(session, imaginary, codes, True)
        return np.sqrt(np.maximum(squares, 0)) / scale
    distances, resident = np.empty(response.n), read(session, response).resident
    for rows in rows_of_each(codes):
        distances[rows] = session.part(
            partial(_to_the_mean, response=resident.select(rows)), len(rows) / response.n
        )
    return distances


def _to_the_mean(session: Session, response: Response) -> Floats:
    """The root of a row's mean squared distance to its group, less half the mean of all those."""
    session.claim(row_vectors(response.n))
    session.use_cores(response.n**2 * (response.p + 10) * 1e-10)
    tiles, backend = Tiles(session, response, 2.0, None), session.backend
    means = tiles.sum(times(session, backend.zeros(response.n, 1) + 1 / response.n), session.meter)
    means = backend.to_host(means)[:, 0].astype(np.float64)
    return np.sqrt(np.maximum(means - means.mean() / 2, 0)) / tiles.source.scale


def _principal_coordinates(session: Session, response: Response) -> tuple[Array, Array, float]:
    """The axes with positive eigenvalues, those with negative ones, and their scale."""
    xp, n = session.xp, response.n
    median, mean = option("centre", "median"), option("centre", "mean")
    session.claim(float64s(8, n, n), f"{median}, which unlike {mean} holds all N² distances")
    session.use_cores(n * n * (response.p + 10) * 1e-10)
    gower, scale = all_distances(session, response, 2.0)
    gower = gower / -2
    gower -= xp.mean(gower, axis=0)
    gower -= xp.mean(gower, axis=1, keepdims=True)
    values, vectors = xp.linalg.eigh(gower)
    on_host, axes = session.backend.to_host(values), vectors * xp.sqrt(xp.abs(values))
    noise = np.abs(on_host).max() * n * np.finfo(on_host.dtype).eps
    negative, positive = int(np.sum(on_host < -noise)), int(np.sum(on_host > noise))
    return axes[:, n - positive : n], axes[:, :negative], scale


def _squares(session: Session, points: Array, codes: Integers, median: bool) -> Floats:
    """Squared distances to the groups' centres, in Euclidean space."""
    backend = session.backend
    if points.shape[1] == 0:
        return np.zeros(len(codes))
    residuals = GroupMeans(backend, codes).subtract_from(points)
    if median and points.shape[1] == 1:  # the middle of all the values that would do
        values = backend.to_host(residuals)[:, 0].astype(np.float64)
        medians = np.array([np.median(values[rows]) for rows in rows_of_each(codes)])
        return (values - medians[codes]) ** 2
    if median:
        residuals = _about_spatial_medians(session, residuals, codes)
    return backend.to_host(backend.dot(residuals, residuals)).astype(np.float64)


def weiszfeld_weights(xp: Any, squares: Array, floor: float) -> Array:
    return 1 / (xp.sqrt(squares) + floor)


def _about_spatial_medians(session: Session, residuals: Array, codes: Integers) -> Array:
    """Weiszfeld's iteration, in all groups at once: move to the mean weighted by 1 / distance.

    It ends when no step exceeds eps^0.6 of its group's spread, which is 4·10⁻¹⁰ in float64 and well
    above the rounding of a sum. That also keeps a row on the median from an infinite weight.
    """
    backend, xp = session.backend, session.xp
    small, means = float(xp.finfo(residuals.dtype).eps) ** 0.6, _weighted_means(session, codes)
    # Each group gets a unit of its own, so that a narrow one loses no digits beside a wide one.
    lengths = backend.to_host(xp.sqrt(backend.dot(residuals, residuals)))
    unit = backend.upload((np.bincount(codes, lengths) / np.bincount(codes))[codes, None])
    x, groups = residuals / xp.where(unit > 0, unit, 1.0), backend.upload(codes)
    for step in range(1, MOST_STEPS + 1):
        move = means(x, backend.fused(weiszfeld_weights)(backend.dot(x, x), small))
        x -= xp.take(move, groups, axis=0)
        session.meter.advance(0)
        is_checked = step in (6, 12) or step % 20 == 0  # each check waits for the device
        if is_checked and float(xp.max(xp.abs(move))) < small:
            break
    return x * unit


def _weighted_means(session: Session, codes: Integers) -> Callable[[Array, Array], Array]:
    """A function of (N, p) points and their (N,) weights, which gives each group's mean: (K, p)."""
    backend, k = session.backend, int(codes.max()) + 1
    if k <= FEW_GROUPS and session.try_claim(float64s(2, k, len(codes))):
        m = backend.upload(1.0 * (np.arange(k)[:, None] == codes))

        def by_products(x: Array, weights: Array) -> Array:
            weighted = m * weights
            return weighted @ x / session.xp.sum(weighted, axis=1, keepdims=True)

        return by_products
    groups = GroupMeans(backend, codes)

    def sums(values: Array) -> Array:
        return segment_sums(backend, backend.lookup(values, groups.order), groups.ends)

    def by_running_sums(x: Array, weights: Array) -> Array:
        # Weights that add up to 1 in each group keep one group from drowning the next.
        weights = weights / backend.lookup(sums(weights), groups.codes)
        return (sums(x.T * weights) / sums(weights)).T

    return by_running_sums
