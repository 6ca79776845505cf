"""File names, atomic writes, and reads that succeed while another job replaces the file."""

import errno
import io
import os
import shutil
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from jaxqmc.support import locks
from jaxqmc.support.errors import InputError
from jaxqmc.support.locks import locked as locked

PathLike = str | os.PathLike[str]

_Content = TypeVar("_Content")
_LARGEST_COPY = 2**30
"""A file of more bytes is parsed in place, not from a copy in memory. Only format version 1 has such files."""
_PAUSES = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
"""These are the seconds to wait before each attempt to read a file whose NFS handle keeps going stale."""


def as_path(path: PathLike, folder: Path = Path()) -> Path:
    """Resolve `path` and its links, so that two names of one file share a lock. A relative path starts in `folder`."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"expected the name of a file, not {path!r}")
    return Path(os.path.realpath(folder / os.path.expanduser(native(os.fspath(path)))))  # noqa: PTH111


def native(name: str) -> str:
    """Return a file name that the system can encode. In an ASCII locale it gets the bytes that UTF-8 would use."""
    if "\0" in name:
        raise InputError(f"{name!r} cannot be the name of a file")
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode("utf-8", "surrogateescape"))
    return name


def is_locked(path: PathLike) -> bool:
    """Whether a live job is writing `path`."""
    return locks.is_locked(as_path(path))


def replace(path: Path, content: bytes | memoryview) -> None:
    """Replace the content of `path` atomically, so that a crash or a full disk leaves the old file.

    The content is written beside `path` and then renamed. If other jobs may write it too, hold `locked(path)`.
    """
    partial = locks.scratch_for(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def create_all(contents: Mapping[Path, bytes]) -> None:
    """Write these new files, and their folders. If one of them fails, none is left."""
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            replace(path, content)
    except BaseException:
        for path in contents:
            with suppress(OSError):
                path.unlink()
        raise


def read(path: Path, parse: Callable[[BinaryIO], _Content]) -> _Content:
    """Open `path`, and return what `parse` makes of it.

    On NFS, the handle of a file goes stale if another node replaces the file. It is then read again. The parser gets
    a copy in memory, since a read that fails inside HDF5 crashes the process when it exits.
    """
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            with path.open("rb") as file:
                if path.stat().st_size > _LARGEST_COPY:
                    return parse(file)
                copy = io.BytesIO()
                shutil.copyfileobj(file, copy)
            copy.seek(0)
            return parse(copy)
        except OSError as error:
            cause = error.strerror
            if error.errno != errno.ESTALE:
                break
    raise InputError(f"cannot read {path}: {cause}")
