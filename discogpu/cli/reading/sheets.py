"""A user's file as sheets, whatever its format. The content tells which it is."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from discogpu.cli.reading.blocks import TOP, Block, Row, Sheet, as_text, block_of_columns
from discogpu.cli.reading.content import as_utf8, check_size
from discogpu.cli.reading.delimited import readings
from discogpu.messages import nearest


def read_sheets(
    name: str,
    content: bytes,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    limit: int | None,
) -> list[Sheet]:
    """The sheets of a workbook, the readings of a text file, or a Parquet table."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with suppress(zipfile.BadZipFile):  # an old workbook, or else calamine explains it
            parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
            check_size(name, sum(part.file_size for part in parts), limit, len(content))
        return _workbook(name, content, sheet)
    if content.startswith(b"PAR1"):
        return [_parquet(name, content, limit)]
    return readings(name, as_utf8(name, content, encoding), delimiter)


def _workbook(name: str, content: bytes, wanted: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"{name} has no sheet {wanted!r}. {nearest(wanted, book.sheet_names)}")
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        titles = [wanted] if wanted else book.sheet_names
        rows_by_title = {title: _unmerged(book.get_sheet_by_name(title)) for title in titles}
    except CalamineError as error:
        raise ValueError(f"{name} cannot be read as a workbook: {error}.") from None
    return [
        Sheet(
            f"{name}, sheet {title!r}",
            rows[:TOP],
            partial(_rows_below, rows),
            hidden=not wanted and title not in visible,
        )
        for title, rows in rows_by_title.items()
    ]


def _unmerged(sheet: Any) -> list[Row]:
    """A cell that is merged downwards stands in each of its rows."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return list(enumerate(rows, 1))


def _rows_below(rows: list[Row], sheet: Sheet, header: int, width: int) -> Iterator[Block]:
    yield sheet.block_of(rows[header + 1 :], width)


def _parquet(name: str, content: bytes, limit: int | None) -> Sheet:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        sizes = (max(g.total_byte_size, 4 * g.num_rows * g.num_columns) for g in groups)
        check_size(name, sum(sizes), limit)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} cannot be read as Parquet: {error}") from None
    labels = {field.name for field in table.schema if pa.types.is_dictionary(field.type)}
    declared = (table.schema.pandas_metadata or {}).get("columns", ())
    labels |= {entry["field_name"] for entry in declared if entry["pandas_type"] == "categorical"}
    header = [(0, table.column_names)]
    return Sheet(name, header, partial(_batches, table), categorical=frozenset(labels))


def _batches(table: pa.Table, sheet: Sheet, header: int, width: int) -> Iterator[Block]:
    def text(column: pa.Array) -> pa.Array:
        if pa.types.is_floating(column.type):
            column = column.cast(pa.float64())
        elif not _is_number(column.type):
            column = pa.array(map(as_text, column.to_pylist()), pa.string())
        return column.cast(pa.string()).fill_null("")

    typed, first = np.array([_is_number(field.type) for field in table.schema])[:, None], 1
    for batch in table.to_batches(max(64, 2**20 // width)):
        numbers, first = np.arange(first, first + len(batch)), first + len(batch)
        yield block_of_columns(numbers, list(map(text, batch.columns)), typed)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
