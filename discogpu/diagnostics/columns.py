"""Checks that the columns of a table have the roles that the user meant them to have."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.diagnostics.patterns import (
    ID_LIKE,
    SETTING_LIKE,
    are_dates,
    is_named_like_metadata,
    names_units,
    sign_of_design,
)
from discogpu.engine.codes import first_rows, varies_within
from discogpu.engine.distances.inspection import rows_from_all_over
from discogpu.messages import InputWarning, ValidityWarning, in_a_formula, option

LOOKED_AT = 10**6
"""About as many values of a response are looked at in each of its checks."""
MOST_FRACTIONS = 1000
"""A column with fractions, and with more values than this, was measured."""


def doubtful_responses(
    names: Sequence[object],
    values: Floats,
    rows: Integers,
    factors: Mapping[str, Integers],
    clusters: Integers | None,
) -> dict[str, str]:
    """The columns of a response that look like no measurement, each with the reason.

    `values` is (all rows, columns), and `factors` and `clusters` have codes for the `rows` in use.
    """
    top = values[rows[: max(50, LOOKED_AT // len(names))]].astype(np.float64)
    faults = _of_the_design(names, values, rows, factors)
    if clusters is not None:
        fixed = _fixed_by(clusters, values, rows, top, rarest=4)
        faults |= dict.fromkeys(fixed, "is fixed within each cluster, as metadata would be")
    faults |= dict.fromkeys(_ids(names, top), "looks like an id or only counts the rows")
    is_presence = np.all((top == 0) | (top == 1), axis=0)  # which may well follow a factor
    is_presence &= np.count_nonzero(is_presence) > max(2, len(names) / 2)
    for factor, codes in factors.items():
        fixed = [k for k in _fixed_by(codes, values, rows, top) if not is_presence[k]]
        faults |= dict.fromkeys(fixed, f"is fixed by {factor}, as metadata would be")
    faults |= dict.fromkeys(
        _sums(names, top), "is the sum of other columns, which then count twice"
    )
    return {str(names[k]): faults[k] for k in sorted(faults)}


def _of_the_design(
    names: Sequence[object], values: Floats, rows: Integers, factors: Mapping[str, Integers]
) -> dict[int, str]:
    """The columns that show a `sign_of_design`.

    It looks at those with the names or values of metadata, and of many others that repeat their
    values at those at either end. If all columns look alike, that tells nothing.
    """
    count = len(names)
    few = values[rows[rows_from_all_over(len(rows), max(50, LOOKED_AT // count))]]
    few.sort(axis=0)
    ties = np.count_nonzero(few[1:] == few[:-1], axis=0)
    is_told = are_dates(few) | [is_named_like_metadata(str(name)) for name in names]
    repeats = ties >= len(few) ** 2 // (4 * len(rows))
    repeats &= (len(few) - ties <= MOST_FRACTIONS) | np.all(few % 1 == 0, axis=0)
    likeliest = sorted(
        np.flatnonzero((is_told | repeats) & (few[0] < few[-1])).tolist(),
        key=lambda k: (not is_told[k], min(k, count - k)),
    )[: np.clip(2 * LOOKED_AT // len(rows), 10, 60)]
    signs = {
        k: sign_of_design(str(names[k]), values[rows, k], factors, len(likeliest))
        for k in likeliest
    }
    faults = {
        k: sign
        for k, sign in signs.items()
        if sign and (is_told[k] or not _repeats_in_copies(values, rows, k))
    }
    return faults if len(faults) < min(count, 10) else {}


def _repeats_in_copies(values: Floats, rows: Integers, column: int) -> bool:
    """Whether a column's last repeats are those of whole rows, as in a table pasted twice."""
    codes = np.unique(values[rows, column], return_inverse=True)[1]
    firsts = first_rows(codes)[codes]
    later = np.flatnonzero(firsts != np.arange(len(rows)))[-20:]
    return bool(np.mean(np.all(values[rows[later]] == values[rows[firsts[later]]], axis=1)) > 0.5)


