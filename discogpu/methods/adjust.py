"""P-values adjusted for many tests."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.wording import option
from discogpu.inputs.arguments import check_choice
from discogpu.inputs.warn import warn

NAMES = {"holm": "Holm", "bh": "Benjamini–Hochberg", "max-t": "Westfall–Young max-T"}
_SPELLINGS = {
    "benjamini-hochberg": "bh",
    "fdr-bh": "bh",
    "maxt": "max-t",
    "westfall-young": "max-t",
}


def check_adjust(adjust: object, offered: Collection[str]) -> str | None:
    if isinstance(adjust, str):
        spelled = adjust.lower().replace("_", "-")
        adjust = _SPELLINGS.get(spelled, spelled)
    if adjust is None or adjust == "none":
        return None
    if adjust == "max-t" and adjust not in offered:
        raise ValueError(
            f"{option('adjust', 'max-t')} needs tests that share their permutations, but each pair "
            f"of groups is permuted on its own rows. Use {option('adjust', 'holm')}, which also "
            "bounds the chance of any false finding."
        )
    return check_choice(adjust, "adjust", [*offered, "none"])


def adjusted(p: Floats, adjust: str | None) -> Floats:
    """By Holm or Benjamini–Hochberg, over the p-values that are not NaN."""
    result = p.copy()
    if adjust is not None:
        m = np.count_nonzero(~np.isnan(p))
        order, rank = np.argsort(p, kind="stable")[:m], np.arange(1, m + 1)
        if adjust == "holm":
            result[order] = np.maximum.accumulate(p[order] * (m + 1 - rank))
        else:
            result[order] = np.minimum.accumulate((p[order] * m / rank)[::-1])[::-1]
    return np.minimum(result, 1.0)


def warn_of_the_floor(
    p: Floats, adjusted_p: Floats, random: Floats | int, adjust: str | None, mend: str = ""
) -> list[str]:
    """Warn if a test that none of its `random` replicates reached is still not significant."""
    held_back = (p * (random + 1) < 1.5) & (random > 0) & (adjusted_p > 0.05)
    m = np.count_nonzero(~np.isnan(p))
    trial = np.max(random) < 99  # in which chance alone often leaves a test unreached
    if adjust not in ("holm", "bh") or trial or not held_back.any():
        return []
    return [
        warn(
            f"No permutation reached the statistic in {held_back.sum()} of {m} tests, yet with so "
            f"few permutations their adjusted p-value cannot fall below "
            f"{adjusted_p[held_back].min():.3g}. To reach 0.05, give "
            f"{option('permutations', 20 * int(m) - 1)} or more{mend}."
        )
    ]
