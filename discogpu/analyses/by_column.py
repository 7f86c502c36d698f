"""In which columns groups differ."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.choose import home_of
from discogpu.backend.settings import current
from discogpu.backend.wording import either, option
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.linear.columns import column_sums
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import Seed, check_index, check_permutations, check_seed
from discogpu.inputs.ids import column_names
from discogpu.inputs.intake import read_sample
from discogpu.inputs.stacks import on_its_device
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import NAMES, check_adjust, warn_of_the_floor
from discogpu.methods.omega import omega_squared
from discogpu.methods.one_way_doubts import batch_doubts
from discogpu.methods.tally import adjusted_tests
from discogpu.results.by_column import ByColumnResult


def by_column(
    x: Any,
    groups: Any,
    *,
    adjust: str | None = "max-t",
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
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
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, adjust = check_permutations(permutations), check_adjust(adjust, NAMES)
    sample = read_sample(x, groups, settings, missing=missing, strata=strata, clusters=clusters)
    points, codes, levels = sample.response, sample.groups.codes, sample.groups.levels
    if points.distance:
        raise TypeError("x must have columns to test, and is a matrix of distances. Use disco.")
    with (home := home_of(points.array)).active():
        stack = Stack(home.transposed(points.array), points.size, np.arange(points.p), points.rows)
    stack, settings = on_its_device(stack, settings)
    arrangements, notes = sample.restrictions.for_groups(codes, permutations, seed)
    test = OneWayTest(codes, index, arrangements)
    found, pvalue, corrected = adjusted_tests(test, stack, settings, adjust, False)
    sums = run(lambda s: column_sums(s, stack, codes, index), stack.array, settings, Meter())
    # Either of two groups stands out as much as the other, so the higher one is named.
    apart = np.round(sums.against_the_rest / np.where(sums.total > 0, sums.total, 1), 9)
    chosen = np.argmax(sums.shift if len(levels) == 2 else apart, axis=1)
    varies, shift = found.total > 0, np.take_along_axis(sums.shift, chosen[:, None], axis=1)[:, 0]
    directions = np.where(
        np.abs(shift) <= 1e-9 * sums.total[:, 0], "", np.where(shift > 0, "higher", "lower")
    )
    if not varies.any():
        notes.append(warn("All rows of the response are equal, so F is undefined and p = 1."))
    elif not varies.all():
        notes.append(f"{np.sum(~varies)} constant column(s) have no F, and p = 1.")
    random = 0 if arrangements.exact else arrangements.count
    other = f", or use {option('adjust', 'max-t')}"
    notes += warn_of_the_floor(pvalue, corrected, random, adjust, other)
    notes += batch_doubts(stack, codes, sample.restrictions, corrected, index, settings)
    if sample.restrictions.clusters is not None:
        better = either("effect_size", "--effect-size")
        notes.append(f"omega2 takes the rows as independent. {better} allows for the clusters.")
    if sample.restrictions.strata is not None:
        better = either("effect_size", "--effect-size")
        notes.append(f"omega2 and 'stands out' pool the strata. {better} allows for them.")
    return ByColumnResult(
        columns=column_names(x, points.p),
        statistic=found.ratio * sample.df[1] / sample.df[0],
        pvalue=pvalue,
        adjusted_pvalue=corrected,
        omega2=omega_squared(sums.total[:, 0], sums.within, np.bincount(codes)),
        stands_out=tuple(levels[k] if v else None for k, v in zip(chosen, varies, strict=True)),
        direction=tuple(directions.tolist()),
        df_between=sample.df[0],
        df_within=sample.df[1],
        adjust=adjust,
        seed=seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        dropped=sample.dropped,
        notes=(*notes, *([f"Adjusted by {NAMES[adjust]}."] if adjust else []), *sample.notes),
        index=index,
    )
