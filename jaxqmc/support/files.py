"""One writer for each file, and writes that are all or nothing."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jaxqmc.support.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The real path, so that two names of one file share a lock."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"expected the name of a file, not {path!r}")
    return Path(os.path.realpath(Path(path).expanduser()))


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. The system releases the lock when its process dies."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        lock = FileLock(_beside(path, "lock"))
        lock.acquire(timeout=0.5)  # Long enough to outlast a look by `is_locked`.
    except Timeout:
        raise InputError(f"{path} is being written by another job: wait for it, or use another file") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def is_locked(path: PathLike) -> bool:
    """Whether a live job is writing `path`."""
    name = _beside(as_path(path), "lock")
    try:
        if name.exists():
            with FileLock(name, timeout=0.05):
                pass
    except OSError as error:
        return isinstance(error, Timeout)
    return False


def replace(path: Path, content: bytes | memoryview) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves the old file. Hold the lock."""
    partial = _beside(path, "partial")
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
