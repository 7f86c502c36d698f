"""A left side of ``.``: saying which columns it took, and noticing those that only number rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from discogpu.backend.base import Floats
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


def describe(names: Sequence[object], values: Floats | None) -> list[str]:
    """Notes on the columns of the response. `values` is (N, columns), if it is on the host."""
    notes = [f"The response has {len(names)} column(s): {listed(names)}."]
    if values is None or values.shape[1] != len(names):
        return notes
    top = np.nan_to_num(values[: max(50, 10**6 // len(names))])
    whole, steps = np.all(top % 1 == 0, axis=0), np.diff(top, axis=0)
    counting = np.all(steps == 1, axis=0) | (np.all(steps > 0, axis=0) & (len(top) >= 10))
    for k in np.flatnonzero(whole).tolist():
        if counting[k] or ID_LIKE.fullmatch(str(names[k])):
            name = str(names[k])
            mend = f". - {in_a_formula(name)} ~"
            notes.append(
                warn(
                    f"Column {name!r} looks like an id or only counts the rows, but '.' makes it "
                    f"part of the response. To leave it out, begin the formula with '{mend}'."
                )
            )
    return notes
