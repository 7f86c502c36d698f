"""P-values adjusted for many tests."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.diagnostics.design import SIGNIFICANT
from discogpu.inputs.arguments import check_choice
from discogpu.messages import ValidityWarning, option

ADJUSTMENTS = {
    "holm": "Holm",
    "bh": "Benjamini–Hochberg",
    "max-t": "Westfall–Young max-T",
    "min-p": "Westfall–Young min-P",
}
SHARING = "max-t", "min-p", "auto"
"""The adjustments for tests that share their permutations. The last chooses between the others."""
_SPELLINGS = {
    "benjamini-hochberg": "bh",
    "fdr-bh": "bh",
    "maxt": "max-t",
    "minp": "min-p",
    "westfall-young": "max-t",
}


def check_adjust(adjust: object, offered: Collection[str]) -> str | None:
    """The adjustment's own name, from any spelling that other packages use, or None."""
    if isinstance(adjust, str):
        spelled = adjust.lower().replace("_", "-")
        adjust = _SPELLINGS.get(spelled, spelled)
    if adjust is None or adjust == "none":
        return None
    if isinstance(adjust, str) and adjust in SHARING and adjust not in offered:
        raise ValueError(
            f"{option('adjust', adjust)} needs tests that share their permutations, but each pair "
            f"of groups is permuted on its own rows. Use {option('adjust', 'holm')}, which also "
            "bounds the chance of any false finding."
        )
    return check_choice(adjust, "adjust", [*offered, "none"])


def adjusted(p: Floats, adjust: str | None) -> Floats:
    """The p-values adjusted by Holm (1979) or Benjamini and Hochberg (1995). A NaN counts as no
    test.
    """
    result = p.copy()
    if adjust is not None:
        m = np.count_nonzero(~np.isnan(p))
        order, rank = np.argsort(p, kind="stable")[:m], np.arange(1, m + 1)
        if adjust == "holm":
            result[order] = np.maximum.accumulate(p[order] * (m + 1 - rank))
        else:
            result[order] = np.minimum.accumulate((p[order] * m / rank)[::-1])[::-1]
    return np.minimum(result, 1.0)


def adjustment_note(adjust: str | None) -> list[str]:
    return [f"Adjusted by {ADJUSTMENTS[adjust]}."] if adjust else []


def too_few_permutations(
    raw: Floats, corrected: Floats, random: Integers | int, adjust: str | None, remedy: str
) -> Iterator[ValidityWarning]:
    """Warn if a test that none of its `random` replicates reached is still not significant.

    With under 99 replicates the run is taken as a trial, where chance alone often does that.
    """
    held_back = (raw * (random + 1) < 1.5) & (random > 0) & (corrected > SIGNIFICANT)
    if adjust in ("holm", "bh") and np.max(random) >= 99 and held_back.any():
        tests = int(np.count_nonzero(~np.isnan(raw)))
        yield ValidityWarning(
            f"No permutation reached the statistic in {held_back.sum()} of {tests} tests, yet with "
            "so few permutations their adjusted p-value cannot fall below "
            f"{corrected[held_back].min():.3g}. To reach 0.05, give "
            f"{option('permutations', 20 * tests - 1)} or more{remedy}."
        )
