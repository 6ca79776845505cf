"""Compilation of the samplers' loops, with the options that make XLA's code fast on the CPU.

No option mends one weakness, so the kernels work around it. XLA fuses a dynamic slice into the operation that uses it,
and then fails to vectorise that. A loop that updates a matrix by some of its own rows therefore runs ten times faster
if it carries those rows to the next iteration and applies the update there, since the state of a loop is always
materialised.
"""

import os
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_backend_optimization_level": 2,
}
"""The first asks for the widest vectors. The second turns off a pass that would drop every fusion barrier before loops
are fused. The third spares optimisations that take a fifth of the compilation and gain nothing.
"""
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
"""These select XLA's older code generator, which compiles faster and makes slower elementwise loops."""


@cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA accepts the option.

    XLA renames its options freely. They only affect speed, so any that it refuses are dropped.
    """
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit_with(function: Callable[..., Any], cpu_options: Mapping[str, Any], **options: Any) -> Any:
    """`jax.jit`, with those of the `cpu_options` that XLA accepts if the default device is the CPU."""
    on_cpu = jax.default_backend() == "cpu"
    known = {name: value for name, value in cpu_options.items() if on_cpu and _is_known(name, value)}
    return jax.jit(function, compiler_options=known or None, **options)


def jit(function: Callable[..., Any], quick: bool = False, **options: Any) -> Any:
    """`jax.jit` with the options for the samplers. The result must not be called from another compiled function.

    On the CPU it uses the widest vectors, and one core unless the environment variable PJRT_NPROC gives XLA more.

    Args:
        function: The function to compile.
        quick: Whether to use XLA's older code generator, which takes half the time and makes slower elementwise loops.
        **options: Further arguments of `jax.jit`.
    """
    threads = {"xla_cpu_multi_thread_eigen": os.environ.get("PJRT_NPROC", "1") != "1"}
    return jit_with(function, _CPU_OPTIONS | threads | (_QUICK_OPTIONS if quick else {}), **options)
