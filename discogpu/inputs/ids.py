"""Sample ids: which objects carry them, and matching one list of them to another."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from discogpu.backend.base import Integers
from discogpu.inputs.foreign import is_gpu_frame, made_by, pandas_index


def is_distance_matrix(x: Any) -> bool:
    """Whether `x` is scikit-bio's ``DistanceMatrix``."""
    return made_by(x, "skbio") and hasattr(x, "ids") and hasattr(x, "condensed_form")


def is_anndata(x: Any) -> bool:
    return made_by(x, "anndata") and hasattr(x, "obs_names")


def ids_of(x: Any) -> Any:
    """The ids of the rows as a pandas Index, or None."""
    if is_distance_matrix(x):
        import pandas as pd

        return pd.Index(x.ids)
    if is_gpu_frame(x) and hasattr(getattr(x, "index", None), "to_pandas"):
        return x.index.to_pandas()
    return x.obs_names if is_anndata(x) else pandas_index(x)


def column_names(x: Any, count: int) -> tuple[Any, ...]:
    names = x.var_names if is_anndata(x) else getattr(x, "columns", None)
    if names is None and count == 1 and getattr(x, "name", None) is not None:
        names = [x.name]
    return tuple(range(count) if names is None else names)


def only_counts(ids: Any) -> bool:
    """Whether these are the numbers that pandas gives to rows with no names."""
    return ids.dtype.kind in "iu" and ids.tolist() == list(range(len(ids)))


def positions(wanted: Any, given: Any, owner: str, argument: str, advice: str = "") -> Integers:
    """Where each of `owner`'s ids stands among those of `argument`, which may have more."""
    adding = "" if advice else "Add it, or make the ids the index with set_index. "
    advice = (
        advice
        or f"To pair the rows by position, pass {argument} as a NumPy array, with to_numpy()."
    )
    named = np.flatnonzero(~given.isna()) if given.nlevels == 1 else np.arange(len(given))
    given = given[named]  # blank rows are left out
    if given.dtype.kind == "f" and np.all(given % 1 == 0):  # which they had made of whole numbers
        given = given.astype(np.int64)
    if (wanted.dtype.kind in "iu") != (given.dtype.kind in "iu"):  # a file's 7 may be "7" or 7
        wanted, given = wanted.map(str), given.map(str)
    for ids, name in ((wanted, owner), (given, argument)):
        if not ids.is_unique:
            raise ValueError(
                f"The id {ids[ids.duplicated()].tolist()[0]!r} is repeated in {name}, so the "
                f"indexes of {owner} and {argument} cannot be aligned. {advice}"
            )
    places = given.get_indexer(wanted)
    if lost := wanted[places < 0].tolist():
        others = f", nor have {len(lost) - 1} more" if len(lost) > 1 else ""
        spare = {loosely(label): label for label in given[~given.isin(wanted)].tolist()}
        if alike := [(label, spare[loosely(label)]) for label in lost if loosely(label) in spare]:
            raise ValueError(
                f"The ids differ in {_difference(*alike[0])}: {owner} has {alike[0][0]!r} where "
                f"{argument} has {alike[0][1]!r}. Write them alike; {len(alike)} differ in some "
                "such way."
            )
        raise ValueError(
            f"The sample {lost[0]!r} of {owner} has no row in {argument}{others}, so the "
            f"indexes of {owner} and {argument} cannot be aligned. {adding}{advice}"
        )
    return named[places]


def loosely(label: object) -> str:
    """An id without what programs change: case, punctuation, leading zeros, and R's leading X."""
    if re.fullmatch(r"-?\d*[.,]\d+", str(label)):  # a measurement, whose sign and point matter
        return str(label)
    text = re.sub(r"^x(?=\d)", "", str(label).casefold())
    return " ".join(re.findall(r"[^\W\d_]+|[1-9]\d*|0(?!\d)", text))


def _difference(a: object, b: object) -> str:
    """How two ids differ that are `loosely` the same."""
    first, second = (str(label).casefold() for label in (a, b))
    if first == second:
        return "case"
    if re.sub(r"[\W_]", "", first) == re.sub(r"[\W_]", "", second):
        return "punctuation, which R changes in the names of columns"
    return "leading zeros, which spreadsheets drop, or the X that R puts before a digit"


def left_out_note(count: int) -> list[str]:
    return [f"Metadata for {count} absent sample(s) was left out."] if count else []
