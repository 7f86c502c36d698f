"""Faults in a response, looked for on its own device and a block at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import isqrt

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.engine.data.response import Response, read
from discogpu.engine.distances.sources import distances_of, rectangle
from discogpu.engine.session import Session
from discogpu.engine.sizes import float64s, pieces


def largest_value(session: Session, response: Response) -> float:
    session.use_cores(response.n * response.p * 1e-9)
    return read(session, response).largest()


def largest_entry(session: Session, response: Response) -> float:
    """The largest absolute value of the points, or the largest of the distances."""
    if response.distance:
        return session.part(lambda part: inspect_distances(part, response), 0).largest
    return session.part(lambda part: largest_value(part, response), 0)


def rows_with(session: Session, response: Response, mark: Callable[[Array], Array]) -> Integers:
    """The rows of the points in which `mark` is true of some value."""
    reader, xp = read(session, response), session.xp
    marked: dict[int, Array] = {}
    for rows, columns in reader.blocks():
        in_block = xp.any(mark(reader.points(rows, columns)), axis=1)
        marked[rows.start] = in_block | marked.get(rows.start, False)
    return np.flatnonzero(session.backend.to_host(session.join(list(marked.values()))))


def incomplete_rows(session: Session, response: Response) -> Integers:
    """The rows of the points that hold a NaN or an infinity."""
    return rows_with(session, response, lambda x: ~session.xp.isfinite(x))


def resembles_distances(session: Session, response: Response) -> bool:
    """Whether square points begin as distances do: symmetric or triangular, with no diagonal."""
    corner = slice(0, min(response.n, isqrt(session.block), 128))
    x = session.backend.to_host(read(session, response).points(corner, corner))
    x = np.nan_to_num(x)
    halves = np.count_nonzero(np.tril(x)), np.count_nonzero(np.triu(x))
    triangular = min(halves) == 0 and max(halves) > x.size / 4 and x.min() >= 0
    return bool(x.any() and not x.diagonal().any() and (triangular or np.all(x == x.T)))


def blank_parts(session: Session, response: Response) -> tuple[str | None, Integers]:
    """Which triangle of distances is the only one filled in, and which samples have only NaN.

    Either shows in the first row or column, so a whole matrix costs no pass.
    """
    reader, n, first = read(session, response, session.free), response.n, slice(0, 1)
    across, down = (
        session.backend.to_host(part).ravel()[1:]
        for part in (reader.distances(first, slice(0, n)), reader.distances(slice(0, n), first))
    )
    if np.all(np.isfinite(across) & np.isfinite(down)) and across.any() and down.any():
        return None, np.empty(0, np.int64)
    known, filled = np.zeros(n, bool), {"lower": False, "upper": False}
    strips = pieces(n, isqrt(session.block))
    for rows, columns in product(strips, strips):
        d = session.backend.to_host(reader.distances(rows, columns))
        side = np.arange(rows.start, rows.stop)[:, None] - np.arange(columns.start, columns.stop)
        present = ~np.isnan(d) & (side != 0)
        known[rows] |= present.any(axis=1)
        known[columns] |= present.any(axis=0)
        filled["lower"] |= bool(np.any(d[present & (side > 0)]))
        filled["upper"] |= bool(np.any(d[present & (side < 0)]))
    halves = [half for half in filled if filled[half]]
    return halves[0] if len(halves) == 1 and n > 2 else None, np.flatnonzero(~known & known.any())


def rows_from_all_over(n: int, most: int) -> Integers:
    count = min(n, most)
    return np.arange(count) * n // count


def among_a_few(session: Session, response: Response, most: int) -> tuple[Floats, float]:
    """The distances among a few rows from all over the response, and their scale."""
    count = min(response.n, most)
    session.require(float64s(3, count, count), "a look at the distances")
    few, side = response.select(rows_from_all_over(response.n, most)), isqrt(session.block)
    source = distances_of(read(session, few, session.free), 1.0, min(count, side), None)
    d = rectangle(source, slice(0, count), slice(0, count), side)
    return session.backend.to_host(d), source.scale


def resembles_similarities(session: Session, response: Response) -> bool:
    """A few large axes skew the eigenvalues of Γ upwards. In similarities, they point down.

    A whole matrix is seldom one of similarities, so its skew must be beyond what chance gives to
    small tables of ratings. It must also have a clearly negative eigenvalue, since a few twins
    among distant rows skew them down too, but only as far as 0.

    The skewness of n noisy eigenvalues wavers in proportion to 1/n, hence the allowance for chance.
    """
    most = 48 if response.triangle else 96
    d = among_a_few(session, response, min(most, isqrt(session.block)))[0].astype(np.float64)
    gower = d.mean(axis=0) + d.mean(axis=1, keepdims=True) - d.mean() - d
    by_chance = 0.0 if response.triangle else min(0.9, 14 / len(d))
    if len(d) <= 5 or not _skewness(gower) < -0.3 - by_chance:
        return False
    values = np.linalg.eigvalsh(gower)
    return bool(response.triangle or values.min() < -0.1 * values.max())


def _skewness(gower: Floats) -> float:
    """The skewness of Γ's eigenvalues, without the zero that centring makes, from traces."""
    n = len(gower)
    deviations = gower - np.trace(gower) / (n - 1) * (np.eye(n) - 1 / n)
    squared = deviations @ deviations
    second, third = np.trace(squared) / (n - 1), np.vdot(squared, deviations) / (n - 1)
    is_rounding = second <= (1e-12 * np.trace(gower)) ** 2  # as where all distances are equal
    return 0.0 if is_rounding else float(third / second**1.5)


