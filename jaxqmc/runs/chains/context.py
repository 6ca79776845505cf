"""The settings of JAX and BLAS under which chains run. The user's own are restored afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import jax
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

from jaxqmc.runs import resources
from jaxqmc.runs.chains.cache import persistent


@contextmanager
def sampling(dtype: str) -> Iterator[None]:
    unwanted = jax.default_backend() != "cpu" and not resources.accelerators()
    with (
        jax.default_device(jax.devices("cpu")[0]) if unwanted else nullcontext(),
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(True),
        _thread_pools().limit(limits=1),
        persistent(),
    ):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
