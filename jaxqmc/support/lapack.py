"""Batches of factorisations and solves that cannot deadlock JAX on the CPU.

JAX hands a large batch to its pool of threads, and the thread that asked waits for it. If every thread of the pool asks
at once, none is left to do the work, and the program hangs. On two cores, two independent solves suffice. A batch is
therefore cut into portions that JAX keeps on one thread. This module loads JAX only if it is given arrays of JAX.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from jaxqmc.support.arrays import Numbers, largest_divisor

MOST_WORK = 200_000
"""JAX keeps a batch on one thread up to this much work. It counts k³ for the LU factorisation of order k, k²j for a
triangular solve with j columns, and 5k³ for the eigenvalues. Complex numbers count three times.
"""


def in_portions(function: Callable[..., Any], work: int) -> Callable[..., Any]:
    """Wrap a function of JAX arrays, so that on the CPU a `vmap` of it goes through its batch in portions.

    `work` counts the operations of the function's largest factorisation or solve, as `MOST_WORK` describes. JAX cannot
    take the gradient of the wrapped function.
    """
    jax = import_module("jax")

    def batched(count: int, is_batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        whole = [
            x if has_axis else jax.lax.broadcast(x, [count]) for x, has_axis in zip(arrays, is_batched, strict=True)
        ]
        size = largest_divisor(count, MOST_WORK // max(work, 1))
        portion = in_portions(jax.vmap(function), size * work)

        def in_turn(*whole: Any) -> Any:
            results = jax.lax.map(lambda each: portion(*each), [x.reshape(-1, size, *x.shape[1:]) for x in whole])
            return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)

        if count <= size:
            result = portion(*whole)
        else:
            result = jax.lax.platform_dependent(*whole, cpu=in_turn, default=jax.vmap(function))
        return result, jax.tree.map(lambda _: True, result)

    portioned = jax.custom_batching.custom_vmap(function)
    portioned.def_vmap(batched)
    return portioned


def each_matrix(name: str, matrices: Numbers, **options: Any) -> Numbers:
    """Apply `numpy.linalg`'s function `name` to a stack of square matrices. Arrays of JAX go through it in portions."""
    xp = np if isinstance(matrices, np.ndarray) else import_module("jax.numpy")

    def plain(matrix: Numbers) -> Numbers:
        return getattr(xp.linalg, name)(matrix, **options)

    if xp is np:
        return plain(matrices)
    jax = import_module("jax")
    function = jax.custom_jvp(in_portions(plain, (15 if xp.iscomplexobj(matrices) else 5) * matrices.shape[-1] ** 3))
    # The plain function gives the derivative, so that `jax.grad` works.
    function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    for _ in matrices.shape[:-2]:
        function = jax.vmap(function)
    return function(matrices)
