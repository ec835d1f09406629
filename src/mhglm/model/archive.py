"""The zip archive that holds a saved model: written whole or not at all, and read in bounded memory."""

import contextlib
import io
import math
import os
import secrets
import shutil
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from mhglm.errors import InputError

if sys.platform != "win32":
    import fcntl

_HEADER = "model.json"
# A file may unpack to this many bytes, plus so many times its size. Labels compress well, but every label has
# several floats beside it that do not, so a real model stays far below.
_FREE_BYTES, _MOST_INFLATION = 16 << 20, 100
_PARTIAL = ".mhglm-{}.partial"
_CLOSED_SECONDS = 60  # Far longer than a save takes from closing its file to renaming it.


@contextlib.contextmanager
def replacing(path: Path, what: str = "model") -> Iterator[IO[bytes]]:
    path = path.expanduser().resolve()
    try:
        _remove_abandoned(path.parent)
        with _partial_file(path.parent) as (partial, file):
            yield file
            file.flush()
            os.fsync(file.fileno())
            if path.is_file():
                shutil.copymode(path, partial)
            elif path.exists():
                raise InputError(f"{path} is not an ordinary file. Save the {what} under another name.")
            if sys.platform == "win32":
                file.close()  # Windows renames no open file.
            os.replace(partial, path)
    except OSError as error:
        raise InputError(f"The {what} cannot be saved as {path}: {error.strerror}.") from error


@contextlib.contextmanager
def _partial_file(folder: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new file, locked while it is open. The lock ends with its process, however that ends."""
    while True:
        partial = folder / _PARTIAL.format(secrets.token_hex(6))
        try:
            with partial.open("xb") as file:
                if sys.platform != "win32":
                    with contextlib.suppress(OSError):  # Where nothing can be locked, nothing is removed either.
                        fcntl.flock(file, fcntl.LOCK_EX)
                if partial.exists():  # Another save may have removed it just before the lock.
                    yield partial, file
                    return
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()


def _remove_abandoned(folder: Path) -> None:
    """The files of saves that were killed."""
    for partial in folder.glob(_PARTIAL.format("*")):
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                with partial.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    partial.unlink()
            elif time.time() - partial.stat().st_mtime > _CLOSED_SECONDS:
                partial.unlink()  # Windows refuses while it is open.


def _limit(file_size: int) -> int:
    return _FREE_BYTES + _MOST_INFLATION * file_size


def write(path: Path, header: bytes, arrays: Mapping[str, Any]) -> None:
    loads_back = len(header) <= _FREE_BYTES or len(header) <= _limit(len(zlib.compress(header)))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, header, zipfile.ZIP_DEFLATED if loads_back else zipfile.ZIP_STORED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: Path) -> tuple[bytes, dict[str, np.ndarray]]:
    """The header and the arrays."""
    with zipfile.ZipFile(path) as archive:
        members, limit = archive.infolist(), _limit(path.stat().st_size)
        if (size := sum(member.file_size for member in members)) > limit:
            raise InputError(
                f"{path} would unpack to {size >> 20:,} MB, past the limit of {limit >> 20:,} MB for a saved model of "
                "its size. It is damaged, or not a saved mhglm model."
            )
        header = _content(archive, archive.getinfo(_HEADER))
        arrays = (member for member in members if member.filename.endswith(".npy"))
        return header, {member.filename.removesuffix(".npy"): _array(_content(archive, member)) for member in arrays}


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """No more than the size that it declares. For other methods, zipfile unpacks a block whole."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed in another way")
    with archive.open(member) as file:
        return file.read(member.file_size)


def _array(content: bytes) -> np.ndarray:
    file, npy = io.BytesIO(content), np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError("an array is cut short")  # NumPy would allocate it first.
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
