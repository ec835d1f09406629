"""Read a file, whichever way it was saved. Its kind is told from its bytes, not from its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow as pa

from mhglm.errors import InputError
from mhglm.io.arrow import read_arrow
from mhglm.io.formats import json_lines, parquet, statistical
from mhglm.io.formats.delimited import read_delimited
from mhglm.io.formats.encoding import as_utf8
from mhglm.io.formats.workbook import read_workbook
from mhglm.io.names import Wanted
from mhglm.io.table import Table

STANDARD_INPUT = "-"
_DAMAGED = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}  # of Excel, and of OpenDocument


def _by_arrow(codec: str, content: bytes) -> bytes:
    return pa.CompressedInputStream(pa.BufferReader(content), codec).read()


_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ|\x5d\0\0": lzma.decompress,
    rb"\x28\xb5\x2f\xfd": partial(_by_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_by_arrow, "lz4"),
}


def read_path(source: str | os.PathLike, wanted: Wanted) -> Table:
    path = None if source == STANDARD_INPUT else Path(source).expanduser()
    try:
        if path is None:
            return _read_content(_standard_input(), wanted, None)
        if path.is_dir():
            return parquet.read_folder(path, wanted)
        with path.open("rb") as file:
            if file.seekable() and file.peek().startswith(parquet.MAGIC):
                return parquet.read_file(file, wanted)
            return _read_content(file.read(), wanted, path)
    except _DAMAGED as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{path or 'Standard input'} cannot be read: {reason}.") from error


def _standard_input() -> bytes:
    if sys.stdin is None:
        raise OSError("it is closed")
    content = getattr(sys.stdin, "buffer", sys.stdin).read()
    return content.encode() if isinstance(content, str) else content


def _read_content(content: bytes, wanted: Wanted, path: Path | None) -> Table:
    content = _unpacked(content)
    if content.startswith(parquet.MAGIC):
        return parquet.read_file(pa.BufferReader(content), wanted)
    if content.startswith((b"ARROW1", b"FEA1")):
        from pyarrow import feather

        return read_arrow(feather.read_table(pa.BufferReader(content)), wanted)
    if content.startswith(b"\xff\xff\xff\xff"):
        return read_arrow(pa.ipc.open_stream(content).read_all(), wanted)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, wanted)
    if kind := statistical.kind_of_file(content):
        return statistical.read_file(kind, content, wanted, path)
    text = as_utf8(content)
    return json_lines.read_json(text, wanted) if json_lines.is_json(text) else read_delimited(text, wanted)


def _unpacked(content: bytes) -> bytes:
    if content.startswith(b"PK\x03\x04"):
        content = _only_member(content)
    for _ in range(2):  # R compresses its files, and they may be compressed again for sending.
        decompress = next((function for mark, function in _DECOMPRESSORS.items() if re.match(mark, content)), None)
        content = decompress(content) if decompress else content
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("The file is a tar archive. Unpack it first.")
    return content


def _only_member(content: bytes) -> bytes:
    """Of a zip archive. A workbook is one too, and is left whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _WORKBOOK_MEMBERS & set(archive.namelist()):
            return content
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
        if len(names) != 1:
            raise InputError(f"The file is a zip archive of {len(names)} files. Unpack it, and name one of them.")
        try:
            return archive.read(names[0])
        except RuntimeError as error:  # a password, or a rare method of compression
            raise OSError(str(error)) from error
