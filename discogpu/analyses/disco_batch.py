"""The one-way test of many data sets with one design."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend import executors
from discogpu.backend.base import Floats
from discogpu.backend.choose import choose
from discogpu.backend.settings import Settings, current
from discogpu.engine.distances.stack import Stack
from discogpu.engine.inference.batch import Outcomes, run_batch
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import in_user_units
from discogpu.engine.inference.ties import share_reaching
from discogpu.engine.resampling.permutations import Arrangements, Shuffles
from discogpu.engine.runtime.progress import Meter, progress_bar
from discogpu.engine.runtime.session import Session, run
from discogpu.engine.runtime.slices import pieces
from discogpu.inputs.arguments import Seed, check_flag, check_index, check_permutations, check_seed
from discogpu.inputs.stacks import read_batch
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import NAMES, MaxT, adjusted, check_adjust, warn_of_the_floor
from discogpu.results.batch import BatchResult


def disco_batch(
    x: Any,
    groups: Any,
    *,
    index: float = 1.0,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    adjust: str | None = None,
    keep_null: bool = False,
    backend: str | None = None,
) -> BatchResult:
    """Run `disco` on each of B data sets, genes or voxels that share one design.

    All get the same permutations, so entry b equals ``disco(x[b], groups, ...)`` with that seed.

    Parameters
    ----------
    x : array_like, shape (B, N, p) or (B, N)
        With ``distance=True``, B square or condensed matrices. The columns of a pandas DataFrame
        are aligned with the index of a pandas `groups`.
    groups, index, permutations, seed, distance, metric, strata, clusters, backend
        As in `disco`.
    missing : {"raise", "drop"}
        There is one design, so ``"drop"`` leaves a row out of all data sets if any lacks it.
    adjust : {"holm", "bh", "max-t"}, optional
        Adjust the p-values by Holm, Benjamini–Hochberg or Westfall–Young's step-down max-T.
    keep_null : bool
        Whether to keep the B × R replicates, as ``null_distribution``.

    Returns
    -------
    BatchResult

    Examples
    --------
    Each of the four iris measurements by itself:

    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> dg.disco_batch(x.T, species, adjust="holm", seed=1).adjusted_pvalue
    array([0.004, 0.004, 0.004, 0.004])
    """
    settings, index, seed = current(backend), check_index(index), check_seed(seed)
    permutations, adjust = check_permutations(permutations), check_adjust(adjust, NAMES)
    keep_null = check_flag(keep_null, "keep_null")
    batch = read_batch(x, groups, settings, distance, missing, strata, clusters, metric)
    stack, codes, k = batch.stack, batch.groups.codes, len(batch.groups.levels)
    arrangements, notes = batch.restrictions.for_groups(codes, permutations, seed)
    test, max_t = OneWayTest(codes, index, arrangements), adjust == "max-t"

    with progress_bar(settings.progress) as meter:
        if max_t:
            # It needs the data sets in the order of their F. It also compares replicates with
            # other data sets' F, while the float32 screen settles only near-ties with their own.
            settings = replace(settings, precision="float64")
            table = replace(test, arrangements=Shuffles(seed, 0, stack.n))
            ratio = tally_of(table, stack, settings, meter.part(0.2)).outcomes().ratio
            stack = replace(stack, sets=np.argsort(np.fmax(ratio, -np.inf), kind="stable"))
        tally = tally_of(test, stack, settings, meter.part(1 - 0.2 * max_t), keep_null, max_t)

    found, back = tally.outcomes(), np.argsort(stack.sets)
    if constant := np.count_nonzero(found.total == 0):
        notes.append(warn(f"In {constant} data set(s) all rows are equal: F is undefined, p = 1."))
    factor, pvalue = (stack.n - k) / (k - 1), tally.pvalues()
    between, within, total = (
        in_user_units(dispersion, found.scale, index)[back]
        for dispersion in (found.between, found.within, found.total)
    )
    with np.errstate(all="ignore"):
        r2 = found.between / found.total
    corrected = (
        np.maximum(tally.max_t.pvalues(), pvalue) if tally.max_t else adjusted(pvalue, adjust)
    )
    random = 0 if arrangements.exact else arrangements.count
    notes += warn_of_the_floor(pvalue, corrected, random, adjust, ", or use adjust='max-t'")
    return BatchResult(
        statistic=found.ratio[back] * factor,
        pvalue=pvalue[back],
        adjusted_pvalue=corrected[back],
        between=between,
        within=within,
        total=total,
        r2=r2[back],
        df_between=k - 1,
        df_within=stack.n - k,
        null_distribution=found.null[back] * factor if keep_null else None,
        seed=seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        index=index,
        adjust=adjust,
        dropped=stack.size - stack.n,
        notes=(*notes, *([f"Adjusted by {NAMES[adjust]}."] if adjust else []), *batch.notes),
        metric=stack.metric if stack.p else "precomputed",
    )


class Tally:
    """Takes outcomes as they come, and keeps their replicates only on request."""

    def __init__(self, arrangements: Arrangements, keep_null: bool, max_t: MaxT | None) -> None:
        self.arrangements, self.keep_null = arrangements, keep_null
        self.max_t = max_t
        self._parts: list[Outcomes] = []

    def add(self, part: Outcomes) -> None:
        if self.max_t:
            self.max_t.add(part.ratio, part.null)
        self._parts.append(part if self.keep_null else replace(part, null=np.empty(0)))

    def outcomes(self) -> Outcomes:
        return Outcomes.joined(self._parts)

    def pvalues(self) -> Floats:
        hits = np.concatenate([part.hits for part in self._parts])
        return share_reaching(hits, self.arrangements.count, self.arrangements.exact)


def tally_of(
    test: OneWayTest,
    stack: Stack,
    settings: Settings,
    meter: Meter,
    keep_null: bool = False,
    max_t: bool = False,
) -> Tally:
    """Test each data set. An executor's task gets its own data sets and no others."""

    def new_tally() -> Tally:
        if not max_t:
            return Tally(test.arrangements, keep_null, None)
        rounding = 1e-10 if choose(stack.array, settings).has_float64 else 1e-3
        return Tally(test.arrangements, keep_null, MaxT(test.arrangements.exact, rounding))

    def here(session: Session) -> Tally:
        tally = new_tally()
        run_batch(session, test, stack, keep_null or max_t, tally.add)
        return tally

    if settings.executor is None:
        return run(here, stack.array, settings, meter)

    tally, count, tasks = new_tally(), len(stack.sets), executors.pieces_for(settings.executor)
    most = 2**22 // (test.arrangements.count + stack.n * (stack.p or stack.n))
    parts = (stack.part(few) for few in pieces(count, min(most, -(-count // tasks))))

    def receive(part: Outcomes) -> None:
        tally.add(part)
        meter.advance(len(part.total) / count)

    work = partial(_outcomes, test, executors.for_tasks(settings), keep_null or max_t)
    executors.spread(settings.executor, work, parts, receive)
    return tally


def _outcomes(test: OneWayTest, settings: Settings, keep_null: bool, stack: Stack) -> Outcomes:
    return tally_of(test, stack, settings, Meter(), keep_null).outcomes()
