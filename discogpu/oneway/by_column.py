"""In which columns groups differ, and which group stands out in each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from discogpu.backend.base import Array, Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.engine.algorithms.ranks import SortedColumns
from discogpu.engine.data.response import Response
from discogpu.engine.data.scaling import unit_scales
from discogpu.engine.data.stack import Stack
from discogpu.engine.distances.metrics import power
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.session import Session, add, run
from discogpu.engine.sizes import float64s, length, pieces, row_vectors
from discogpu.hints import Adjustment, BackendName, LabelsLike, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments
from discogpu.inputs.ids import column_names
from discogpu.inputs.stacks import on_its_device
from discogpu.messages import InputWarning, either
from discogpu.oneway.batch import adjusted_tests, check_enough_permutations, check_findings
from discogpu.oneway.omega import omega_squared
from discogpu.oneway.preparation import OneWay, prepare
from discogpu.pvalues.multiplicity import ADJUSTMENTS, adjustment_note, check_adjust
from discogpu.results.by_column import ByColumnResult


def by_column(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    adjust: Adjustment | None = "max-t",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> ByColumnResult:
    """Run `disco` on each column, on shared permutations, and rank the columns.

    Parameters
    ----------
    x : array_like, shape (N, p)
        Also a frame or AnnData, whose columns keep their names, or a sparse matrix.
    groups, index, permutations, seed, strata, clusters, backend
        As in `disco`.
    adjust : {"max-t", "holm", "bh", None}
        Max-T bounds the chance of any false finding, and allows for columns that go together.
    missing : {"raise", "drop"}
        ``"drop"`` leaves a row out of all columns if any lacks it.

    Returns
    -------
    ByColumnResult

    Examples
    --------
    >>> import discogpu as dg
    >>> table = dg.by_column(*dg.datasets.iris(), seed=1).to_frame()
    >>> table[["column", "omega2", "stands_out", "direction"]].head(2).round(2)
       column  omega2 stands_out direction
    0       2    0.77     setosa     lower
    1       3    0.75     setosa     lower
    """
    arguments = check_arguments(index, permutations, seed, None, backend)
    adjustment = check_adjust(adjust, ADJUSTMENTS)
    sample = prepare(
        x, groups, arguments,
        distance=False, metric="euclidean", strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    columns = _each_column(sample)
    stack = columns.response
    codes = sample.codes
    notes = sample.notes
    df_between, df_within = sample.df
    test = OneWayTest(codes, arguments.index, columns.choose_permutations())
    outcome, raw, corrected = adjusted_tests(test, stack, columns.settings, adjustment, False)
    sums = run(lambda s: column_sums(s, stack, codes, test.index), stack.array, columns.settings)

    varies = outcome.total > 0
    if not varies.any():
        notes.add(InputWarning("All rows of the response are equal, so F is undefined and p = 1."))
    elif not varies.all():
        notes.add(f"{np.sum(~varies)} constant column(s) have no F, and p = 1.")
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(check_findings(columns, corrected, "x[:, b]"))
    better = either("effect_size", "--effect-size")
    if clusters is not None:
        notes.add(f"omega2 takes the rows as independent. {better} allows for the clusters.")
    if strata is not None:
        notes.add(f"omega2 and 'stands out' pool the strata. {better} allows for them.")
    notes.extend(adjustment_note(adjustment))

    levels, (standing_out, directions) = sample.groups.levels, _standing_out(sums)
    return ByColumnResult(
        columns=column_names(x, sample.response.p),
        statistic=outcome.ratio * df_within / df_between,
        pvalue=raw,
        adjusted_pvalue=corrected,
        omega2=omega_squared(sums.total[:, 0], sums.within, np.bincount(codes)),
        stands_out=tuple(levels[k] if varies[b] else None for b, k in enumerate(standing_out)),
        direction=directions,
        df_between=df_between,
        df_within=df_within,
        adjust=adjustment,
        seed=arguments.seed,
        exact=test.arrangements.exact,
        permutations=test.arrangements.count,
        dropped=sample.dropped,
        notes=tuple(notes),
        index=arguments.index,
    )


def _each_column(sample: OneWay[Response]) -> OneWay[Stack]:
    """The same rows and groups, with each column of the response as a data set of its own."""
    points = sample.response
    if points.distance:
        raise TypeError("x must have columns to test, and is a matrix of distances. Use disco.")
    with (home := home_of(points.array)).active():
        stack = Stack(home.transposed(points.array), points.size, np.arange(points.p), points.rows)
    stack, settings = on_its_device(stack, sample.settings)
    arguments = replace(sample.arguments, settings=settings)
    return OneWay(stack, sample.groups, sample.restrictions, arguments, sample.notes)


def _standing_out(sums: ColumnSums) -> tuple[Integers, tuple[str, ...]]:
    """For each column, the group that differs most from the rest, and the way in which it does.

    Either of two groups stands out as much as the other, so the higher one is named.
    """
    shares = np.round(sums.against_the_rest / np.where(sums.total > 0, sums.total, 1), 9)
    groups = np.argmax(sums.shift if shares.shape[1] == 2 else shares, axis=1)
    shift = np.take_along_axis(sums.shift, groups[:, None], axis=1)[:, 0]
    directions = np.where(shift > 0, "higher", "lower")
    is_rounding = np.abs(shift) <= 1e-9 * sums.total[:, 0]
    return groups, tuple(np.where(is_rounding, "", directions).tolist())


@dataclass(frozen=True)
class ColumnSums:
    """Dispersions of B single columns by group: (B, K), each in a unit of the column's own."""

    total: Floats
    """The total dispersion T: (B, 1)."""
    within: Floats
    against_the_rest: Floats
    """The S of that group and all others as a second."""
    shift: Floats
    """A number with the sign of the group's mean less the rest's."""


