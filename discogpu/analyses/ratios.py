"""From the engine's dispersions to the numbers that a result reports."""

from __future__ import annotations

from typing import Any

from discogpu.design.warn import warn
from discogpu.engine.outcome import Outcome
from discogpu.engine.permutations import Arrangements
from discogpu.engine.ties import pvalues


def tested(
    outcome: Outcome, term: int, arrangements: Arrangements, factor: float
) -> dict[str, Any]:
    """The fields of a permutation test whose statistic is `factor` times the term's S/W."""
    statistic, null = float(outcome.ratio[term]) * factor, outcome.null[term]
    null *= factor
    return {
        "statistic": statistic,
        "pvalue": float(pvalues(null, statistic, arrangements.exact)),
        "null_distribution": null,
        "permutations": arrangements.count,
        "exact": arrangements.exact,
    }


def share_of_total(outcome: Outcome, term: int) -> float:
    return float(outcome.between[term]) / outcome.total if outcome.total else float("nan")


def doubts(outcome: Outcome, distance: bool) -> list[str]:
    """Warn of a response that the test can say nothing about, or that breaks its theory."""
    if outcome.total == 0:
        return [warn("All rows of the response are equal, so T = 0, F is undefined and p = 1.")]
    if distance and min(outcome.within, *outcome.between) < 0:
        return [
            warn(
                "A dispersion is negative, so these distances to this index are not of negative "
                "type, as Euclidean ones are. A smaller index may mend that."
            )
        ]
    return []
