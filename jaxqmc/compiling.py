"""Compilation of the samplers' loops.

XLA on the CPU fuses a dynamic slice into its consumer and then fails to vectorise it. A loop that updates a
matrix by some of its own rows runs ten times faster if it carries those rows to the next iteration and applies
the update there, since loop state is always materialised.
"""

from collections.abc import Callable
from typing import Any

import jax

_CPU_OPTIONS = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, on the CPU for one core with the widest vectors it has. Not for use inside another `jit`."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=_CPU_OPTIONS if on_cpu else None, **options)
