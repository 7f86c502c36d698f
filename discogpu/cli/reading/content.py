"""A file's bytes: unpacked, recognised and, if they are text, in UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from discogpu.backend.host_memory import free_host_memory
from discogpu.messages import InputWarning, listed, warn

PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
EXPORT = "Export the table as CSV, xlsx or Parquet."
FROM_BIOM = "`biom convert --to-tsv -i FILE -o table.tsv`"
FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": f"a Stata file. {EXPORT}",
    rb"\$FL[23]": f"an SPSS file. {EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": f"a SAS file. {EXPORT}",
    rb"RD[XA]\d\n|X\n\0\0": f"an R data file. {EXPORT}",
    rb"\x89HDF": f"an HDF5 file. Export BIOM with {FROM_BIOM}, or give AnnData to the library.",
    rb'(?s)\s*\{\s*".{0,2000}(Biological Observation|biom-format)': (
        f"a BIOM file. Export it with {FROM_BIOM}."
    ),
    rb'\s*(\[\s*)?\{\s*"': f"a JSON file. {EXPORT}",
    rb"(?s)PK\x03\x04.{26}[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/": (
        "a QIIME 2 artifact (.qza). Unpack it with `qiime tools export`, and a table then with "
        f"{FROM_BIOM}."
    ),
    rb"ARROW1|FEA1": f"a Feather file. {EXPORT}",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with `zstd -d`.",
    rb"%PDF": f"a PDF document. {EXPORT}",
    rb"\x93NUMPY": "an array. Give a table of labels, and it unpacked as --response.",
}
LIMIT = 2**32
"""The most bytes that a file may unpack to, unless the user has set a limit."""
MOST_PACKED, ALWAYS_UNPACKED = 200, 2**27
"""Nor may it then grow by more than this factor, once it is beyond these bytes."""
KEPT = 2**26
"""Beyond these bytes, a packed file is measured before it is held."""
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_array(path: str) -> Any:
    """A ``.npy`` file, mapped and never unpickled, or None if it is something else."""
    if not path.lower().endswith(".npy"):
        if not Path(path).is_file():  # a pipe can be read only once
            return None
        with open(path, "rb") as file:
            if file.read(6) != b"\x93NUMPY":
                return None
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is not a .npy file of plain numbers, and pickles are not read ({error})."
        ) from None


def check_size(name: str, size: int, limit: int | None, packed: int | None = None) -> None:
    """Refuse a file that would unpack to more than the limit, from so many `packed` bytes."""
    if limit is None and packed and size > max(ALWAYS_UNPACKED, MOST_PACKED * packed):
        raise ValueError(
            f"{name} unpacks to over {MOST_PACKED} times its size, and more than "
            f"{size / 2**20:,.0f} MiB, which few tables do. To read it, give --max-size."
        )
    if size > (limit := limit or LIMIT):
        raise ValueError(
            f"{name} is larger than {limit / 2**20:,.6g} MiB when unpacked, which is the limit. "
            "Raise it with --max-size."
        )
    if 3 * size > (free := free_host_memory()):
        raise ValueError(
            f"{name} is over {size / 2**20:,.0f} MiB when unpacked. Reading takes thrice that, "
            f"and {free / 2**20:,.0f} MiB of memory is free. Give the numbers as a .npy file."
        )


def read_bytes(name: str, path: str, limit: int | None) -> bytes:
    """A file as it is stored. A path of ``-`` is standard input."""
    if path != "-" and Path(path).is_file():
        check_size(name, Path(path).stat().st_size, limit)
        return Path(path).read_bytes()
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe:
        return b"".join(_stretches(name, pipe, limit))


def unpacked(name: str, content: bytes, limit: int | None) -> bytes:
    """The table in a compressed file or an archive, or else the content as it is."""
    _refuse_foreign(name, content)
    unpack = next((PACKED[start] for start in PACKED if re.match(start, content)), None)
    if unpack := unpack or _only_member(name, content):
        packed = len(content)
        try:
            if len(first := unpack(io.BytesIO(content)).read(KEPT)) == KEPT:
                deque(_stretches(name, unpack(io.BytesIO(content)), limit, packed), 0)
                first = unpack(io.BytesIO(content)).read()
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(f"{name} is compressed, and damaged: {error}.") from None
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"{name} cannot be unpacked here ({error}). Unpack it.") from None
        check_size(name, len(content := first), limit)
        _refuse_foreign(name, content)
    return content


def _refuse_foreign(name: str, content: bytes) -> None:
    for start, kind in FOREIGN.items():
        if re.match(start, content):
            raise ValueError(f"{name} is {kind}")


def _only_member(name: str, content: bytes) -> Callable[[IO[bytes]], IO[bytes]] | None:
    """What opens the one file in a zip archive. A workbook is such an archive too, and stays."""
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except zipfile.BadZipFile:  # which the reader of workbooks explains
        return None
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return None
    files = [m for m in members if not re.search(r"(^|/)(__MACOSX/|\.|Thumbs\.db$)|/$", m)]
    if len(files) != 1:
        raise ValueError(
            f"{name} is an archive of {len(files)} files ({listed(files)}). Unpack the table."
        )
    return lambda stream: zipfile.ZipFile(stream).open(files[0])


def _stretches(
    name: str, stream: Any, limit: int | None, packed: int | None = None
) -> Iterator[bytes]:
    size = 0
    while stretch := stream.read(2**22):
        check_size(name, size := size + len(stretch), limit, packed)
        yield stretch


def as_utf8(name: str, content: bytes, encoding: str | None) -> bytes:
    """The text with no byte-order marks, and with a line feed ending each line."""
    stated = encoding or next((codec for mark, codec in MARKS if content.startswith(mark)), None)
    if stated is None and content[:400].count(0) > len(content[:400]) // 5:
        big = content[:400:2].count(0) > content[1:400:2].count(0)
        stated = "utf-16-be" if big else "utf-16-le"
    if stated or not content.isascii():
        content = _decoded(name, content, stated).replace(codecs.BOM_UTF8, b"")
    content = content.rstrip(b"\x1a\0")
    if (at := content.find(0)) >= 0:
        line = content.count(b"\n", 0, at) + 1
        raise ValueError(f"{name} is not CSV, TSV, xlsx or Parquet: line {line} has a NUL byte.")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _decoded(name: str, content: bytes, stated: str | None) -> bytes:
    try:
        return content.decode(stated or "utf-8").encode()
    except LookupError:
        raise ValueError(f"--encoding {stated} is not known. Try one like cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if stated is not None:
        raise ValueError(f"Line {line} of {name} is not {stated}. Give --encoding.")
    if b"\0" not in content:
        warn(
            InputWarning(
                f"{name} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
                "If names look wrong, give --encoding."
            )
        )
    return content.decode("cp1252", errors="backslashreplace").encode()
