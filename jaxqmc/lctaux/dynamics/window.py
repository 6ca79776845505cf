"""G(τ, 0) inside one window."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqmc.lctaux.dynamics.origin import Columns
from jaxqmc.lctaux.dynamics.types import Frequencies
from jaxqmc.lctaux.linalg import dot, fusion_barrier, tdot
from jaxqmc.lctaux.propagation import dress, kick, orbitals, take
from jaxqmc.lctaux.types import Index, Params, Scalar, Slots

OnSites = Float[Array, "2 N 2 N"]
Fourier = Float[Array, "2 parts N"]
"""The sum in (35) by spin; then by cosine or sine, frequency and kind of site; then by partner."""


class Propagated(NamedTuple):
    """In the window's interaction picture, each vertex adds uᵀ times its jump to G."""

    green: Columns
    """After the vertices so far."""
    u: Float[Array, "2 slots n"]
    jumps: Float[Array, "2 slots columns"]
    """Of the rows of each vertex's site."""
    fourier: Fourier


class Cursor(NamedTuple):
    green: Columns
    passed: Index
    """The number of the window's vertices that it includes."""


def cross(
    params: Params, table: Frequencies | None, vertices: Slots, lag: Scalar, green: Columns, fourier: Fourier
) -> Propagated:
    """Apply all the vertices of the window that starts at `lag`."""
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
) -> tuple[Cursor, OnSites]:
    """The cursor at a later time, and G there between the sites."""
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
    """The terms of (35) from jumps of these sites' rows."""
    n, angles = len(table.partner), jnp.outer(table.omega, lag)
    phases = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])[:, None] * table.kind[site].T[None]
    own = [jnp.take_along_axis(jumps[s], s * n + table.partner[site], 1, mode="promise_in_bounds") for s in range(2)]
    return dot(phases.reshape(-1, len(site))[None], jnp.stack(own) * table.sign[site][None])
