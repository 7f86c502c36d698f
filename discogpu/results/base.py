"""What every result can do: print, convert and be stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from discogpu.results.table import Table

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 6
"""The version of pickled results, and of what `to_dict` gives."""


def since(version: int, default: Any, repr: bool = True) -> Any:
    """A field that came with that format version. Older results have the default."""
    return field(default=default, repr=repr, metadata={"since": version})


class Stored:
    """A frozen dataclass whose arrays are frozen too, and whose pickles carry a version.

    One that was stored keeps its version, and converts to the fields that it had then.
    """

    format_version = FORMAT_VERSION

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state["format_version"]) > FORMAT_VERSION:
            raise ValueError(
                f"This result was stored in format {version}, and this discogpu reads up to "
                f"{FORMAT_VERSION}. Upgrade discogpu."
            )
        vars(self).update(state)
        self.__post_init__()


class Result(Stored, ABC):
    @abstractmethod
    def _table(self) -> Table:
        """The printed form."""

    @abstractmethod
    def _records(self) -> list[dict[str, Any]] | dict[str, Any]:
        """The rows of `to_frame`, or its columns."""

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_dict(self) -> dict[str, Any]:
        """All fields as plain numbers, strings, lists and dicts, with a ``format_version``.

        Examples
        --------
        >>> import discogpu as dg
        >>> dg.disco(*dg.datasets.iris(), seed=1).to_dict()["df_within"]
        147
        """
        return {"format_version": self.format_version, **_plain(self)}

    def to_frame(self) -> pd.DataFrame:
        """The table as a pandas DataFrame.

        Examples
        --------
        >>> import discogpu as dg
        >>> dg.disco(*dg.datasets.iris(), seed=1).to_frame()["df"].tolist()
        [2, 147, 149]
        """
        import pandas as pd

        return pd.DataFrame(self._records())


def _plain(value: Any) -> Any:
    if isinstance(value, Stored) and is_dataclass(value):
        names = [
            f.name for f in fields(value) if f.metadata.get("since", 1) <= value.format_version
        ]
        names += ["pvalue_interval"] if hasattr(value, "pvalue_interval") else []
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: _plain(item) for key, item in value.items()}
        return [_plain(item) for item in value.values()]  # each item holds its own key
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else str(value)
