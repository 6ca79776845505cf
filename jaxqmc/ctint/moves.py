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

from jaxqmc.ctint.kernels import pick, sums, take
from jaxqmc.ctint.propagator import contraction
from jaxqmc.ctint.types import Params, State
from jaxqmc.observables.ctint import KINDS

INSERT, REMOVE, SHIFT = range(3)


class Draw(NamedTuple):
    """The random numbers of one move."""

    kind: Array
    site: Array
    time: Array
    neighbour: Array
    """Uniform in [0, 1)."""
    lag: Array
    threshold: Array
    seed: Array
    """Gives each slot a priority. Of a set of slots, the one with the highest is picked."""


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
    bits = jax.random.bits(key, (7, count), jnp.uint32)
    digits = min(jnp.finfo(params.beta.dtype).nmant, 32)
    u = ((bits >> (32 - digits)).astype(params.beta.dtype) + 0.5) / 2.0**digits
    return Draw(
        kind=_below(u[0], len(KINDS)),
        site=_below(u[1], len(params.parity)),
        time=u[2] * params.beta,
        neighbour=u[3],
        lag=(u[4] - 0.5) * params.delta_tau,
        threshold=u[5],
        seed=bits[6],
    )


def propose(params: Params, state: State, random: Draw) -> Proposal:
    """Insertion is accepted with U² βN Δτ n / ((k + 2) m) times the determinant ratios.

    n counts the sites and m the other vertices close to the first vertex, in the larger configuration.
    """
    n_sites, dtype = len(params.parity), params.beta.dtype
    inserting, removing, shifting = (random.kind == kind for kind in (INSERT, REMOVE, SHIFT))
    slot = jnp.arange(params.capacity, dtype=jnp.int32)

    first, order = pick(state.active != inserting, random.seed, state.active)
    site = jnp.where(inserting, random.site, take(state.sites, first))
    time = jnp.where(inserting, random.time, take(state.times, first))
    n_close = take(params.n_close, site)
    near_site = take(params.nearest, site * n_sites + _below(random.neighbour, n_close))
    near_time = time + random.lag
    near_time -= params.beta * jnp.floor(near_time / params.beta)

    lag = jnp.abs(state.times - time)
    close = state.active & (slot != first) & (jnp.minimum(lag, params.beta - lag) <= params.delta_tau / 2)
    close &= take(params.distance, site * n_sites + state.sites) <= params.delta_r
    second, partners = pick(jnp.where(inserting, ~state.active & (slot != first), close), random.seed, close)
    order, partners = order.astype(dtype), partners.astype(dtype)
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

    borders = [jnp.where(adds[:, None], column, units) for column in columns]
    rows = [border @ inverse + entering for border, inverse in zip(borders, state[3:], strict=True)]
    # Through E, these products pick up S₀ from the columns' entries in the new slots.
    products = [r[a] * v[b] for r, v in zip(rows, borders, strict=True) for a in (0, 1) for b in (0, 1)]
    elements = sums(products, axis=0)

    ratio, blocks = new.factor, []
    for (s00, s01, s10, s11), regulator in zip((elements[:4], elements[4:]), params.regulator, strict=True):
        s00 += jnp.where(adds[0], regulator, 0)
        s11 += jnp.where(adds[1], regulator, 0)
        s10 -= (kind == SHIFT).astype(dtype)
        ratio *= s00 * s11 - s01 * s10
        blocks.append((s00, s01, s10, s11))
    vectors = [(*border, *row) for border, row in zip(borders, rows, strict=True)]

    def accept(state: State) -> State:
        inverses = []
        for inverse, (v0, v1, r0, r1), (s00, s01, s10, s11) in zip(state[3:], vectors, blocks, strict=True):
            c0, c1 = inverse @ v0 - entering[0], inverse @ v1 - entering[1]
            determinant = s00 * s11 - s01 * s10
            l0, l1 = (c0 * s11 - c1 * s10) / determinant, (c1 * s00 - c0 * s01) / determinant
            inverses.append(inverse - jnp.outer(l0, r0) - jnp.outer(l1, r1))
        return State(new.sites, new.times, new.active, *inverses)

    return lax.cond(ratio > threshold, accept, lambda state: state, state), ratio


def move(params: Params, state: State, random: Draw) -> tuple[State, Outcome]:
    proposal = propose(params, state, random)
    state, ratio = update(params, state, random.kind, proposal, random.threshold)
    return state, Outcome(ratio > random.threshold, proposal.distance, proposal.overflow)


def _below(uniform: Array, count: Array | int) -> Array:
    return jnp.minimum((uniform * jnp.asarray(count, uniform.dtype)).astype(jnp.int32), count - 1)
