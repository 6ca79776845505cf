"""Compiled programs on disk, found again without tracing them.

JAX's own cache finds a program by its lowered text, so it cannot save the seconds that tracing and lowering take. Here
a program is found by everything that could change it: the package's source, the versions, the processor, JAX's settings
and the shapes of the arguments. Loading one runs its code, so only files that nobody else can write are trusted. A file
that cannot be read or written costs only the time to compile.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable

from jaxqmc.runs.chains import cache
from jaxqmc.support import lazy

_Value = TypeVar("_Value")

_MOST_BYTES = 2**28
"""The files that were used least recently are deleted to keep the folder below this size."""
_LOG = logging.getLogger("jaxqmc")

_loaded: dict[str, Any] = {}


def program(name: str | None, build: "partial[Any]", *arguments: Any) -> Any:
    """The function that `build` gives, ready for arguments of these shapes.

    Args:
        name: A text that tells this function from every other in the package. If None, nothing is stored.
        build: Returns a new function, wrapped by `jax.jit`. Its own arguments must be positional and hashable.
        *arguments: Arguments on one device.
    """
    if not (path := _path(name, arguments)):
        return _built(build.func, *build.args)
    if path.name not in _loaded:
        if (found := _read(path, _load)) is None:
            # A program that came out of JAX's cache would be stored without its machine code.
            with cache.bypassed():
                found = build().lower(*arguments).compile()
            _write(path, lambda: (*serialize_executable.serialize(found), _device(arguments).id))
        _loaded[path.name] = found
    return _loaded[path.name]


@lru_cache(maxsize=32)
def _built(build: Callable[..., Any], *arguments: Hashable) -> Any:
    """JAX keeps compiled code for as long as the function object lives."""
    return build(*arguments)


def remembered(name: str | None, compute: Callable[[], _Value], *arguments: Any) -> _Value:
    """What `compute` finds by tracing a function of these arguments. `program` describes the `name`."""
    if not (path := _path(name, arguments)):
        return compute()
    if (found := _read(path, lambda value: value)) is None:
        found = compute()
        _write(path, lambda: found)
    return found


def _load(stored: tuple[bytes, Any, Any, int]) -> Any:
    # JAX connects LAPACK only when it lowers a call to it. A program that got there first would crash the process.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
    code, inputs, outputs, number = stored
    return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=[jax.devices()[number]])


def _device(arguments: Any) -> Any:
    return next(device for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) for device in x.devices())


def _path(name: str | None, arguments: Any) -> Path | None:
    if not (name and jax.default_backend() == "cpu" and (folder := cache.private_folder()) and (source := _source())):
        return None
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [(x.shape, x.dtype.name, getattr(x, "weak_type", False)) for x in leaves]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    settings = sorted((key, str(x)) for key, x in jax.config.values.items() if "cache" not in key)
    variables = [os.environ.get(key) for key in ("XLA_FLAGS", "PJRT_NPROC")]
    key = repr((name, tree, shapes, _device(arguments), source, versions, settings, variables))
    return folder / hashlib.sha256(key.encode()).hexdigest()


def _source() -> str | None:
    """A digest of the package's files. None if they may not be what this process has imported."""
    try:
        digest, files = _digest()
        unchanged = files and all(path.stat().st_ctime < lazy.IMPORTED_AT for path in files)
    except OSError:
        return None
    return digest if unchanged else None


@lru_cache(maxsize=1)
def _digest() -> tuple[str, list[Path]]:
    """A digest of the package's files, and their paths. A process reads them only once."""
    digest, package = hashlib.sha256(), Path(__file__).parents[2]
    files = sorted(package.rglob("*.py"))
    for path in files:
        digest.update(path.read_bytes() + os.fsencode(path.relative_to(package)))
    return digest.hexdigest(), files


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, restore: Callable[[Any], Any]) -> Any:
    """What `restore` makes of the file's content, or None if it is missing, damaged or not the user's alone."""
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return None
            checksum, content = file.read(32), file.read()
        if checksum != _checksum(path, content):
            return None
        with suppress(OSError):
            os.utime(path)
        return restore(pickle.loads(content))
    except Exception as error:
        _LOG.debug("Cannot load %s: %s", path, error)
        return None


def _write(path: Path, value: Callable[[], Any]) -> None:
    """Workers may write one file at the same time, so each writes its own and renames it."""
    try:
        content = pickle.dumps(value())
        with tempfile.TemporaryDirectory(dir=path.parent, prefix="partial-") as scratch:
            new = Path(scratch, path.name)
            new.write_bytes(_checksum(path, content) + content)
            new.chmod(0o600)
            new.replace(path)
        _trim(path.parent)
    except Exception as error:
        _LOG.debug("Cannot store %s: %s", path, error)


def _trim(folder: Path) -> None:
    total, files = 0, [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
