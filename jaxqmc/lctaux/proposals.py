"""The empty slots of a window, which are the places where an update may insert a vertex.

Each visit to a window draws them anew, as a Poisson process in site and time. The update then keeps all positions fixed
and only changes fields, so its acceptance ratios have no factor that counts vertices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqmc.lctaux.linalg import ranking
from jaxqmc.lctaux.types import Index, Params, Slots


class Proposal(NamedTuple):
    """A window's vertices and fresh empty slots, merged in the order of time."""

    slots: Slots
    """After the slots in use comes one at the window's end that never changes. The sweep measures the drift there."""
    used: Index
    """The number of slots in use. If it reaches the capacity, the sweep is invalid and must be repeated with more."""
    uniform: Float[Array, " slots"]
    """A random number in [0, 1) for each slot's decision."""


def propose(
    params: Params, uniform: Float[Array, " three_a_slot_and_one"], vertices: Slots, live: Bool[Array, ""]
) -> Proposal:
    """Draw a window's empty slots, and merge them with its vertices.

    With the density ρ of empty slots, and M the product over the time axis, all positions and fields s have the weight

        |det(1 + M)| Π_slots π(s), with π(0) = ρ and π(±1) = |Γ|/2.

    This is equation (18) of docs/reference/theory.md. Empty slots do not enter M, so drawing them anew keeps this
    distribution.

    Args:
        params: The parameters of the simulation.
        uniform: Random numbers in [0, 1): one for the number of empty slots, and a site, a time and a decision for each
            slot of the capacity.
        vertices: The window's slots, with its vertices first.
        live: If false, no empty slots are added.
    """
    capacity = params.capacity
    where, when, decision = uniform[1:].reshape(3, capacity)
    occupied = vertices.field > 0
    count = jnp.count_nonzero(occupied) + live * jnp.count_nonzero(params.proposal_cdf <= uniform[0])
    fresh = jnp.searchsorted(params.geometry.site_cdf, where, "right", method="compare_all")
    in_use = jnp.arange(capacity) < count
    drawn = params.width - jnp.where(in_use, when * params.width, 0)
    # A time that has been mirrored twice is mirrored without rounding, so stored vertices give the same products again.
    # Once would not do, since the compiler may fuse that subtraction with the product.
    time = jnp.where(occupied, vertices.time, params.width - (params.width - drawn))
    slots = Slots(jnp.where(occupied, vertices.site, fresh), time, vertices.field)
    return Proposal(in_order(slots, in_use), count, decision)


def in_order(slots: Slots, in_use: Bool[Array, " slots"]) -> Slots:
    """Sort the slots that are `in_use` by time, and put the others after them."""
    order = ranking(jnp.where(in_use, slots.time, jnp.inf))
    return Slots(*(values[order] for values in slots))


def compact(slots: Slots) -> tuple[Slots, Index]:
    """The vertices among the slots, moved to the front, and their number."""
    size = len(slots.field)
    position = jnp.searchsorted(jnp.cumsum(slots.field > 0), jnp.arange(size), "right", method="compare_all")
    vertices = Slots(*(values.at[position].get(mode="fill", fill_value=0) for values in slots))
    return vertices, jnp.count_nonzero(slots.field)
