"""P-values adjusted for many tests."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from discogpu.backend.base import Floats
from discogpu.engine.inference.ties import pvalues
from discogpu.inputs.arguments import check_choice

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


class MaxT:
    """Westfall and Young's step-down max-T, fed the tests in rising order of their statistic."""

    def __init__(self, exact: bool) -> None:
        self.exact = exact
        self.highest: Floats | float = -np.inf
        self.parts: list[Floats] = []

    def add(self, statistic: Floats, null: Floats) -> None:
        """Compare each statistic with the largest replicates of itself and all weaker tests."""
        highest = np.maximum.accumulate(np.fmax(null, self.highest), axis=0)
        self.highest = highest[-1]
        # Equal statistics of two data sets may differ by rounding.
        self.parts.append(pvalues(highest, statistic * (1 - 1e-10), self.exact))

    def pvalues(self) -> Floats:
        return np.maximum.accumulate(np.concatenate(self.parts)[::-1])[::-1]
