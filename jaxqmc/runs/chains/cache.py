"""JAX's cache of compiled code on disk: where it is, and mending it."""

import hashlib
import os
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxqmc.support import locks

_CACHE_BYTES = 2**30
"""JAX drops the entries that were used least recently to keep the cache below this size."""
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


@contextmanager
def persistent() -> Iterator[None]:
    """Keep compiled code in the user's cache folder, unless they have chosen a place for it themselves."""
    ours = {} if jax.config.values["jax_compilation_cache_dir"] else _settings()
    theirs = {name: jax.config.values[name] for name in ours}
    try:
        _configure(ours)
        with _mending():
            yield
    finally:
        _configure(theirs)


@contextmanager
def bypassed() -> Iterator[None]:
    """Compile anew, and leave the cache as it is."""
    before = jax.config.values["jax_enable_compilation_cache"]
    try:
        _configure({"jax_enable_compilation_cache": False})
        yield
    finally:
        _configure({"jax_enable_compilation_cache": before})


def _configure(values: dict[str, object]) -> None:
    for name, value in values.items():
        jax.config.update(name, value)
    if values:
        compilation_cache.reset_cache()


def private_folder() -> Path | None:
    """A folder inside the cache for this user and this kind of processor. None if there can be none."""
    place = jax.config.values["jax_compilation_cache_dir"]
    if not (place and jax.config.values["jax_enable_compilation_cache"] and os.name == "posix") or "://" in str(place):
        return None
    folder = Path(place) / f"programs-{os.getuid()}-{_processor()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _processor() -> str:
    """A short name for the instructions that this processor has."""
    processor = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(processor.encode()).hexdigest()[:12]


def _settings() -> dict[str, object]:
    """JAX's settings for the cache. Each kind of processor has a folder, since a cluster's nodes share a home."""
    folder = platformdirs.user_cache_path("jaxqmc") / _processor()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return {}
    # JAX takes a lock only to keep a cache within its size.
    bounded = locks.can_flock(folder / ".lockfile")
    return {
        "jax_compilation_cache_dir": str(folder if bounded else folder / "unbounded"),
        "jax_compilation_cache_max_size": _CACHE_BYTES if bounded else -1,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }


@contextmanager
def _mending() -> Iterator[None]:
    """JAX writes entries in place and never replaces one, so a full disk or a kill would spoil one for good.

    It warns of a bad entry before it compiles, so one that is removed then is at once written anew.
    """
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        failure = re.match(_FAILURE, str(message))
        if not (failure and _remove_damaged(failure[2]) and failure[1] == "reading"):
            show(message, *details, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAILURE)
        warnings.showwarning = mend_or_show
        yield


def _remove_damaged(function: str) -> bool:
    """Whether any entry was. One without its time stamp makes every later write to a bounded cache fail."""
    folder, removed = Path(jax.config.values["jax_compilation_cache_dir"]), False
    bounded = jax.config.values["jax_compilation_cache_max_size"] != -1
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        with suppress(OSError):
            if (bounded and not stamp.exists()) or (entry.name.startswith(f"{function}-") and not _is_whole(entry)):
                entry.unlink()
                stamp.unlink(missing_ok=True)
                removed = True
    return removed


def _is_whole(entry: Path) -> bool:
    """Where JAX compresses with zstd, every entry of the function counts as damaged, and is compiled again."""
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True
