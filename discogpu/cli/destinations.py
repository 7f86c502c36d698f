"""Refusing, before the run, a report or a figure that could not be written or would do harm."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

NOT_TEXT = (
    ".xlsx", ".xls", ".xlsm", ".ods", ".parquet", ".npy", ".docx", ".pdf", ".png", ".gz", ".zip",
)  # fmt: skip


def check_destinations(inputs: list[str], report: str | None, figure: str | None) -> None:
    """Refuse a report or figure that cannot be written, or would overwrite an input."""
    if report and Path(report).suffix.lower() in NOT_TEXT:
        raise ValueError(
            f"--output {report}: the report is text. Name a .csv or .tsv file, which "
            "spreadsheets open, or a .html, .txt or .json file."
        )
    taken = [Path(name) for name in inputs if name != "-"]
    for path in (Path(name) for name in (report, figure) if name):
        if any(_same(path, other) for other in taken):
            raise ValueError(f"Writing to {path} would overwrite another file of this run.")
        if not path.parent.is_dir():
            raise ValueError(f"There is no folder {path.parent} to write {path.name} into.")
        if path.is_dir() or not _is_writable(path):
            raise ValueError(f"{path} cannot be written: it is a folder, or read-only.")
        taken.append(path)


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _is_writable(path: Path) -> bool:
    if path.exists():
        return os.access(path, os.W_OK)
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError:
        return False
    return True
