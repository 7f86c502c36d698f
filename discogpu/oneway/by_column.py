"""In which columns groups differ, and which group stands out in each."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import home_of
from discogpu.engine.data.response import Response
from discogpu.engine.data.stack import Stack
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.session import Session, run
from discogpu.hints import Adjustment, Align, BackendName, LabelsLike, Missing, ResponseLike, Seed
from discogpu.inputs.arguments import check_arguments
from discogpu.inputs.ids import column_names
from discogpu.inputs.stacks import on_its_device
from discogpu.messages import InputWarning, either
from discogpu.models.one_factor import check_a_miss
from discogpu.oneway.adjustment import adjusted_tests
from discogpu.oneway.batch import check_enough_permutations, check_findings, check_max_t
from discogpu.oneway.column_effects import omega_within_blocks
from discogpu.oneway.column_sums import column_sums, standing_out
from discogpu.oneway.effect_size import choose_blocks
from discogpu.oneway.omega import omega_squared
from discogpu.oneway.preparation import OneWay, align_batch, prepare
from discogpu.pvalues.multiplicity import ADJUSTMENTS, adjustment_note, check_adjust
from discogpu.results.by_column import ByColumnResult


def by_column(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    adjust: Adjustment | None = "auto",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> ByColumnResult:
    """Run `disco` on each column, on shared permutations, and rank the columns.

    Parameters
    ----------
    x : array_like, shape (N, p)
        Also a frame or AnnData, whose columns keep their names, or a sparse matrix.
    groups, index, permutations, seed, strata, clusters, align, backend
        As in `disco`.
    adjust : {"auto", "max-t", "min-p", "holm", "bh", None}
        Westfall and Young's max-T and min-P bound the chance of any false finding, and allow for
        columns that go together. Max-T compares the columns' F, and min-P their fitted p-values.
        ``"auto"`` takes max-T if the columns' null distributions are alike, and otherwise min-P, as
        where some columns are sparse.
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
    arguments = check_arguments(index, permutations, seed, None, backend, align)
    adjustment = check_adjust(adjust, [*ADJUSTMENTS, "auto"])
    sample = prepare(
        x, groups, arguments,
        distance=False, metric="euclidean", strata=strata, clusters=clusters, missing=missing,
        minds_units=False,
    )  # fmt: skip
    columns = _each_column(sample)
    codes, notes, (df_between, df_within) = sample.codes, sample.notes, sample.df
    test = OneWayTest(codes, arguments.index, columns.choose_permutations())
    stack = align_batch(columns, "column")
    tests = adjusted_tests(test, stack, columns.settings, adjustment, False)
    outcome, raw, corrected, adjustment = tests.outcome, tests.raw, tests.corrected, tests.adjust
    job = partial(_effects, sample=replace(columns, response=stack))
    omega2, which, directions = run(job, stack.array, columns.settings)

    varies = outcome.total > 0
    if not varies.any():
        notes.add(InputWarning("All rows of the response are equal, so F is undefined and p = 1."))
    elif not varies.all():
        notes.add(f"{np.sum(~varies)} constant column(s) have no F, and p = 1.")
    notes.extend(check_enough_permutations(test, raw, corrected, adjustment))
    notes.extend(check_max_t(stack, adjustment if test.count else None))
    notes.extend(check_findings(columns, corrected, "x[:, b]"))
    least, all_aligned = corrected.min(), bool(stack.is_aligned.all())
    notes.extend(
        check_a_miss(sample.response, codes, sample.restrictions, least, arguments, all_aligned)
    )
    better = either("effect_size", "--effect-size")
    if clusters is not None:
        notes.add(f"omega2 takes the rows as independent. {better} allows for the clusters.")
    if strata is not None and arguments.align is False:
        notes.add(f"omega2 and 'stands out' pool the strata. {better} allows for them.")
    notes.extend(adjustment_note(adjustment))

    levels = sample.groups.levels
    return ByColumnResult(
        columns=column_names(x, sample.response.p),
        statistic=outcome.ratio * df_within / df_between,
        pvalue=raw,
        adjusted_pvalue=corrected,
        omega2=omega2,
        stands_out=tuple(levels[k] if varies[b] else None for b, k in enumerate(which)),
        direction=tuple(directions),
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


def _effects(session: Session, sample: OneWay[Stack]) -> tuple[Floats, Integers, list[str]]:
    """For each column: ω², the group that stands out, and the way in which it does."""
    stack, codes, index = sample.response, sample.codes, sample.arguments.index
    sizes = np.bincount(codes)
    sums = by_gaps = session.part(partial(column_sums, stack=stack, codes=codes, index=index), 0)
    if index != 1:
        by_gaps = session.part(partial(column_sums, stack=stack, codes=codes, index=1), 0)
    omega2 = omega_squared(sums.total[:, 0], sums.within, sizes)
    if (aligned := np.flatnonzero(stack.is_aligned)).size:
        blocks, _ = choose_blocks(codes, sample.restrictions, is_aligned=True)
        omega2[aligned] = omega_within_blocks(session, stack.some(aligned), codes, blocks, index)
    return omega2, *standing_out(sums, by_gaps, sizes)
