"""A file's bytes: unpacked, recognised and, if they are text, in UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import sys
import zlib
from pathlib import Path

from discogpu.inputs.warn import warn

PACKED = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file",
    rb"\x89HDF": "an HDF5 file, such as AnnData or BIOM",
    rb"ARROW1|FEA1": "a Feather file",
    rb"%PDF": "a PDF document",
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_content(path: str) -> tuple[str, bytes]:
    """What to call the file, and its bytes. A path of ``-`` is standard input."""
    name = "standard input" if path == "-" else Path(path).name
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    for start, unpack in PACKED.items():
        if content.startswith(start):
            try:
                content = unpack(content)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"{name} is compressed, and damaged: {error}.") from None
    if content.startswith(b"\x93NUMPY"):
        raise ValueError(f"{name} is an array. Give a table of labels, and it as --response.")
    for start, kind in FOREIGN.items():
        if re.match(start, content):
            raise ValueError(f"{name} is {kind}. Export the table as CSV, xlsx or Parquet.")
    return name, content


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
            f"{name} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
    return content.decode("cp1252", errors="backslashreplace").encode()
