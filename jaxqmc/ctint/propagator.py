"""The antisymmetric matrix A, looked up in the table of the free Green's function G_ij(τ) = ⟨c_i(τ) c†_j⟩."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqmc.ctint.kernels import take
from jaxqmc.ctint.table import DEGREE
from jaxqmc.ctint.types import Params, Real


def contraction(
    params: Params,
    site_p: Int[Array, "..."],
    time_p: Float[Array, "..."],
    site_q: Int[Array, "..."],
    time_q: Float[Array, "..."],
) -> Float[Array, "2 ..."]:
    """The element A_pq = η_i (G_ij(τ_p − τ_q) − δ_pq/2) between a vertex p on site i and a vertex q on site j.

    η is the sublattice sign. The arguments broadcast, and the result has a leading axis for the spin. Particle-hole
    symmetry makes A antisymmetric, so only G(|τ_p − τ_q|) is looked up.
    """
    lag = time_p - time_q
    entry = take(params.entry, site_p * len(params.parity) + site_q)
    eta_p, eta_q = take(params.parity, site_p), take(params.parity, site_q)
    sign = (eta_p - eta_q + jnp.sign(lag) * (eta_p + eta_q)) / 2
    return jnp.stack([sign * x for x in interpolate(params.table, entry, jnp.abs(lag), params.beta)])


def interpolate(
    table: Float[Array, "entries intervals 2 coefficients"],
    entry: Int[Array, "..."],
    time: Float[Array, "..."],
    beta: Real,
) -> list[Float[Array, "..."]]:
    """G(τ) of each spin, for these entries of the table and for times between 0 and β."""
    intervals = table.shape[1]
    position = time * (intervals / beta)
    interval = jnp.minimum(position.astype(jnp.int32), intervals - 1)
    x = position - interval.astype(position.dtype)
    rows = table.reshape(-1, 2, DEGREE + 1)
    coefficients = rows.at[entry * intervals + interval].get(mode="promise_in_bounds", wrap_negative_indices=False)
    values = []
    for spin in range(2):
        value = coefficients[..., spin, DEGREE]
        for power in reversed(range(DEGREE)):
            value = value * x + coefficients[..., spin, power]
        values.append(value)
    return values