def _zero_only_if_equal(session: Session, response: Response, most: int) -> tuple[Floats, float]:
    """`among_a_few`, with city blocks for distances whose squares vanish beside a wild value."""
    d, scale = among_a_few(session, response, min(most, isqrt(session.block)))
    if response.origin != "euclidean" or np.count_nonzero(d == 0) == len(d):
        return d, scale
    blocks, unit = among_a_few(session, replace(response, metric="cityblock"), len(d))
    with np.errstate(all="ignore"):
        return np.where((d == 0) & (blocks > 0), blocks * (scale / unit), d), scale


def share_of_equal_pairs(session: Session, response: Response) -> float:
    d, _ = _zero_only_if_equal(session, response, 256)
    return float((np.sum(d == 0) - len(d)) / (d.size - len(d)))


def finest_dispersion(session: Session, response: Response, index: float, scale: float) -> float:
    """The usual distance to the nearest distinct row among a few rows, in units of 1 / `scale`."""
    d, own_scale = _zero_only_if_equal(session, response, 48)
    nearest = np.where(d > 0, d, np.inf).min(axis=1).astype(np.float64)
    with np.errstate(all="ignore"):
        return float((np.sort(nearest)[len(d) // 2] * (scale / own_scale)) ** index)


@dataclass(frozen=True)
class DistanceFacts:
    """The extremes and faults of a matrix of distances."""

    not_finite: int
    first_not_finite: int
    """The first row that holds such an entry."""
    smallest: float
    largest: float
    asymmetry: float
    diagonal: float


def inspect_distances(session: Session, response: Response) -> DistanceFacts:
    """Look at all given distances, a tile at a time."""
    reader, backend, xp = read(session, response), session.backend, session.xp
    session.use_cores(response.n**2 * 2e-9)
    strips = pieces(response.n, isqrt(session.block))

    def of_strip(rows: slice) -> Array:
        count, extremes = backend.zeros(1), None
        numbers = backend.floats(backend.arange(rows.start, rows.stop))
        for columns in strips[strips.index(rows) :]:
            upper = reader.distances(rows, columns)
            lower = upper if response.array.ndim == 1 else reader.distances(columns, rows).T
            asymmetry = xp.abs(upper - lower)
            finite = xp.isfinite(asymmetry)
            faults = backend.floats(xp.count_nonzero(~finite, axis=1))
            count += xp.sum(faults) / (2 if rows == columns else 1)
            diagonal = xp.linalg.diagonal(upper) if rows == columns else backend.zeros(1)
            of_tile = xp.stack(
                [
                    -xp.min(xp.where(faults > 0, numbers, float(response.n))),
                    -xp.min(upper),
                    xp.max(upper),
                    xp.max(asymmetry),
                    xp.max(xp.abs(diagonal)),
                ]
            )
            extremes = of_tile if extremes is None else xp.maximum(extremes, of_tile)
        return xp.concat([count, extremes])

    table = backend.to_host(xp.stack(session.map(of_strip, strips)))
    first, smallest, largest, asymmetry, diagonal = table[:, 1:].max(axis=0).tolist()
    count = int(np.ceil(table[:, 0].sum()))
    return DistanceFacts(count, int(-first), -smallest, largest, asymmetry, diagonal)
