"""Locks that allow one writer for each file.

They use `flock`. Where a file system lacks it, the writer holds a lease instead: a marker file that names its host
and process, and that expires unless the writer keeps touching it.
"""

import errno
import glob
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from jaxqmc.support.errors import InputError

LEASE_SECONDS = 120.0
"""A lease expires if its marker is not touched for this long. The margin allows for nodes whose clocks differ."""

_KERNEL_ENOTSUPP = 524
"""Linux's internal "not supported", which some parallel file systems let through. Python has no name for it."""
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _KERNEL_ENOTSUPP)
"""These error numbers mean that the file system has no `flock`."""
_leased: set[Path] = set()
_warned_folders: set[Path] = set()


def beside(path: Path, suffix: str) -> Path:
    """Return the path of the hidden file `.NAME.suffix` in the folder of `path`."""
    return path.with_name(f".{path.name}.{suffix}")


def _flock(name: Path, timeout: float) -> FileLock | None:
    """Acquire and return the lock, or return None if the file system has no `flock`."""
    lock = FileLock(name, fallback_to_soft=False)
    try:
        lock.acquire(timeout=timeout)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return None
    return lock


def can_flock(name: Path) -> bool:
    """Whether `flock` works on the lock file `name`. A lock that another process holds counts as working."""
    try:
        lock = _flock(name, 0)
    except OSError as error:
        return isinstance(error, Timeout)
    if lock:
        lock.release()
    return lock is not None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of `path` until the block ends or the process dies. Raise `InputError` if it has a writer."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        _refuse_if_leased(path)
        # `is_locked` takes the lock for a moment, so wait a little before concluding that there is a writer.
        lock = _flock(beside(path, "lock"), 0.5)
        release = lock.release if lock else _Lease(path).release
    except (Timeout, FileExistsError):
        raise InputError(f"{path} is being written by another job: wait for it, or use another file") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield
    finally:
        release()


def is_locked(path: Path) -> bool:
    """Whether a live job is writing `path`."""
    name = beside(path, "lock")
    try:
        if name.exists() and (lock := _flock(name, 0.05)):
            lock.release()
    except Timeout:
        return True
    except OSError:
        pass
    return _live_owner(path) is not None


def scratch_for(path: Path) -> Path:
    """Return where to write the new content of `path`. Raise `OSError` if another job has taken over the lease."""
    if path not in _leased:
        return beside(path, "partial")
    if not _is_ours(path):
        raise OSError(errno.EBUSY, "another job has taken it over")
    return beside(path, f"{_this_process().replace(' ', '-')}.partial")


def _this_process() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def _is_ours(path: Path) -> bool:
    with suppress(FileNotFoundError):
        return beside(path, "lease").read_text("utf-8", "replace") == _this_process()
    return False


def _live_owner(path: Path) -> str | None:
    """Return the host and the process that hold the lease, or None if there is no lease or it has expired."""
    try:
        with beside(path, "lease").open(encoding="utf-8", errors="replace") as marker:
            owner, age = marker.read(300), time.time() - os.fstat(marker.fileno()).st_mtime
    except OSError:
        return None
    host, _, number = owner.rpartition(" ")
    dead = host == socket.gethostname() and number.isdecimal() and not psutil.pid_exists(int(number))
    return None if dead or age > LEASE_SECONDS else owner


def _refuse_if_leased(path: Path) -> None:
    if (owner := _live_owner(path)) is not None:
        raise InputError(
            f"{path} is being written by another job (host and process: {owner}). If that job is dead, "
            f"wait {LEASE_SECONDS:.0f} seconds or delete {beside(path, 'lease')}"
        )


class _Lease:
    """A lease that this process holds. A background thread touches its marker until it is released."""

    def __init__(self, path: Path) -> None:
        self._path, self._marker, self._ended = path, beside(path, "lease"), threading.Event()
        if self._marker.exists():
            _refuse_if_leased(path)
            self._marker.unlink(missing_ok=True)
        with self._marker.open("x", encoding="utf-8") as marker:
            marker.write(_this_process())
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            leftover.unlink(missing_ok=True)
        _leased.add(path)
        threading.Thread(target=self._refresh, daemon=True).start()
        if path.parent not in _warned_folders:
            _warned_folders.add(path.parent)
            logging.getLogger("jaxqmc.files").warning(
                "The file system of %s has no locks, so marker files stand in. A killed job then holds its file for "
                "%.0f more seconds, and a job that is suspended for longer can lose its file to another.",
                path.parent,
                LEASE_SECONDS,
            )

    def _refresh(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / 12):
            with suppress(OSError):
                if _is_ours(self._path):
                    os.utime(self._marker)

    def release(self) -> None:
        self._ended.set()
        _leased.discard(self._path)
        with suppress(OSError):
            if _is_ours(self._path):
                self._marker.unlink()