def _ids(names: Sequence[object], top: Floats) -> list[int]:
    """The columns of whole numbers that number the rows in some order, or are named like ids.

    Ten measurements rise all the way by chance once in 10! times. Where most columns number the
    rows in no order, they are ranks.
    """
    whole, steps = np.all(top % 1 == 0, axis=0), np.diff(top, axis=0)
    counting = np.all(steps == 1, axis=0) | (np.all(steps > 0, axis=0) & (len(top) >= 10))
    spanning = np.flatnonzero(whole & (np.ptp(top, axis=0) == len(top) - 1) & (len(top) >= 10))
    shuffled = [k for k in spanning if len(np.unique(top[:, k])) == len(top)]
    if 2 * len(shuffled) < len(names):
        counting[shuffled] = True
    return [
        k for k in np.flatnonzero(whole).tolist() if counting[k] or ID_LIKE.fullmatch(str(names[k]))
    ]


def _fixed_by(
    codes: Integers, values: Floats, rows: Integers, top: Floats, rarest: int = 1
) -> list[int]:
    """The columns that never vary within a level, where there are three rows a level.

    At least `rarest` levels must differ from the commonest value.
    """
    if 3 * (codes.max() + 1) > len(codes):
        return []
    leaders = first_rows(codes)
    firsts = leaders[codes]
    candidates = np.flatnonzero(np.all(top == top[firsts[: len(top)]], axis=0)).tolist()
    return [
        k
        for k, x in ((k, values[rows, k]) for k in candidates)
        if np.all(x == x[firsts])
        and len(leaders) - np.unique(x[leaders], return_counts=True)[1].max() >= rarest
    ]


def _sums(names: Sequence[object], top: Floats) -> list[int]:
    """The columns that are a total, or a higher rank of a lineage as MetaPhlAn lists them.

    A total is matched to four digits, since files round their numbers.
    """
    parents = {
        re.sub(r"\s*[|;][^|;]*$", "", str(name)) for name in names if re.search("[|;]", str(name))
    }
    rest = top.sum(axis=1, keepdims=True) - top
    totals = np.all(np.abs(rest - top) <= 1e-4 * np.abs(top), axis=0) & (np.ptp(top, axis=0) > 0)
    return [
        k for k, name in enumerate(names) if str(name) in parents or (totals[k] and len(names) > 2)
    ]


def ids_as_covariate(
    name: str, values: Floats, variables: Iterable[Integers]
) -> Iterator[ValidityWarning]:
    """Warn of whole numbers that each mark a few rows, and look like ids of units.

    They do if they are named so, run on from 100 or more and are no years, or decide another of the
    model's `variables`. So do a dozen or more that have equally many rows and haphazard gaps, which
    doses and days do not.

    Up to six values are left to `codes_as_covariate`. Units repeat, so most values must.
    """
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < 7 or np.any(distinct % 1) or np.mean(counts > 1) < 0.8:
        return
    coarser = (other for other in variables if 0 < other.max() < codes.max())
    are_years = 1800 < distinct[0] < 2200
    run_on = np.median(np.diff(distinct)) == 1 and distinct[0] >= 100 and not are_years
    are_haphazard = np.mean(np.diff(distinct, 2) < 0) >= 0.25 and not SETTING_LIKE.fullmatch(name)
    are_alike = len(distinct) >= 12 and np.mean(counts == np.median(counts)) >= 0.9
    decide_another = any(not varies_within(v, codes) for v in coarser)
    if names_units(name) or run_on or (are_haphazard and are_alike) or decide_another:
        yield ValidityWarning(
            f"{name!r} is numeric, so it is a covariate with one degree of freedom, but its "
            f"{len(distinct)} repeated values look like the ids of units such as subjects. If so, "
            "the other p-values are far too small: take it out of the formula, and give "
            f"{option('clusters', name)}. If it was measured once for each such unit, keep it in "
            "the formula, and give that too."
        )


def codes_as_covariate(name: str, values: Floats) -> Iterator[InputWarning]:
    """Warn of a few whole numbers. Two make the same model as a factor, so they draw no warning.

    Doses and ages seldom take six values or fewer, and codes that count up from 0 or 1 may run to
    50.
    """
    distinct = np.unique(values)
    counts_up = distinct[0] in (0, 1) and np.all(np.diff(distinct) == 1)
    few = 3 <= len(distinct) <= min(len(values) // 2, 50 if counts_up else 6)
    if few and np.all(distinct % 1 == 0):
        written = in_a_formula(name)
        yield InputWarning(
            f"{name!r} is numeric, so it is a covariate with one degree of freedom, but its "
            f"{len(distinct)} values look like level codes. Write C({written}) for a factor, "
            f"or I({written}) to keep the covariate without this warning."
        )
