"""Compiling a function so that it runs well by itself, and also inside a user's `jit` or `shard_map`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxqmc.sampling import compiling
from jaxqmc.support.tracing import is_traced


def compiled(function: Callable[..., Any], quick: bool) -> Callable[..., Any]:
    """The function under `jit`, with its last argument static.

    It gets the samplers' options for XLA unless it is part of a larger program, where JAX does not allow any.
    """
    alone = cache(partial(compiling.jit, function, quick, static_argnums=2))

    @partial(jax.jit, static_argnums=2)
    def nested(key: Any, point: Any, wanted: Any) -> Any:
        return _on_each_shard(lambda *arrays: function(*arrays, wanted), key, point)

    # Inside a larger program even an operation on constants is traced.
    return lambda *arguments: (nested if is_traced(jnp.add(0, 0)) else alone())(*arguments)


def _on_each_shard(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that never communicates, even inside a `shard_map` that checks which values differ by shard.

    That check would refuse every loop that starts from constants and then takes in a shard's own values.
    """
    axes = {axis for x in jax.tree.leaves(arguments) for axis in jax.typeof(x).manual_axis_type.varying}
    if not axes:
        return function(*arguments)
    whole = PartitionSpec()
    unchecked = jax.shard_map(function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False)
    return jax.lax.pcast(unchecked(*arguments), tuple(axes), to="varying")
