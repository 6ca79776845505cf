"""The propagation of G(τ, 0) through one window.

In the window's interaction picture, G changes only at the vertices. At vertex p, the two rows of its site jump by

    j_p = (X_p − 1) ṽ_p G,

which adds u_pᵀ j_p to G. Here X_p is the vertex's matrix over the spins, G is taken at the window's start, and the rows
u_p and ṽ_p are those of `propagation.orbitals` and `propagation.dress`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqmc.lctaux.dynamics.origin import Columns
from jaxqmc.lctaux.dynamics.types import Frequencies
from jaxqmc.lctaux.linalg import dot, fusion_barrier, tdot
from jaxqmc.lctaux.propagation import dress, kick, orbitals, take
from jaxqmc.lctaux.proposals import in_order
from jaxqmc.lctaux.types import Index, Params, Scalar, Slots, State

OnSites = Float[Array, "2 N 2 N"]
"""G(τ, 0), indexed by the spin and site at τ and then by those at 0."""
Fourier = Float[Array, "2 parts N"]
"""A sum of terms from `transform`. Its axes are the spin; cosine or sine, frequency and kind of site together; and the
partner site.
"""


class Propagated(NamedTuple):
    """G after a window's vertices, and what `move` needs to find it at any time between them."""

    green: Columns
    """G after the vertices so far, in the interaction picture."""
    u: Float[Array, "2 slots n"]
    jumps: Float[Array, "2 slots columns"]
    """The jump j_p at each vertex."""
    fourier: Fourier


class Cursor(NamedTuple):
    """G part of the way through a window, in the interaction picture."""

    green: Columns
    passed: Index
    """The number of the window's vertices that it includes."""


def vertices_of(state: State, window: Index) -> Slots:
    """The vertices of a window, in the order of time."""
    return in_order(Slots(state.site[window], state.time[window], state.field[window]), state.field[window] > 0)


def cross(
    params: Params, table: Frequencies | None, vertices: Slots, lag: Scalar, green: Columns, fourier: Fourier
) -> Propagated:
    """Take `green` past all the vertices of the window that starts at the time `lag` after the origin.

    If there is a `table` of frequencies, the jumps' Fourier terms are added to `fourier`.
    """
    size = params.layout.block

    def apply_block(index: Index, held: Propagated) -> Propagated:
        block = take(vertices, index * size, size)
        v, u = orbitals(params, block)
        jumps = kick(params, block.field, dress(params, block.field, dot(v, u.mT), dot(v, held.green)))
        return Propagated(
            held.green + tdot(u, jumps),
            lax.dynamic_update_slice_in_dim(held.u, u, index * size, 1),
            lax.dynamic_update_slice_in_dim(held.jumps, jumps, index * size, 1),
            held.fourier + transform(table, block.site, lag + block.time, jumps) if table else held.fourier,
        )

    u, jumps = (jnp.zeros((2, params.capacity, k), green.dtype) for k in green.shape[1:])
    blocks = -(-jnp.count_nonzero(vertices.field).astype(jnp.int32) // size)
    return lax.fori_loop(jnp.int32(0), blocks, apply_block, Propagated(green, u, jumps, fourier))


def move(
    params: Params, vertices: Slots, propagated: Propagated, cursor: Cursor, time: Scalar
) -> tuple[Cursor, Float[Array, "2 N 2 columns"]]:
    """Advance the cursor to a later `time` in the window, and return it with G between the sites at that time.

    G(τ, 0) = exp(−τK) (G + Σ u_pᵀ j_p), summed over the vertices before τ = `time`.
    """
    size = params.layout.block
    before = jnp.count_nonzero((vertices.field > 0) & (vertices.time < time)).astype(jnp.int32)

    def add(held: Cursor) -> Cursor:
        first = jnp.minimum(held.passed, params.capacity - size)
        index = first + jnp.arange(size)
        u, jumps = (lax.dynamic_slice_in_dim(x, first, size, 1) for x in (propagated.u, propagated.jumps))
        u = jnp.where(((index >= held.passed) & (index < before))[None, :, None], u, 0)
        return Cursor(held.green + tdot(u, jumps), jnp.minimum(first + size, before))

    cursor = lax.while_loop(lambda held: held.passed < before, add, cursor)
    rows = fusion_barrier(params.modes * fusion_barrier(jnp.exp(-time * params.energies))[:, None])
    return cursor, dot(rows, cursor.green).reshape(2, params.n_sites, 2, -1)


def transform(
    table: Frequencies, site: Int[Array, " jumps"], lag: Float[Array, " jumps"], jumps: Float[Array, "2 jumps columns"]
) -> Fourier:
    """The sum Σ_p exp(iωτ_p) P_p j_p over the given jumps, where P_p puts the jump into the rows of its site.

    Between vertices ∂G/∂τ = −KG. So the Fourier integral is exact in each configuration:

        (K − iω) ∫₀^(β/2) dτ exp(iωτ) G(τ, 0) = G(0, 0) − exp(iωβ/2) G(β/2, 0) + Σ_p exp(iωτ_p) P_p j_p.

    This is equation (35) of docs/reference/theory.md, with τ_p = `lag`. The result keeps the elements between equal
    spins, and averages them over translations.
    """
    n, angles = len(table.partner), jnp.outer(table.omega, lag)
    phases = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])[:, None] * table.kind[site].T[None]
    own = [jnp.take_along_axis(jumps[s], s * n + table.partner[site], 1, mode="promise_in_bounds") for s in range(2)]
    return dot(phases.reshape(-1, len(site))[None], jnp.stack(own) * table.sign[site][None])
