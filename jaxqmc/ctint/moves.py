"""Insertion and removal of two close vertices, and the shift of one, as a single rank-2 update.

Each move borders A + ε with two columns V and the rows −Vᵀ. A column of A adds a vertex, and a unit vector
strikes one out. With S = S₀ + VᵀMV, where S₀ couples the new vertices, the determinant ratio is det S and

    M ← M − (MV − E) S⁻¹ (VᵀM + Eᵀ),

where E holds the unit vectors of the slots that the new vertices take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.ctint.propagator import contraction, take
from jaxqmc.ctint.types import Params, State

INSERT, REMOVE, SHIFT = range(3)
KINDS = ("insert", "remove", "shift")


class Draw(NamedTuple):
    """The random numbers of one move."""

    kind: Array
    site: Array
    time: Array
    neighbour: Array
    """Uniform in [0, 1)."""
    lag: Array
    threshold: Array
    priority: Array
    """(n,) positive. Of a set of vertices, the one with the highest is picked."""


class Proposal(NamedTuple):
    sites: Array
    times: Array
    active: Array
    slots: Array
    """(2,) the slots that change; a shift names its slot twice."""
    factor: Array
    """The acceptance ratio without the determinants: zero if the move is impossible."""
    distance: Array
    """The graph distance that the move spans."""
    overflow: Array


class Outcome(NamedTuple):
    accepted: Array
    distance: Array
    overflow: Array


def draw(params: Params, key: Array, count: int) -> Draw:
    keys = jax.random.split(key)
    u = jax.random.uniform(keys[0], (5, count), params.beta.dtype)
    bits = (jax.random.bits(keys[1], (count, params.capacity + 1), jnp.uint32) >> 2).astype(jnp.int32)
    return Draw(
        kind=bits[:, 0] % 3,
        site=_below(u[0], len(params.parity)),
        time=u[1] * params.beta,
        neighbour=u[2],
        lag=(u[3] - 0.5) * params.delta_tau,
        threshold=u[4],
        priority=bits[:, 1:] + 1,
    )


def propose(params: Params, state: State, random: Draw) -> Proposal:
    """Insertion is accepted with U² βN Δτ n / ((k + 2) m) times the determinant ratios.

    n counts the sites and m the other vertices close to the first vertex, in the larger configuration.
    """
    n_sites, dtype = len(params.parity), params.beta.dtype
    inserting, removing, shifting = (random.kind == kind for kind in (INSERT, REMOVE, SHIFT))
    slot = jnp.arange(params.capacity, dtype=jnp.int32)
    order = jnp.sum(state.active, dtype=dtype)

    first = _pick(state.active != inserting, random.priority)
    site = jnp.where(inserting, random.site, take(state.sites, first))
    time = jnp.where(inserting, random.time, take(state.times, first))
    n_close = take(params.n_close, site)
    near_site = take(params.nearest, site * n_sites + _below(random.neighbour, n_close))
    near_time = jnp.mod(time + random.lag, params.beta)

    lag = jnp.abs(state.times - time)
    close = state.active & (slot != first) & (jnp.minimum(lag, params.beta - lag) <= params.delta_tau / 2)
    close &= take(params.distance, site * n_sites + state.sites) <= params.delta_r
    partners = jnp.sum(close, dtype=dtype)
    second = _pick(jnp.where(inserting, ~state.active & (slot != first), close), random.priority)
    second = jnp.where(shifting, first, second)

    overflow = inserting & (order + 2 > params.capacity)
    volume = params.coupling**2 * params.beta * n_sites * params.delta_tau * n_close.astype(dtype)
    factor = jnp.where(
        shifting,
        jnp.where(order > 0, n_close.astype(dtype) / take(params.n_close, near_site).astype(dtype), 0),
        jnp.where(inserting, volume / ((order + 2) * (partners + 1)), order * partners / volume),
    )
    return Proposal(
        sites=jnp.where(slot == second, near_site, jnp.where(slot == first, site, state.sites)),
        times=jnp.where(slot == second, near_time, jnp.where(slot == first, time, state.times)),
        active=jnp.where((slot == first) | (slot == second), ~removing, state.active),
        slots=jnp.stack([first, second]),
        factor=jnp.where(overflow, 0, factor),
        distance=take(params.distance, site * n_sites + near_site),
        overflow=overflow,
    )


def update(params: Params, state: State, kind: Array, new: Proposal, threshold: Array) -> tuple[State, Array]:
    """Make the move if its acceptance ratio, which is also returned, exceeds `threshold`."""
    dtype = params.beta.dtype
    units = (jnp.arange(params.capacity, dtype=jnp.int32)[None] == new.slots[:, None]).astype(dtype)
    adds = jnp.stack([kind == INSERT, kind != REMOVE])
    entering = jnp.where(adds[:, None], units, 0)
    sites, times = take(new.sites, new.slots), take(new.times, new.slots)
    columns = contraction(params, new.sites[None], new.times[None], sites[:, None], times[:, None])

    ratio, factors = new.factor, []
    for column, inverse, regulator in zip(columns, state[3:], params.regulator, strict=True):
        border = jnp.where(adds[:, None], column, units)
        rows = border @ inverse + entering
        # Through E, the product picks up S₀ from the columns' entries in the new slots.
        s00, s01, s10, s11 = (jnp.sum(rows[a] * border[b]) for a in (0, 1) for b in (0, 1))
        s00 += jnp.where(adds[0], regulator, 0)
        s11 += jnp.where(adds[1], regulator, 0)
        s10 -= jnp.where(kind == SHIFT, 1, 0).astype(dtype)
        determinant = s00 * s11 - s01 * s10
        ratio *= determinant
        solved = (s11 * rows[0] - s01 * rows[1]) / determinant, (s00 * rows[1] - s10 * rows[0]) / determinant
        factors.append((tuple(border), solved))

    def accept(state: State) -> State:
        inverses = []
        for inverse, (border, solved) in zip(state[3:], factors, strict=True):
            left = [inverse @ v - e for v, e in zip(border, entering, strict=True)]
            inverses.append(inverse - jnp.outer(left[0], solved[0]) - jnp.outer(left[1], solved[1]))
        return State(new.sites, new.times, new.active, *inverses)

    return lax.cond(ratio > threshold, accept, lambda state: state, state), ratio


def move(params: Params, state: State, random: Draw) -> tuple[State, Outcome]:
    proposal = propose(params, state, random)
    state, ratio = update(params, state, random.kind, proposal, random.threshold)
    return state, Outcome(ratio > random.threshold, proposal.distance, proposal.overflow)


def _pick(eligible: Array, priority: Array) -> Array:
    return lax.argmax(jnp.where(eligible, priority, 0), 0, jnp.int32)


def _below(uniform: Array, count: Array | int) -> Array:
    return jnp.minimum((uniform * jnp.asarray(count, uniform.dtype)).astype(jnp.int32), count - 1)
