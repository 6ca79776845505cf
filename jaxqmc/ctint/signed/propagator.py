"""The free Green's function between vertices, and the matrix whose inverse a chain keeps."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqmc.ctint.kernels import take
from jaxqmc.ctint.propagator import interpolate
from jaxqmc.ctint.signed.types import Params, State


def green(
    params: Params,
    site_p: Int[Array, "..."],
    time_p: Float[Array, "..."],
    site_q: Int[Array, "..."],
    time_q: Float[Array, "..."],
) -> Float[Array, "2 ..."]:
    """The time-ordered g_pq = ⟨T c_i(τ_p) c†_j(τ_q)⟩ for p on site i and q on site j, less ½ where the two coincide.

    The arguments broadcast, and the result has a leading axis for the spin.
    """
    lag = time_p - time_q
    entry = take(params.entry, site_p * len(params.entry) + site_q)
    values = interpolate(params.table, entry, jnp.where(lag < 0, lag + params.beta, lag), params.beta)
    half = jnp.where((lag == 0) & (site_p == site_q), 0.5, 0).astype(lag.dtype)
    return jnp.stack([jnp.where(lag < 0, -x, x) - half for x in values])


def vertex_rows(params: Params, state: State, slots: Int[Array, " rows"]) -> Float[Array, "2 rows n"]:
    """The rows of A = 1/Δ + g that belong to these `slots`. An empty slot has the row of the identity."""
    sites, times, fields = (take(x, slots)[:, None] for x in state[:3])
    free = green(params, sites, times, state.sites[None], state.times[None])
    own = fields.astype(free.dtype)[None] / params.strengths[:, None, None] + (fields == 0).astype(free.dtype)[None]
    diagonal = slots[:, None] == jnp.arange(len(state.sites), dtype=slots.dtype)[None]
    return jnp.where((fields * state.fields[None] != 0)[None], free, 0) + jnp.where(diagonal[None], own, 0)
