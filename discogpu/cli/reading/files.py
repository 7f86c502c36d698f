"""The files of one run, each with what a report says of it."""

from __future__ import annotations

import hashlib
from argparse import Namespace
from pathlib import Path
from typing import Any

from discogpu.cli.reading.blocks import Sheet
from discogpu.cli.reading.content import read_array, read_bytes, unpacked
from discogpu.cli.reading.sheets import read_sheets


def name_of(path: str) -> str:
    return "standard input" if path == "-" else Path(path).name


class Files:
    """Opens files as the flags say. If it `hashes` them, it keeps each one's SHA-256."""

    def __init__(self, flags: Namespace, hashes: bool) -> None:
        self.flags, self.hashes = flags, hashes
        self.digests: dict[str, str] = {}
        """By path. They are of the bytes that were read, so those of a pipe are right too."""

    def sheets(self, path: str, sheet: str | None) -> list[Sheet]:
        name, flags = name_of(path), self.flags
        content = read_bytes(name, path, flags.max_size)
        if self.hashes:
            self.digests[path] = hashlib.sha256(content).hexdigest()
        content = unpacked(name, content, flags.max_size)
        return read_sheets(name, content, sheet, flags.encoding, flags.delimiter, flags.max_size)

    def array(self, path: str) -> Any:
        """A ``.npy`` file, or None if it is something else."""
        if (array := read_array(path)) is not None and self.hashes:
            with open(path, "rb") as file:
                self.digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return array
