"""What tells a column that was laid out by a design from one that was measured."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import crossed, first_rows, rows_of_each, varies_within

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")
"""What pandas and R call a column of row names."""
ID_LIKE = re.compile(
    r"(?i:(.*[\W_])?id|#?(sample|subject|patient)[\W_]?(id|name)?|index|row|obs|no\.?|nr\.?)"
    r"|.*[a-z]I[Dd]"
)
"""The names that people give to a column of ids."""
UNIT_LIKE = re.compile(
    r"((survey|sample|sampling|study|field)[\W_]?)?"
    r"(animal|batch|block|cage|clinic|cluster|donor|family|household|litter|mouse|participant|pen"
    r"|plate|plot|quadrat|rat|school|site|station|tank|transect|well)([\W_]?(no\.?|nr|num(ber)?|code))?",
    re.IGNORECASE,
)
"""And to a column that numbers units."""
SETTING_LIKE = re.compile(
    r"((survey|sample|sampling|study|collection)[\W_]?)?"
    r"(year|month|week|day|visit|time[\W_]?point|dose|rep(licate)?)([\W_]?(no\.?|nr|num(ber)?))?"
    r"(\s*\(.*\))?|metadata[\W_].*",
    re.IGNORECASE,
)
"""And to one that says when or how a row was observed."""


def names_units(name: str) -> bool:
    return bool(ID_LIKE.fullmatch(name) or UNIT_LIKE.fullmatch(name))


def is_named_like_metadata(name: str) -> bool:
    return names_units(name) or bool(SETTING_LIKE.fullmatch(name))


def are_years(distinct: Floats) -> bool:
    """Whether these sorted numbers are whole, and lie within the last few generations."""
    return bool(distinct[0] >= 1900 and distinct[-1] <= 2100 and np.all(distinct % 1 == 0))


def sign_of_design(
    name: str, values: Floats, factors: Mapping[str, Integers], among: int = 1
) -> str | None:
    """Why a column of repeated numbers looks like part of the design, if it does.

    `factors` has the codes of the model's factors. A measurement with a strong effect is nested in
    a factor too, and scores may be even by chance, so the rows must be laid out more regularly than
    chance would have it in one column `among` so many.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    if not 2 <= len(distinct) <= len(values) / 2:
        return None
    is_metadata = is_named_like_metadata(name) or are_years(distinct)
    for factor, levels in factors.items():
        if 0 < levels.max() < codes.max() and not varies_within(levels, codes):
            parts = [
                np.unique(codes[rows], return_inverse=True)[1] for rows in rows_of_each(levels)
            ]
            tables = [np.bincount(part) for part in parts]
            chance = min(_chance_of_evenness(tables), math.prod(map(_chance_of_order, parts)))
            if is_metadata or chance < 0.01 or _numbers_units(distinct, codes, levels):
                return f"is nested in {factor}, as a dose, a year or a cage would be"
    chance = min(_chance_of_evenness([np.bincount(codes)]), _chance_of_order(codes))
    if factors and (cells := crossed(*factors.values())).max() < len(codes) / len(distinct):
        tables = [np.bincount(codes[rows], minlength=len(distinct)) for rows in rows_of_each(cells)]
        chance = min(chance, _chance_of_evenness(tables))
    if among * chance < 0.002:
        return "is a grid of codes, as sites or months would be"
    return "looks like metadata, by its name or as years" if is_metadata else None


def _numbers_units(distinct: Floats, codes: Integers, levels: Integers) -> bool:
    """Whether nested whole numbers run on, stand in runs of rows, or interleave the levels."""
    if np.any(distinct % 1) or len(codes) < 3 * len(distinct):
        return False
    run_on = len(distinct) >= 8 and np.all(np.diff(distinct) == 1)
    in_runs = len(distinct) >= 4 and np.count_nonzero(np.diff(codes)) < len(distinct)
    interleave = np.count_nonzero(np.diff(levels[first_rows(codes)])) > levels.max() + 2
    return bool(run_on or in_runs or interleave)


def _chance_of_evenness(tables: Sequence[Integers]) -> float:
    """The lower tail of χ², for the counts of equally likely values in each of some sets of rows.

    An eighth for each count corrects for their being whole. Rounded measurements are a little more
    even than χ² expects, since a value that never occurs is not counted. So χ² must also be under
    a quarter of its degrees of freedom.
    """
    from scipy.special import chdtr

    tables = [counts for counts in tables if len(counts) > 1]
    df = sum(len(counts) - 1 for counts in tables)
    chi_squared = sum(np.sum((c - c.mean()) ** 2 + 1 / 8) / c.mean() for c in tables)
    return float(chdtr(df, chi_squared)) if 0 < chi_squared <= df / 4 else 1.0


def _chance_of_order(codes: Integers) -> float:
    """That of k values which take turns in runs of one length, if these do: about k! / kᴺ."""
    starts, k = np.flatnonzero(np.diff(codes, prepend=-1)), int(codes.max()) + 1
    turns, lengths = codes[starts], np.diff(starts, append=len(codes))
    if len(codes) < 2 * k or np.ptp(lengths) or np.any(turns[k:] != turns[:-k]):
        return 1.0
    return min(1.0, 3 * math.exp(math.lgamma(k + 1) - len(codes) * math.log(k)))
