"""In which columns groups differ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.choose import home_of
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.linalg.columns import ColumnSums, column_sums
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.session import run
from discogpu.hints import Adjustment, BackendName, LabelsLike, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments
from discogpu.inputs.ids import column_names
from discogpu.inputs.stacks import on_its_device
from discogpu.messages import InputWarning, either
from discogpu.oneway.batch import check_enough_permutations, check_findings
from discogpu.oneway.omega import omega_squared
from discogpu.oneway.preparation import OneWay, prepare
from discogpu.oneway.tally import adjusted_tests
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
    stack, codes, notes, (df_between, df_within) = (
        columns.response,
        sample.codes,
        sample.notes,
        sample.df,
    )
    test = OneWayTest(codes, arguments.index, columns.choose_permutations())
    outcomes, raw, corrected = adjusted_tests(test, stack, columns.settings, adjustment, False)
    sums = run(lambda s: column_sums(s, stack, codes, test.index), stack.array, columns.settings)

    varies = outcomes.total > 0
    if not varies.any():
        notes.add(InputWarning("All rows of the response are equal, so F is undefined and p = 1."))
    elif not varies.all():
        notes.add(f"{np.sum(~varies)} constant column(s) have no F, and p = 1.")
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(check_findings(columns, corrected))
    better = either("effect_size", "--effect-size")
    if clusters is not None:
        notes.add(f"omega2 takes the rows as independent. {better} allows for the clusters.")
    if strata is not None:
        notes.add(f"omega2 and 'stands out' pool the strata. {better} allows for them.")
    notes.extend(adjustment_note(adjustment))

    levels, (standing_out, directions) = sample.groups.levels, _standing_out(sums)
    return ByColumnResult(
        columns=column_names(x, sample.response.p),
        statistic=outcomes.ratio * df_within / df_between,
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
