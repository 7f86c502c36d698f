"""The Gini sums G = MᵀDM (the paper's Section 5.1)."""

from __future__ import annotations

from math import prod
from typing import Any

from discogpu.backend.base import Array
from discogpu.backend.choose import choose, home_of, is_device_array, move
from discogpu.backend.settings import current
from discogpu.engine.data.response import Response, read
from discogpu.engine.session import Session, run
from discogpu.engine.sizes import float64s, length, pieces
from discogpu.hints import BackendName, ResponseLike
from discogpu.inputs.ids import ids_of, only_counts
from discogpu.inputs.intake import Intake
from discogpu.inputs.values import read_numbers


def gini_sums(
    distances: ResponseLike, design: ResponseLike, *, backend: BackendName | None = None
) -> Array:
    r"""The sums of distances between and within groups, for a batch of designs.

    .. math:: G = M^\top D M, \qquad G_{jk} = \sum_{a \in A_j} \sum_{b \in A_k} D_{ab}

    Parameters
    ----------
    distances : array_like, shape (N, N)
        The matrix D, used as it is.
    design : array_like, shape (..., N, K)
        One or more one-hot design matrices M.
    backend : str, optional
        See `options`.

    Returns
    -------
    array, shape (..., K, K)
        On the device that did the work, in float64 where its library allows.

    Examples
    --------
    >>> import discogpu as dg
    >>> distances = [[0, 1, 4], [1, 0, 3], [4, 3, 0]]
    >>> dg.gini_sums(distances, [[1, 0], [1, 0], [0, 1]])
    array([[2., 7.],
           [7., 0.]])
    """
    settings = current(backend)
    if (ids := ids_of(distances)) is not None and _labelled(ids, ids_of(design)):
        design = Intake(len(ids), None, "distances", ids).aligned(design, "design")
    d, m = read_numbers(distances, "distances"), read_numbers(design, "design")
    m = home_of(m).dense(m)
    if d.ndim != 2 or d.shape[0] != d.shape[1]:
        raise ValueError(f"distances must be a square matrix, and has shape {tuple(d.shape)}.")
    if m.ndim < 2 or m.shape[-2] != d.shape[0] or 0 in m.shape:
        raise ValueError(
            f"design must have shape (..., N, K) with N = {d.shape[0]} and no empty axis, "
            f"and has {tuple(m.shape)}."
        )
    *batch, n, k = m.shape

    def job(session: Session) -> Array:
        xp, home = session.xp, home_of(m)
        session.require(float64s(6, n, k), "one design")
        reader = read(session, Response(d, n, distance=True), 48 * n * k)
        strips = pieces(n, session.largest_block // n)
        with home.active():
            designs = home.xp.reshape(m, (prod(batch), n, k))

        def of_designs(few: slice) -> Array:
            with home.active():
                part = move(designs[few, ...], home, session.backend)
            wide = xp.reshape(xp.permute_dims(part, (1, 0, 2)), (n, -1))
            dm = session.join([reader.distances(rows, slice(0, n)) @ wide for rows in strips])
            return part.mT @ xp.permute_dims(xp.reshape(dm, (n, length(few), k)), (1, 0, 2))

        parts = pieces(prod(batch), session.how_many(float64s(6, n, k), prod(batch)))
        sums = xp.reshape(session.join([of_designs(few) for few in parts]), (*batch, k, k))
        if not bool(xp.all(xp.isfinite(sums))):
            raise ValueError("distances or design holds NaN or infinite values, or G overflows.")
        return sums

    leader = m if is_device_array(m) and not is_device_array(d) else d
    return choose(leader, settings).hand_over(run(job, leader, settings))


def _labelled(*ids: Any) -> bool:
    return all(index is not None and not only_counts(index) for index in ids)
