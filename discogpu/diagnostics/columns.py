"""Checks that the columns of a table have the roles that the user meant them to have."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import first_rows, varies_within
from discogpu.messages import InputWarning, Note, ValidityWarning, in_a_formula, listed, option

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")
"""What pandas and R call a column of row names."""
ID_LIKE = re.compile(
    r"(?i:(.*[\W_])?id|#?(sample|subject|patient)[\W_]?(id|name)?|index|row|obs|no\.?|nr\.?)"
    r"|.*[a-z]I[Dd]"
)
"""The names that people give to a column of ids."""


def response_columns(
    names: Sequence[object],
    values: Floats | None,
    factors: Mapping[str, Integers],
    by_dot: bool = True,
) -> Iterator[Note]:
    """Say which columns ``.`` or a file gave, and warn of those that look like no measurement.

    `values` is the (N, columns) response if that is on the host, and `factors` holds the codes of
    the model's factors.
    """
    yield f"The response has {len(names)} column(s): {listed(names)}."
    if values is None or values.shape[1] != len(names):
        return
    top = np.nan_to_num(values[: max(50, 10**6 // len(names))].astype(np.float64))
    faults = dict.fromkeys(_ids(names, top), "looks like an id or only counts the rows")
    for factor, codes in factors.items():
        fixed = _fixed_by(codes + 1, values, top)
        faults |= dict.fromkeys(fixed, f"is fixed by {factor}, as metadata would be")
    faults |= dict.fromkeys(
        _sums(names, top), "is the sum of other columns, which then count twice"
    )
    shown = sorted(faults)[:3]
    for k in shown:
        name, taken, remedy = str(names[k]), "it is", "take it out of the file"
        if by_dot:
            taken, remedy = "'.' makes it", f"begin the formula with '. - {in_a_formula(name)} ~'"
        more = f" So may {len(faults) - 3} more." if len(faults) > 3 and k == shown[-1] else ""
        yield InputWarning(
            f"Column {name!r} {faults[k]}, but {taken} part of the response.{more} "
            f"To leave it out, {remedy}."
        )


def _ids(names: Sequence[object], top: Floats) -> list[int]:
    """The columns of whole numbers that rise from row to row, or are named like ids.

    Ten measurements rise all the way by chance once in 10! times.
    """
    whole, steps = np.all(top % 1 == 0, axis=0), np.diff(top, axis=0)
    counting = np.all(steps == 1, axis=0) | (np.all(steps > 0, axis=0) & (len(top) >= 10))
    return [
        k for k in np.flatnonzero(whole).tolist() if counting[k] or ID_LIKE.fullmatch(str(names[k]))
    ]


def _fixed_by(codes: Integers, values: Floats, top: Floats) -> list[int]:
    """The columns that vary, but never within a level of a factor with three rows a level."""
    if 3 * len(np.unique(codes)) > len(codes):
        return []
    firsts = first_rows(codes)[codes]
    candidates = np.flatnonzero(np.all(top == top[firsts[: len(top)]], axis=0)).tolist()
    columns = ((k, values[:, k] * 1.0) for k in candidates)
    return [k for k, x in columns if np.ptp(x) and np.all(x == x[firsts])]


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
    model's `variables`.

    Up to six values are left to `codes_as_covariate`. Units repeat, so most values must.
    """
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < 7 or np.any(distinct % 1) or np.mean(counts > 1) < 0.8:
        return
    coarser = (other for other in variables if 0 < other.max() < codes.max())
    are_years = 1800 < distinct[0] < 2200
    run_on = np.median(np.diff(distinct)) == 1 and distinct[0] >= 100 and not are_years
    if run_on or ID_LIKE.fullmatch(name) or any(not varies_within(v, codes) for v in coarser):
        yield ValidityWarning(
            f"{name!r} is numeric, so it is a covariate with one degree of freedom, but its "
            f"{len(distinct)} repeated values look like the ids of units such as subjects. If so, "
            "the other p-values are far too small: take it out of the formula, and give "
            f"{option('clusters', name)}."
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
