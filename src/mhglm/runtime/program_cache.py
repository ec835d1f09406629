"""The folder of compiled programs. docs/cache.md describes it for users.

JAX's own cache is found by a program's text, so a new process must trace it again: most of a small fit's time.
These files are found by `keys.name_of`. Each appears whole or not at all, so processes share them without a lock,
and whatever goes wrong with one only costs the time to compile it.
"""

import contextlib
import os
import pickle
import re
import stat
import tempfile
import time
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

MOST_BYTES = 256 << 20  # hundreds of models, and little of a disk
_SPARE_SHARE = 1 / 16  # To list the folder is slow, so this much is cleared at a time.
_ABANDONED_SECONDS = 3600  # A file that has been unfinished for so long is a killed process's.
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.program(?P<unfinished>\.\w+\.part)?")
# A link is not followed, and a pipe is not waited for.
_READING = os.O_RDONLY | sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))

_room: dict[Path, float] = {}  # the bytes that this process may write before it lists a folder again


def folder() -> Path | None:
    """None if the cache is off. It need not exist."""
    config: Any = jax.config
    given, of_jax = os.environ.get("MHGLM_CACHE_DIR"), str(config.jax_compilation_cache_dir or "")
    if not config.jax_enable_compilation_cache or (given is not None and given.strip().lower() in ("", "off")):
        return None
    try:
        if given:
            return Path(given).expanduser().absolute()
        if of_jax:  # One that is remote, or has a limit of its own, is left to JAX.
            is_free = "://" not in of_jax and config.jax_compilation_cache_max_size < 0
            return Path(of_jax, "mhglm").absolute() if is_free else None
        default = platformdirs.user_cache_path("mhglm", appauthor=False) / "programs"
    except (OSError, RuntimeError, KeyError):  # There is no home, or no working folder.
        return None
    return default if default.is_absolute() else None


def _is_private(status: os.stat_result) -> bool:
    """The files hold code that will be run. Windows has no such modes, and keeps a user's own folder private."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _made_folder() -> Path:
    if (cache := folder()) is None:
        raise FileNotFoundError
    cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    return cache


def is_writable() -> bool:
    try:
        return os.access(_made_folder(), os.W_OK)
    except OSError:
        return False


def load(name: str) -> Any:
    """What was saved under this name, or None."""
    with contextlib.suppress(Exception):
        path = _made_folder() / f"{name}.program"
        with open(path, "rb", opener=lambda path, _: os.open(path, _READING)) as file:
            # Asked of the open file, which no one can swap. The name inside tells one that was renamed.
            if not _is_private(os.fstat(file.fileno())) or file.read(len(name)) != name.encode():
                return None
            content = pickle.loads(zlib.decompress(file.read()))  # zlib's checksum finds damage.
        with contextlib.suppress(OSError):
            os.utime(path)  # Its last use. Few file systems keep the time of access.
        return content
    return None


def save(name: str, content: Any) -> None:
    with contextlib.suppress(Exception):
        cache, data = _made_folder(), name.encode() + zlib.compress(pickle.dumps(content), 1)
        _room[cache] = _room.get(cache, 0) - len(data)
        if _room[cache] < 0:
            _room[cache] = spare = _SPARE_SHARE * MOST_BYTES
            _evict(cache, MOST_BYTES - spare - len(data))
        descriptor, unfinished = tempfile.mkstemp(".part", f"{name}.program.", cache)
        try:
            with open(descriptor, "wb") as file:
                file.write(data)
            os.replace(unfinished, cache / f"{name}.program")
        finally:
            Path(unfinished).unlink(missing_ok=True)


def _evict(cache: Path, size: float) -> None:
    """Down to this size, the least recently used first. Another process may be deleting the same files."""
    files = []
    for name in os.listdir(cache):
        with contextlib.suppress(OSError):
            if (ours := _OUR_FILE.fullmatch(name)) and stat.S_ISREG((status := os.lstat(cache / name)).st_mode):
                if not ours["unfinished"]:
                    files.append((status.st_mtime, status.st_size, name))
                elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    os.unlink(cache / name)
    for _, length, name in sorted(files, reverse=True):
        size -= length
        if size < 0:
            with contextlib.suppress(OSError):
                os.unlink(cache / name)
