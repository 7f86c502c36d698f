"""From the engine's dispersions to the numbers that a result reports."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.settings import Settings
from discogpu.engine.distances.inspection import finest_dispersion
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.outcome import Outcome
from discogpu.engine.inference.ties import pvalues, stopping_point
from discogpu.engine.resampling.permutations import Arrangements
from discogpu.engine.runtime.progress import Meter
from discogpu.engine.runtime.session import Session, run
from discogpu.inputs.warn import warn


def tested(
    outcome: Outcome, term: int, arrangements: Arrangements, factor: float
) -> dict[str, Any]:
    """The fields of a permutation test whose statistic is `factor` times the term's S/W."""
    null, ratio = outcome.null[term], outcome.ratio[term]
    if end := stopping_point(null, ratio, after := arrangements.stop_after):
        null = null[:end]  # an executor's shares have each run on to a stop of their own
    statistic = float(ratio) * factor
    null *= factor
    return {
        "statistic": statistic,
        "pvalue": after / end
        if after and end
        else float(pvalues(null, statistic, arrangements.exact)),
        "null_distribution": null,
        "permutations": len(null),
        "exact": arrangements.exact,
    }


def share_of_total(outcome: Outcome, term: int) -> float:
    return float(outcome.between[term]) / outcome.total if outcome.total else float("nan")


def doubts(outcome: Outcome, response: Response, index: float, settings: Settings) -> list[str]:
    """Warn of a response that the test can say nothing about, or that breaks its theory."""
    if outcome.total == 0:
        return [warn("All rows of the response are equal, so T = 0, F is undefined and p = 1.")]
    if response.origin != "euclidean" and min(outcome.within, *outcome.between) < 0:
        return [
            warn(
                "A dispersion is negative, so these distances to this index are not of negative "
                "type, as Euclidean ones are. A smaller index may mend that."
            )
        ]
    return warn_of_lost_digits(outcome, response, index, settings)


def warn_of_lost_digits(
    outcome: Outcome, response: Response, index: float, settings: Settings
) -> list[str]:
    if outcome.total and _digits_lost(outcome, response, index, settings):
        return [
            warn(
                "Digits were lost: some rows lie so far from the others that the differences among "
                "the rest drown in rounding, so F and the p-value cannot be trusted. Look for a "
                "wild value or subtract the large offsets, or lower the index."
            )
        ]
    return []


def _digits_lost(outcome: Outcome, response: Response, index: float, settings: Settings) -> bool:
    """Whether ties, or a W of nearly 0, come from rounding and not from equal rows."""
    pairs = zip(outcome.null, outcome.ratio, strict=False)
    tied = any(np.count_nonzero(null == ratio) > 1 + 0.05 * len(null) for null, ratio in pairs)
    cancelled = len(outcome.between) > 1 and outcome.within < 1e-9 * outcome.total
    if not (tied or cancelled):
        return False

    def drowned(session: Session) -> bool:
        finest = finest_dispersion(session, response, index, outcome.scale)
        return finest < session.tolerance**0.7 * outcome.total

    return run(drowned, response.array, settings, Meter())
