"""The settings of JAX and BLAS under which chains run. The user's own are restored afterwards."""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
import platformdirs
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that its threads can be limited)
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

_CACHE_BYTES = 2**30


@contextmanager
def sampling(dtype: str) -> Iterator[None]:
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(True),
        _thread_pools().limit(limits=1),
        _persistent_cache(),
    ):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _persistent_cache() -> Iterator[None]:
    """Keep compiled code in the user's cache folder, unless they have chosen a place for it themselves."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _cache_folder()
    if folder is None:
        yield
        return
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": _CACHE_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    theirs = {name: jax.config.values[name] for name in ours}
    try:
        _configure(ours)
        yield
    finally:
        _configure(theirs)


def _configure(values: dict[str, object]) -> None:
    for name, value in values.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _cache_folder() -> Path | None:
    """One folder for each kind of processor, since unlike nodes of a cluster share a home folder."""
    processor = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    folder = platformdirs.user_cache_path("jaxqmc") / hashlib.sha256(processor.encode()).hexdigest()[:12]
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None
