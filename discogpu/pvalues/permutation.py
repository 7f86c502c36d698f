"""From the engine's replicates to the fields that a result has for a permutation test."""

from __future__ import annotations

from typing import TypedDict

from discogpu.backend.base import Floats
from discogpu.engine.procedures.outcome import Outcome
from discogpu.engine.procedures.ties import pvalues, stopping_point
from discogpu.engine.resampling.permutations import Arrangements


class PermutationTest(TypedDict):
    """The fields that all results with a permutation test share."""

    statistic: float
    pvalue: float
    null_distribution: Floats
    permutations: int
    exact: bool


def permutation_test(
    outcome: Outcome, term: int, arrangements: Arrangements, df_ratio: float
) -> PermutationTest:
    """The test of one term, whose statistic is F = `df_ratio` · S/W.

    A test that stopped after h hits in r replicates has p = h / r (Besag and Clifford, 1991). The
    replicates may fill much of the memory, so the outcome's own are rescaled in place, and it must
    not be tested twice.
    """
    null, ratio, hits = outcome.null[term], outcome.ratio[term], arrangements.stop_after
    if end := stopping_point(null, ratio, hits):
        null = null[:end]  # an executor's shares have each run on to a stop of their own
    statistic = float(ratio) * df_ratio
    null *= df_ratio
    return PermutationTest(
        statistic=statistic,
        pvalue=hits / end if hits and end else float(pvalues(null, statistic, arrangements.exact)),
        null_distribution=null,
        permutations=len(null),
        exact=arrangements.exact,
    )
