"""Labels of any hashable type, as integer codes."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discogpu.backend.base import Integers
from discogpu.backend.choose import home_of, is_device_array
from discogpu.backend.on_disk import is_on_disk
from discogpu.engine.codes import number_by_appearance
from discogpu.inputs.foreign import is_missing, made_by, on_host


class NotLabelsError(ValueError):
    """What was given does not have the shape, or the repeats, of one label for each row."""

    def __init__(self, message: str, argument: str = "groups") -> None:
        super().__init__(message)
        self.argument = argument


@dataclass(frozen=True)
class Labels:
    """Levels are numbered as they first appear, so that renaming them changes no arithmetic."""

    codes: Integers
    """The level of each row, or −1 where its label is missing: (N,)."""
    levels: tuple[Hashable, ...]
    name: str | None = None
    declared: tuple[Hashable, ...] = ()
    """The categories of a categorical column, in their order."""

    def select(self, rows: Integers) -> Labels:
        """The labels of some complete rows, without the levels that no longer occur."""
        codes, first = number_by_appearance(self.codes[rows])
        levels = tuple(self.levels[k] for k in self.codes[rows[first]])
        return replace(self, codes=codes, levels=levels)

    def sorted_order(self) -> list[int]:
        """The codes in the order of their sorted levels, if those can be sorted."""
        levels: Any = self.levels
        with suppress(TypeError):
            return sorted(range(len(levels)), key=levels.__getitem__)
        return list(range(len(levels)))


def cells_of(parts: Sequence[Labels]) -> Labels:
    """A label for each combination, as a tuple. It is missing where any part is."""
    codes = np.column_stack([part.codes for part in parts])
    present, cells = np.all(codes >= 0, axis=1), np.full(len(codes), -1)
    first = np.empty(0, np.int64)
    if present.any():
        cells[present], first = number_by_appearance(codes[present])
    levels = (
        tuple(p.levels[k] for p, k in zip(parts, row, strict=True)) for row in codes[present][first]
    )
    names = [part.name for part in parts if part.name]
    name = ":".join(names) if len(names) == len(parts) else None
    return Labels(cells, tuple(levels), name, sum((part.declared for part in parts), ()))


def columns_of(labels: Any, n: int) -> list[Any] | None:
    """The columns of a frame, a mapping, a list of them or an array that has several."""
    if isinstance(labels, list | tuple):
        return list(labels) if all(_is_column(entry, n, len(labels)) for entry in labels) else None
    if isinstance(labels, Mapping):
        return (
            list(labels.values())
            if all(hasattr(v, "__len__") and not isinstance(v, str) for v in labels.values())
            else None
        )
    shape: tuple[int, ...] = getattr(labels, "shape", ())
    if len(shape) != 2 or shape[1] < 2:
        return None
    if hasattr(labels, "columns"):
        return [labels[name] for name in getattr(labels, "column_names", labels.columns)]
    return [labels[:, k] for k in range(shape[1])]


def _is_column(entry: Any, n: int, entries: int) -> bool:
    """Whether a list's entry is itself a sequence of labels. A tuple may be one row's label."""
    if isinstance(entry, tuple):
        return len(entry) == n != entries
    shape = [len(entry)] if isinstance(entry, list | range) else list(getattr(entry, "shape", ()))
    return len(shape) == 1 and shape[0] > 1 and entries != n


def read_labels(labels: Any, argument: str) -> Labels:
    """Number the labels of any container in the order in which they first appear."""
    labels = on_host(labels)
    name = getattr(labels, "name", None)
    name = name if isinstance(name, str) and name else None
    categories = getattr(getattr(labels, "dtype", None), "categories", None)
    declared = tuple(categories.to_list()) if hasattr(categories, "to_list") else ()  # type: ignore[union-attr]
    values, masked = _as_vector(labels, argument)
    if values.dtype.kind in "OT":
        known: dict[Hashable, int] = {}
        given = values.tolist()
        try:
            if any(issubclass(kind, tuple) or _is_array(kind) for kind in set(map(type, given))):
                given = list(map(_by_value, given))
            numbers = [
                -1 if gone or is_missing(value) else known.setdefault(value, len(known))
                for value, gone in zip(given, masked.tolist(), strict=True)
            ]
        except TypeError as error:
            raise TypeError(
                f"{argument} must hold one hashable label for each row ({error})."
            ) from None
        levels = tuple(k.item() if isinstance(k, np.number | np.str_) else k for k in known)
        return Labels(np.array(numbers, dtype=np.int64), levels, name, declared)
    present = ~masked & np.isfinite(values) if values.dtype.kind in "fcmM" else ~masked
    codes = np.full(len(values), -1, np.int64)
    codes[present], first = number_by_appearance(values[present])
    distinct = values[present][first]
    levels = tuple(distinct if values.dtype.kind in "mM" else distinct.tolist())
    return Labels(codes, levels, name, declared)


def _is_array(kind: type) -> bool:
    return hasattr(kind, "shape") and not issubclass(kind, np.generic)


def _by_value(label: Any) -> Any:
    """The label in a form that equals its like, or None if it is missing.

    PyTorch's scalars hash by identity, and so does NaN within a tuple: each would be a group.
    """
    if isinstance(label, tuple):
        parts = tuple(map(_by_value, label))
        if any(part is not None and is_missing(part) for part in parts):
            return None
        return parts if any(map(operator.is_not, parts, label)) else label
    if not _is_array(type(label)) or label is np.ma.masked:
        return label
    if math.prod(label.shape) != 1:
        raise TypeError(f"one is an array of shape {tuple(label.shape)}")
    if is_device_array(label):
        label = home_of(label).to_host(home_of(label).adopt(label))
    return np.asarray(label).ravel()[0]


def _as_vector(labels: Any, argument: str) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The labels as a NumPy vector that keeps 1 and "1" apart, and which of them are masked."""
    sized = hasattr(labels, "__len__") or is_device_array(labels)
    if isinstance(labels, str | bytes | Mapping | Set) or not sized:
        raise TypeError(
            f"{argument} must be a sequence with one label for each row, "
            f"not {type(labels).__name__}."
        )
    if is_device_array(labels):
        home = home_of(labels)
        labels = home.to_host(home.adopt(labels))
    elif made_by(labels, "polars") or made_by(labels, "pandas"):
        plain = isinstance(getattr(labels, "dtype", None), np.dtype) or len(labels.shape) == 2
        labels = labels.to_numpy() if plain else list(labels)
    elif made_by(labels, "pyarrow") and hasattr(labels, "null_count"):
        labels = labels.to_pylist()
    elif is_on_disk(labels) or made_by(labels, "xarray") or made_by(labels, "mlx"):
        labels = np.asarray(labels)
    elif isinstance(labels, np.ndarray) and labels.dtype.names:  # records, which are cells
        labels = labels.tolist()
    if not isinstance(labels, np.ndarray):
        labels = np.fromiter(labels, dtype=object, count=len(labels))
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise NotLabelsError(
            f"{argument} must hold one label for each row, and has shape {labels.shape}. "
            "For several factors, use disco_model.",
            argument,
        )
    return np.asarray(labels), np.ma.getmaskarray(labels)
