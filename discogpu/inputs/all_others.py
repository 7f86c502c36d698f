"""Saying which columns ``.`` or a file gave as the response, and noticing the unlikely ones."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.inputs.arguments import in_a_formula
from discogpu.inputs.warn import warn

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")
"""What pandas and R call a column of row names."""
ID_LIKE = re.compile(
    r"(?i:(.*[\W_])?id|#?(sample|subject|patient)[\W_]?(id|name)?|index|row|obs|no\.?|nr\.?)"
    r"|.*[a-z]I[Dd]"
)


def listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "")


def describe(
    names: Sequence[object],
    values: Floats | None,
    factors: Mapping[str, Integers],
    by_dot: bool = True,
) -> list[str]:
    """Notes on the columns that were taken, and warnings of those that look like no measurement.

    `values` is (N, columns), if it is on the host.
    """
    notes = [f"The response has {len(names)} column(s): {listed(names)}."]
    if values is None or values.shape[1] != len(names):
        return notes
    top = np.nan_to_num(values[: max(50, 10**6 // len(names))].astype(np.float64))
    whole, steps = np.all(top % 1 == 0, axis=0), np.diff(top, axis=0)
    counting = np.all(steps == 1, axis=0) | (np.all(steps > 0, axis=0) & (len(top) >= 10))
    faults = {
        k: "looks like an id or only counts the rows"
        for k in np.flatnonzero(whole).tolist()
        if counting[k] or ID_LIKE.fullmatch(str(names[k]))
    }
    for factor, codes in factors.items():
        codes = codes + 1
        firsts = first_rows(codes)[codes]
        if 3 * len(np.unique(codes)) <= len(codes):
            early = np.flatnonzero(np.all(top == top[firsts[: len(top)]], axis=0))
            fixed = (
                k
                for k in early.tolist()
                if np.ptp(v := values[:, k] * 1.0) and np.all(v == v[firsts])
            )
            faults |= dict.fromkeys(fixed, f"is fixed by {factor}, as metadata would be")
    faults |= dict.fromkeys(
        _sums(names, top), "is the sum of other columns, which then count twice"
    )
    for k in sorted(faults)[:3]:
        name = str(names[k])
        mend = (
            f"begin the formula with '. - {in_a_formula(name)} ~'"
            if by_dot
            else "take it out of the file"
        )
        more = ""
        if len(faults) > 3 and k == sorted(faults)[2]:
            more = f" So may {len(faults) - 3} more."
        taken = "'.' makes it" if by_dot else "it is"
        notes.append(
            warn(
                f"Column {name!r} {faults[k]}, but {taken} part of the response.{more} "
                f"To leave it out, {mend}."
            )
        )
    return notes


def _sums(names: Sequence[object], top: Floats) -> list[int]:
    """A total, or a higher rank whose lineage begins that of another, as MetaPhlAn lists them."""
    parents = {
        re.sub(r"\s*[|;][^|;]*$", "", str(name)) for name in names if re.search("[|;]", str(name))
    }
    rest = top.sum(axis=1, keepdims=True) - top
    totals = np.all(np.abs(rest - top) <= 1e-4 * np.abs(top), axis=0) & (np.ptp(top, axis=0) > 0)
    return [
        k for k, name in enumerate(names) if str(name) in parents or (totals[k] and len(names) > 2)
    ]