def column_sums(session: Session, stack: Stack, codes: Integers, index: float) -> ColumnSums:
    """The dispersions by group of each single column in the stack."""
    backend, n, sizes = session.backend, stack.n, np.bincount(codes)
    each = row_vectors(n) if index == 1 else row_vectors(n) + float64s(4, n, len(sizes))
    session.claim(each, "one column")
    session.use_cores(len(stack.sets) * n * 3e-8, each)
    labels = backend.upload(codes.astype(np.int32))
    if index == 1:
        sums, step = partial(_by_gaps, session, labels, sizes.tolist()), session.block // n
    else:
        m = backend.floats(labels[:, None] == backend.arange(0, len(sizes), labels.dtype))
        sums = partial(_by_distances, session, m, index)
        step = session.block // (n if index == 2 else n * n)

    def of_columns(slab: Stack, few: slice) -> Array:
        session.meter.advance(length(few) / len(stack.sets))
        return sums(slab.part(few).points(backend)[:, :, 0])

    parts = []
    for slab, _ in stack.slabs(session):
        parts += session.map(partial(of_columns, slab), pieces(len(slab.sets), step))
    table = backend.to_host(session.join(parts)).astype(np.float64)
    return ColumnSums(table[:, :1], *np.split(table[:, 1:], 3, axis=1))


def _by_gaps(session: Session, labels: Array, sizes: list[int], x: Array) -> Array:
    """At index 1: from the gaps between sorted values, and how many of a group lie above each.

    For (B, N) columns, it gives the fields of `ColumnSums` side by side: (B, 1 + 3K).
    """
    backend, xp, n = session.backend, session.xp, x.shape[1]
    columns = SortedColumns(session, x)
    gaps, groups = columns.gaps, backend.lookup(labels, columns.order[:, :-1])
    above = backend.floats(backend.arange(1, n))
    total, within, against, shift = [backend.dot(gaps, above * (n - above) / n)], [], [], []
    for k, size in enumerate(sizes):
        count = xp.cumulative_sum(backend.floats(groups == k), axis=1)
        excess = count - above * (size / n)
        within.append(backend.dot(gaps, count * (size - count) / size))
        against.append(backend.dot(gaps, excess * excess / (size * (1 - size / n))))
        shift.append(backend.dot(gaps, excess))
    return xp.stack([*total, *within, *against, *shift], axis=1)


def _by_distances(session: Session, m: Array, index: float, x: Array) -> Array:
    """The table of `_by_gaps` at any index, from the diagonal and the row sums of MᵀDM."""
    xp, n, sizes = session.xp, x.shape[1], session.xp.sum(m, axis=0)
    x = x - x[:, :1]
    x = x * unit_scales(xp, x)[:, None]
    centred = x - xp.mean(x, axis=1, keepdims=True)
    shift = centred @ m
    if index == 2:  # Σ(a − b)² = Σa² + Σb² − 2·Σa·Σb
        squares = centred**2 @ m
        in_group = 2 * (sizes * squares - shift**2)
        to_all = n * squares + sizes * xp.sum(squares, axis=1, keepdims=True)
    else:
        in_group = to_all = None
        for rows in session.batches(n, x.shape[0], n):
            d = power(xp, xp.abs(x[:, rows, None] - x[:, None, :]), index)
            to_groups = xp.reshape(xp.reshape(d, (-1, n)) @ m, (x.shape[0], length(rows), -1))
            in_group = add(in_group, xp.sum(to_groups * m[rows, :], axis=1))
            to_all = add(to_all, xp.sum(to_groups, axis=1))
    everything = xp.sum(to_all, axis=1, keepdims=True)
    total, within = everything / (2 * n), in_group / (2 * sizes)
    rest = (everything - 2 * to_all + in_group) / (2 * (n - sizes))
    return xp.concat([total, within, total - within - rest, shift], axis=1)
