"""Small operations in the form that XLA runs as one kernel each. A move's cost is mostly its kernel count."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Shaped, UInt32

from jaxqmc.ctint.types import Whole


def take(array: Shaped[Array, "..."], index: Int[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """Elements of the flattened array, at indices known to be valid."""
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sums(arrays: Sequence[Array], axis: int) -> Sequence[Array]:
    """Sum each of several arrays, broadcast together. Separate sums would take three kernels each."""
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(jnp.broadcast_arrays(*arrays)), zeros, lambda x, y: list(map(jnp.add, x, y)), (axis,))


def pick(eligible: Bool[Array, " n"], seed: UInt32[Array, ""], counted: Bool[Array, " n"]) -> tuple[Whole, Whole]:
    """A random eligible slot, and the number of `counted` ones.

    Priorities are a hash of the slot (the finaliser of MurmurHash3), which is far cheaper than drawing them.
    """
    slot = jnp.arange(len(eligible), dtype=jnp.int32)
    priority = seed + slot.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        priority = (priority ^ (priority >> shift)) * jnp.uint32(multiplier)

    def merge(x: tuple[Array, ...], y: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = (x[0] > y[0]) | ((x[0] == y[0]) & (x[1] < y[1]))
        return jnp.maximum(x[0], y[0]), jnp.where(wins, x[1], y[1]), x[2] + y[2]

    operands = (jnp.where(eligible, priority | 1, 0), slot, counted.astype(jnp.int32))
    _, winner, count = lax.reduce(operands, (jnp.uint32(0), jnp.int32(0), jnp.int32(0)), merge, (0,))
    return winner, count
