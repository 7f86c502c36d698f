"""The file of --response or --distances, and matching the metadata to its samples."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from discogpu.front.reading.cells import Cells
from discogpu.front.reading.grid import Grid, find_grid
from discogpu.front.reading.sheets import read_sheets
from discogpu.inputs.warn import warn


def read_matrix(path: str, arguments: Namespace) -> Any:
    """A ``.npy`` file, mapped and never unpickled, or a labelled table as a frame."""
    if path != "-" and _is_array(Path(path)):
        try:
            return np.lib.format.open_memmap(path, mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{path} is not a .npy file of plain numbers, and pickles are not read ({error})."
            ) from None
    grid = find_grid(read_sheets(path, None, arguments.encoding, None), [])
    cells, at = Cells(grid, arguments.na), _id_position(grid, arguments.id)
    ids, names = cells.ids(at), grid.names[:at] + grid.names[at + 1 :]
    while names and not names[-1]:  # a delimiter ends each line
        names.pop()
    if not names:
        raise ValueError(f"{grid.sheet.name} must have a column of ids, and columns of numbers.")
    if arguments.distances and len(names) != len(ids):
        raise ValueError(
            f"{grid.sheet.name} has {len(ids)} rows and {len(names)} columns of distances. It must "
            "be square, with the samples' ids in its first row and its first column."
        )
    _refuse_repeats(ids, grid)
    values = cells.numbers(names, arguments.decimal or cells.decimal_mark(names))
    return pd.DataFrame(values, ids, names, copy=False)


def matched(
    metadata: Grid, matrix: pd.DataFrame, name: str | None
) -> tuple[Grid, pd.DataFrame, str]:
    """The metadata's rows in the order of the matrix's samples, the matrix, and the ids' column."""
    cells = Cells(metadata, ())
    places = [metadata.position(name)] if name else range(len(metadata.names))
    columns = {at: cells.ids(at) for at in places}
    found, turned = (
        {at: len(samples.intersection(ids)) for at, ids in columns.items()}
        for samples in (set(matrix.index), set(matrix.columns))
    )
    if not any(found.values()) and any(turned.values()):
        warn("The ids of the metadata name the columns of the response, so it was transposed.")
        matrix, found = matrix.T, turned
    best, *rivals = (at for at in columns if found[at] == max(found.values()))
    if not found[best] and not name:
        raise ValueError(
            f"No column of {metadata.sheet.name} holds the samples' ids, such as "
            f"{matrix.index[0]!r}. They are read from the first column of the response."
        )
    for rival in (at for at in rivals if columns[at] != columns[best]):
        raise ValueError(
            f"Both {metadata.names[best]!r} and {metadata.names[rival]!r} of "
            f"{metadata.sheet.name} hold the samples' ids. Choose one with --id."
        )
    ids = columns[best]
    _refuse_repeats(ids, metadata)
    rows = {sample: row for row, sample in enumerate(ids)}
    if lost := [sample for sample in matrix.index if sample not in rows]:
        others = f", nor have {len(lost) - 1} more" if len(lost) > 1 else ""
        raise ValueError(
            f"The sample {lost[0]!r} has no row in column {metadata.names[best]!r} of "
            f"{metadata.sheet.name}{others}. Add its metadata, or remove the sample."
        )
    return metadata.rows(np.array([rows[s] for s in matrix.index])), matrix, metadata.names[best]


def _is_array(path: Path) -> bool:
    if path.suffix.lower() == ".npy":
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY"


def _id_position(grid: Grid, name: str | None) -> int:
    """The column that --id names, or the index that pandas puts last, or else the first."""
    return next((grid.position(n) for n in (name, "__index_level_0__") if n and n in grid.names), 0)


def _refuse_repeats(ids: list[str], grid: Grid) -> None:
    for sample, count in Counter(filter(None, ids)).items():
        if count > 1:
            again = ids.index(sample, ids.index(sample) + 1)
            raise ValueError(f"The id {sample!r} is repeated in {grid.place(again)}.")
