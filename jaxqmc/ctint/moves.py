"""The moves of CT-INT: inserting or removing two close vertices, and shifting one. Each is one update of rank 2.

The chain keeps M = (A + ε)⁻¹ for each spin; see `types`. A move borders A + ε with two columns V and the rows −Vᵀ. A
new column of A adds a vertex, and a unit vector strikes one out. Let S₀ be the 2 × 2 corner of the bordered matrix,
which couples the new vertices, and S = S₀ + VᵀMV. The move multiplies the determinant by det S, and takes M to

    M − (MV − E) S⁻¹ (VᵀM + Eᵀ),

where the columns of E are the unit vectors of the slots that the new vertices take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxqmc.ctint.kernels import pick, sums, take
from jaxqmc.ctint.propagator import contraction
from jaxqmc.ctint.readout import KINDS
from jaxqmc.ctint.types import Chain, Flag, Params, Real, State, Whole

INSERT, REMOVE, SHIFT = range(3)


class Draw(NamedTuple):
    """The random numbers of one move."""

    kind: Whole
    site: Whole
    """The site of the first vertex of an insertion. `time` is its time."""
    time: Real
    neighbour: Real
    """A number in [0, 1) that chooses the site of the second vertex, or the end of a shift, among the close sites."""
    lag: Real
    """The time from the first vertex to the second, or the length of a shift in time. It lies within ±Δτ/2."""
    threshold: Real
    """The move is accepted if its acceptance ratio exceeds this number in (0, 1)."""
    seed: UInt32[Array, ""]
    """The seed with which `kernels.pick` chooses slots."""


class Proposal(NamedTuple):
    """A move that has yet to be accepted."""

    vertices: State
    """The configuration after the move."""
    slots: Int[Array, " 2"]
    """The slots that change. A shift names its slot twice."""
    factor: Real
    """The acceptance ratio without the determinants, or zero if the move is impossible."""
    distance: Whole
    """The distance that the move spans."""
    overflow: Flag
    """Whether an insertion found no room, which makes the sweep invalid."""


class Outcome(NamedTuple):
    accepted: Flag
    distance: Whole
    overflow: Flag


def draw(params: Params, key: Array, count: int) -> Draw:
    """Draw the random numbers of `count` moves, along a leading axis."""
    bits = jax.random.bits(key, (7, count), jnp.uint32)
    digits = min(jnp.finfo(params.beta.dtype).nmant, 32)
    u = ((bits >> (32 - digits)).astype(params.beta.dtype) + 0.5) / 2.0**digits
    return Draw(
        kind=_below(u[0], len(KINDS)),
        site=take(params.interacting, _below(u[1], len(params.interacting))),
        time=u[2] * params.beta,
        neighbour=u[3],
        lag=(u[4] - 0.5) * params.delta_tau,
        threshold=u[5],
        seed=bits[6],
    )


def propose(params: Params, state: State, random: Draw) -> Proposal:
    """Build the configuration that a move leads to, and its acceptance ratio apart from the determinants.

    For a first vertex on site i and a second on site j, and with k vertices before the move, that factor is

        insertion:       U_i U_j β N Δτ n_i / ((k + 2) m),
        removal:         k m / (U_i U_j β N Δτ n_i),
        shift, i to j:   U_j n_i / (U_i n_j).

    N counts the sites that interact, and n_i those of them within `delta_r` of site i. m counts the other vertices
    within `delta_r` and Δτ/2 of the first, in the larger of the two configurations. U is taken at `Params.coupling`.
    """
    n_sites, dtype = len(params.parity), params.beta.dtype
    inserting, removing, shifting = (random.kind == kind for kind in (INSERT, REMOVE, SHIFT))
    slot = jnp.arange(params.layout.capacity, dtype=jnp.int32)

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

    overflow = inserting & (order + 2 > params.layout.capacity)
    volume = params.coupling**2 * params.beta * len(params.interacting) * params.delta_tau * n_close.astype(dtype)
    factor = jnp.where(
        shifting,
        jnp.where(order > 0, n_close.astype(dtype) / take(params.n_close, near_site).astype(dtype), 0),
        jnp.where(inserting, volume / ((order + 2) * (partners + 1)), order * partners / volume),
    )
    if not params.layout.uniform:
        own, near, partner = (take(params.strength, x) for x in (site, near_site, take(state.sites, second)))
        gained = jnp.where(removing, 1, jnp.where(inserting, own, 1) * near)
        lost = jnp.where(inserting | (factor == 0), 1, jnp.where(removing, partner, 1) * own)
        factor *= gained / lost
    vertices = State(
        sites=jnp.where(slot == second, near_site, jnp.where(slot == first, site, state.sites)),
        times=jnp.where(slot == second, near_time, jnp.where(slot == first, time, state.times)),
        active=jnp.where((slot == first) | (slot == second), ~removing, state.active),
    )
    return Proposal(
        vertices=vertices,
        slots=jnp.stack([first, second]),
        factor=jnp.where(overflow, 0, factor),
        distance=take(params.distance, site * n_sites + near_site),
        overflow=overflow,
    )


def update(params: Params, chain: Chain, kind: Whole, proposal: Proposal, threshold: Real) -> tuple[Chain, Real]:
    """Make the move if its acceptance ratio exceeds `threshold`, and return the chain and that ratio.

    The ratio is `proposal.factor` times det S↑ det S↓, with S as in the module's docstring.
    """
    dtype, new, slots = params.beta.dtype, proposal.vertices, proposal.slots
    units = (jnp.arange(params.layout.capacity, dtype=jnp.int32)[None] == slots[:, None]).astype(dtype)
    adds = jnp.stack([kind == INSERT, kind != REMOVE])
    entering = jnp.where(adds[:, None], units, 0)
    sites, times = take(new.sites, slots), take(new.times, slots)
    columns = contraction(params, new.sites[None], new.times[None], sites[:, None], times[:, None])

    borders = [jnp.where(adds[:, None], column, units) for column in columns]
    rows = [border @ inverse + entering for border, inverse in zip(borders, chain.inverses, strict=True)]
    # Through E, these products pick up S₀ from the columns' entries in the new slots.
    products = [r[a] * v[b] for r, v in zip(rows, borders, strict=True) for a in (0, 1) for b in (0, 1)]
    elements = sums(products, axis=0)

    ratio, blocks = proposal.factor, []
    for (s00, s01, s10, s11), regulator in zip((elements[:4], elements[4:]), params.regulator, strict=True):
        s00 += jnp.where(adds[0], regulator, 0)
        s11 += jnp.where(adds[1], regulator, 0)
        s10 -= (kind == SHIFT).astype(dtype)
        ratio *= s00 * s11 - s01 * s10
        blocks.append((s00, s01, s10, s11))
    vectors = [(*border, *row) for border, row in zip(borders, rows, strict=True)]

    def accept(chain: Chain) -> Chain:
        inverses = []
        for inverse, (v0, v1, r0, r1), (s00, s01, s10, s11) in zip(chain.inverses, vectors, blocks, strict=True):
            c0, c1 = inverse @ v0 - entering[0], inverse @ v1 - entering[1]
            determinant = s00 * s11 - s01 * s10
            l0, l1 = (c0 * s11 - c1 * s10) / determinant, (c1 * s00 - c0 * s01) / determinant
            inverses.append(inverse - jnp.outer(l0, r0) - jnp.outer(l1, r1))
        return Chain(new, (inverses[0], inverses[1]))

    return lax.cond(ratio > threshold, accept, lambda chain: chain, chain), ratio


def move(params: Params, chain: Chain, random: Draw) -> tuple[Chain, Outcome]:
    """Propose one move, and accept or reject it."""
    proposal = propose(params, chain.vertices, random)
    chain, ratio = update(params, chain, random.kind, proposal, random.threshold)
    return chain, Outcome(ratio > random.threshold, proposal.distance, proposal.overflow)


def _below(uniform: Float[Array, " *shape"], count: Whole | int) -> Int[Array, " *shape"]:
    """Turn uniform numbers in [0, 1) into uniform integers from 0 to `count` − 1."""
    return jnp.minimum((uniform * jnp.asarray(count, uniform.dtype)).astype(jnp.int32), count - 1)
