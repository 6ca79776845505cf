"""Small array operations, written so that XLA runs each as one kernel.

A move of CT-INT does so little arithmetic that its cost is mostly the number of kernels that it launches.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxqmc.ctint.types import Real, Whole


def take(array: Shaped[Array, "..."], index: Int[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """The elements of the flattened array at `index`. The indices must be valid, as they are not checked."""
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sums(arrays: Sequence[Array], axis: int) -> Sequence[Array]:
    """Broadcast several arrays together, and sum each along `axis`. Separate sums would take three kernels each."""
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(jnp.broadcast_arrays(*arrays)), zeros, lambda x, y: list(map(jnp.add, x, y)), (axis,))


def pick(eligible: Bool[Array, " n"], seed: UInt32[Array, ""], counted: Bool[Array, " n"]) -> tuple[Whole, Whole]:
    """Choose one of the `eligible` slots at random, and count the slots that are `counted`.

    The slot of the highest priority wins. Priorities are a hash of the slot and the `seed` (the finaliser of
    MurmurHash3), which is far cheaper than drawing a random number for each. If no slot is eligible, the choice is 0.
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


def spread_over_vertices(
    active: Bool[Array, " n"], times: Float[Array, " n"], count: int, offset: Real
) -> Int[Array, " count"]:
    """The slots of `count` vertices at equal steps in the order of time. A uniform `offset` in [0, 1) favours none."""
    order = jnp.sum(active, dtype=jnp.int32)
    places = (jnp.arange(count, dtype=times.dtype) + offset) / count * order.astype(times.dtype)
    by_time = jnp.argsort(jnp.where(active, times, jnp.inf))
    return by_time[jnp.clip(places.astype(jnp.int32), 0, jnp.maximum(order - 1, 0))]


def by_class(
    classes: Int[Array, "N N"], counts: Float[Array, " *classes"], matrices: Float[Array, "... N N"]
) -> Float[Array, "..."]:
    """Average matrices over the classes of `Pairs`, given its `index` and its `counts`."""
    flat = matrices.reshape(-1, classes.size).T
    means = jax.ops.segment_sum(flat, classes.ravel(), counts.size) / counts.reshape(-1, 1)
    return means.T.reshape(*matrices.shape[:-2], *counts.shape)
