"""What tells a column that was laid out by a design from one that was measured."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import crossed, first_rows, rows_of_each, varies_within

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")
"""What pandas and R call a column of row names."""
ID_LIKE = re.compile(
    r"(?i:(.*[\W_])?id|#?(sample|subject|patient)[\W_]?(id|name|no\.?|nr|num(ber)?|code)?"
    r"|u?subjid|mrn|index|row|obs|no\.?|nr\.?)"
    r"|.*[a-z]I[Dd]"
)
"""The names that people give to a column of ids."""
UNIT_LIKE = re.compile(
    r"((survey|sample|sampling|study|field)[\W_]?)?"
    r"(animal|batch|block|cage|clinic|cluster|donor|family|household|litter|mouse|participant|pen"
    r"|person|plate|plot|quadrat|rat|school|site|station|tank|transect|well)"
    r"([\W_]?(no\.?|nr|num(ber)?|code))?",
    re.IGNORECASE,
)
"""And to a column that numbers units."""
SETTING_LIKE = re.compile(
    r"((survey|sample|sampling|study|collection)[\W_]?)?"
    r"(year|yr|month|week|day|date|visit|time[\W_]?point|rep(licate)?)([\W_]?(no\.?|nr|num(ber)?))?"
    r"(\s*\(.*\))?|dose([\W_]+[mµμnu]?(g|gy|l|m|mol)([\W_].*)?|\s*\(.*\))?|metadata[\W_].*",
    re.IGNORECASE,
)
"""And to one that says when or how a row was observed."""


def names_units(name: str) -> bool:
    return bool(ID_LIKE.fullmatch(name) or UNIT_LIKE.fullmatch(name))


def is_named_like_metadata(name: str) -> bool:
    return names_units(name) or bool(SETTING_LIKE.fullmatch(name))


def are_dates(values: Floats) -> NDArray[np.bool_]:
    """Whether each column is years of the last few generations, or days such as 20210501."""
    lowest, highest = values.min(axis=0), values.max(axis=0)
    are_years = (lowest >= 1900) & (highest <= 2100)
    are_days = (lowest >= 1900_01_01) & (highest <= 2100_12_31)
    if np.any(are_days):
        are_days &= np.all((values % 100 <= 31) & (values // 100 % 100 <= 12), axis=0)
    return (are_years | are_days) & np.all(values % 1 == 0, axis=0)


def sign_of_design(
    name: str, values: Floats, factors: Mapping[str, Integers], among: int = 1
) -> str | None:
    """Why a column of numbers looks like part of the design, if it does.

    `factors` has the codes of the model's factors. A measurement with a strong effect is nested in
    a factor too, and scores may be even by chance, so the rows must be laid out more regularly than
    chance would have it in one column `among` so many.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    is_metadata = len(distinct) > 1 and (is_named_like_metadata(name) or are_dates(distinct))
    by_name = "looks like metadata, by its name or as dates" if is_metadata else None
    if not 2 <= len(distinct) <= len(values) / 2:
        return None if np.any(distinct % 1) else by_name  # a litter may be leaves, in grams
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
    return by_name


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
