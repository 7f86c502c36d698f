"""The columns of a pandas or Polars frame or a mapping, as factors and covariates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.choose import home_of, is_device_array
from discogpu.inputs.foreign import is_gpu_frame, is_missing, made_by, pandas_index
from discogpu.inputs.values import read_numbers
from discogpu.messages import nearest
from discogpu.models.roles import HEAD


class Columns:
    """A table's columns by name, with errors that say which name was probably meant."""

    def __init__(self, data: Any) -> None:
        has_frames = made_by(data, "pandas") or made_by(data, "polars") or is_gpu_frame(data)
        if isinstance(data, Mapping):
            self.names = Counter(list(data))
        elif has_frames and len(getattr(data, "shape", ())) == 2:
            self.names = Counter(list(data.columns))
        else:
            raise TypeError(
                "data must be a pandas or Polars DataFrame or a mapping of columns, "
                f"not {type(data).__name__}."
            )
        self.data, self.ids = data, None

    def match(self, wanted: Any) -> Any:
        """Give a table with no index the column that holds the `wanted` ids, and return its name.

        It is left as it is if that column has them in order already.
        """
        are_text = wanted is not None and wanted.dtype.kind == "O"
        if not are_text or made_by(self.data, "pandas"):
            return None
        import pandas as pd

        for name in self.names:
            column = self.data[name]
            has_no_index = isinstance(column, list | np.ndarray) or made_by(column, "polars")
            if has_no_index and len(column) and isinstance(column[0], str):
                ids = pd.Index(list(column), tupleize_cols=False)
                if ids.is_unique and wanted.isin(ids).all():
                    self.ids = None if ids.equals(wanted) else ids
                    return None if self.ids is None else name
        return None

    def parts(self, given: Any) -> list[str]:
        """The columns that a name, names joined by colons or a short list of names stand for."""
        if isinstance(given, str):
            return [given] if given in self.names else [part.strip() for part in given.split(":")]
        if not isinstance(given, list | tuple) or not all(isinstance(n, str) for n in given):
            return []
        first = self.data[next(iter(self.names))]
        rows = first.shape[0] if hasattr(first, "shape") else len(first)
        return list(given) if len(given) != rows and len(given) <= len(self.names) else []

    def numeric(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not is_factor(self[name])]

    def head(self, name: str) -> list[str]:
        """The first cells as text. A column on a device, or what is no column, has none."""
        column = self.data[name]
        is_a_vector = isinstance(column, list | tuple) or len(getattr(column, "shape", ())) == 1
        if not is_a_vector or is_device_array(column) or is_gpu_frame(column):
            return []
        top = column.iloc[:HEAD] if hasattr(column, "iloc") else column[:HEAD]
        return [str(cell).strip() for cell in top if not is_missing(cell)]

    def stored_as_text(self, name: str) -> bool:
        column = self.data[name]
        dtype = getattr(column, "dtype", "object")
        if getattr(dtype, "kind", "O") in "iuf":  # which need not be read again
            return False
        is_declared = "categor" in str(dtype).lower() or "enum" in str(dtype).lower()
        return not is_declared and is_factor(column)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise ValueError(f"There is no column {name!r} in data. {nearest(name, self.names)}")
        if self.names[name] > 1:
            raise ValueError(f"There are several columns named {name!r} in data. Rename them.")
        column = self.data[name]
        if self.ids is None or pandas_index(column) is not None:
            return column
        import pandas as pd

        values = column.to_pandas() if made_by(column, "polars") else column
        return pd.Series(values).set_axis(self.ids)


def is_factor(column: Any) -> bool:
    """Whether a column holds text, bools, categories or other labels, and not numbers."""
    dtype = str(getattr(column, "dtype", "object")).lower()
    if is_gpu_frame(column):
        return getattr(column.dtype, "kind", "O") not in "iuf"
    if "bool" in dtype or (
        dtype == "object" and all(isinstance(v, bool | np.bool_) or is_missing(v) for v in column)
    ):
        return True
    try:
        read_numbers(column, "data")
    except TypeError as error:
        if "complex" in str(error):
            raise
        return True
    return False


def host_numbers(column: Any, argument: str) -> NDArray[Any]:
    numbers = read_numbers(column, argument)
    return home_of(numbers).to_host(numbers)
