"""A user's numbers as an array, without a copy where they already are one."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Array
from discogpu.backend.choose import home_of, is_device_array
from discogpu.backend.on_disk import OnDisk, is_on_disk
from discogpu.backend.with_numpy import is_sparse
from discogpu.inputs.foreign import is_gpu_frame, is_missing, made_by
from discogpu.inputs.ids import is_anndata, is_distance_matrix


def read_numbers(x: Any, argument: str) -> Array:
    """A real array on the device where `x` lives, with NaN for whatever is missing."""
    if is_distance_matrix(x) or is_anndata(x):
        x = x.data if is_distance_matrix(x) else x.X
    if made_by(x, "skbio") and hasattr(x, "samples"):
        raise TypeError(
            f"{argument} is an ordination. Give the DistanceMatrix from which it was made, or for "
            "the axes that it kept, its table .samples."
        )
    if is_gpu_frame(x):
        x = _from_gpu_frame(x, argument)
    if is_device_array(x):
        home = home_of(x)
        if home.xp.isdtype(x.dtype, "complex floating"):
            raise _complex(argument)
        return home.adopt(x)
    if is_on_disk(x) and len(x.shape) > 1 and np.dtype(x.dtype).kind in "biuf":
        return OnDisk(x)
    if is_sparse(x):
        from scipy.sparse import csr_array

        x = csr_array(x) if x.ndim == 2 else x.toarray()
    elif made_by(x, "pandas") or made_by(x, "polars"):
        x = _from_frame(x, argument)
    elif isinstance(x, np.ma.MaskedArray):
        x = np.where(np.ma.getmaskarray(x), np.nan, read_numbers(x.data, argument))
    else:
        if isinstance(x, list | tuple) and _holds_arrays(x):
            rows = (read_numbers(row, argument) for row in x)
            x = [home_of(row).to_host(row) for row in rows]
        try:
            x = np.asarray(x)
        except ValueError as error:
            fault = "have rows of one length" if isinstance(x, Sequence) else "be readable by NumPy"
            raise ValueError(f"{argument} must {fault} ({error})") from None
    if x.dtype.kind == "c":
        raise _complex(argument)
    if x.dtype.kind == "O" and x.ndim:
        return _from_objects(x, argument)
    if x.dtype.kind not in "biuf":
        kinds = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}
        what = f"holds {kinds.get(x.dtype.kind, 'other objects')}"
        if x.dtype.kind == "O":
            what = f"is of the type {type(x.item()).__name__}"
        raise TypeError(
            f"{argument} must be an array of real numbers, and {what}. Convert it to numbers first."
        )
    return x


def _holds_arrays(rows: Sequence[Any]) -> bool:
    """Whether NumPy would lose the masks of some rows, or could not reach their device."""
    one_of_each = {type(row): row for row in rows}.values()
    return any(np.ma.isMaskedArray(row) or is_device_array(row) for row in one_of_each)


def _from_frame(frame: Any, argument: str) -> NDArray[Any]:
    if len(frame.shape) == 1:
        if str(frame.dtype).lower().startswith(("categor", "enum")):
            raise TypeError(f"{argument} must hold real numbers, and is categorical.")
        return frame.to_numpy()
    kinds = set(frame.dtypes)
    if len(kinds) == 1 and getattr(kinds.pop(), "type", object) in (np.float64, np.float32):
        return frame.to_numpy(na_value=np.nan)
    columns = frame.items() if made_by(frame, "pandas") else zip(frame.columns, frame, strict=True)
    numbers = [read_numbers(c, f"column {name!r} of {argument}") for name, c in columns]
    return np.column_stack(numbers) if numbers else np.empty(frame.shape)


def _from_gpu_frame(frame: Any, argument: str) -> Array:
    kinds = list(getattr(frame, "dtypes", ())) if len(frame.shape) == 2 else [frame.dtype]
    if any(getattr(kind, "kind", "O") not in "biuf" for kind in kinds):
        raise TypeError(f"{argument} must hold real numbers, and has text or categories.")
    try:
        return frame.to_cupy()
    except ValueError:  # it has nulls
        return frame.to_cupy(dtype="float64", na_value=np.nan)


def _from_objects(x: NDArray[Any], argument: str) -> NDArray[np.float64]:
    def number(value: Any) -> float:
        if is_missing(value):
            return np.nan
        if isinstance(value, Real | Decimal | np.bool_):
            return float(value)
        if isinstance(value, complex):
            raise _complex(argument)
        kind = "text" if isinstance(value, str | bytes) else type(value).__name__
        raise TypeError(f"{argument} must hold real numbers, and holds {kind}: {value!r}.")

    return np.fromiter(map(number, x.flat), np.float64, x.size).reshape(x.shape)


def _complex(argument: str) -> TypeError:
    return TypeError(
        f"{argument} must be real, and is complex. Give the real and imaginary parts as columns."
    )
