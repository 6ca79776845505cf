"""Bounded estimators, each weighted by w = Π_σ det A_σ / det(A_σ + ε_σ).

An observable is a ratio of determinants whose denominator det A can vanish. Times w it has the denominator
det(A + ε) instead, which cannot. Terms that add operators to the configuration are called even, and terms
that turn one of its vertices into the operators odd: they carry one power of U less.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqmc.ctint.kernels import sums
from jaxqmc.ctint.propagator import contraction
from jaxqmc.ctint.types import Params, State
from jaxqmc.observables.matsubara import N_FREQUENCIES


class Physical(NamedTuple):
    """The configuration without the regulator."""

    inverse: Array
    """(2, n, n) A⁻¹."""
    weights: Array
    """(2,) det A / det(A + ε)."""


def unregulated(params: Params, state: State) -> Physical:
    """Shrink ε to a remnant δ that keeps A invertible. The bias is of the order of (δ/ε)²."""
    remnant = 1e-6 if params.beta.dtype == jnp.float64 else 3e-3
    sampled = jnp.stack(state[3:])
    identity = jnp.eye(params.capacity, dtype=sampled.dtype)[None]
    factors = lu_factor(identity - (1 - remnant) * params.regulator[:, None, None] * sampled)
    log_weights = jnp.log(jnp.abs(jnp.diagonal(factors[0], axis1=1, axis2=2))).sum(axis=1)
    return Physical(lu_solve(factors, sampled), jnp.exp(log_weights))


def columns_at(params: Params, state: State, times: Array) -> Array:
    """(2, times, N, n) the columns Q that A would gain from a vertex on any site at each time."""
    sites = jnp.arange(len(params.parity), dtype=jnp.int32)[None, :, None]
    columns = contraction(params, state.sites[None, None], state.times[None, None], sites, times[:, None, None])
    return jnp.where(state.active[None, None, None], columns, 0)


def even_terms(params: Params, inverse: Array, columns: Array) -> dict[str, Array]:
    """(N, N) correlations by insertion, averaged over the times: Wick's theorem for g = A₀ + QᵀA⁻¹Q."""
    g = params.equal_time[:, None] + jnp.einsum("stip,stjp->stij", _times(columns, inverse), columns)
    diagonal, transposed = jnp.diagonal(g, axis1=2, axis2=3), g.swapaxes(2, 3)
    density = (diagonal[..., None] * diagonal[..., None, :] - g * transposed).mean(axis=1)
    g = (g - transposed) / 2
    staggered, local = jnp.outer(params.parity, params.parity), jnp.eye(len(params.parity), dtype=g.dtype)
    green = params.parity[None, :, None] * g.mean(axis=1) * (1 - staggered[None]) / 2 + local[None] / 2
    return {
        "szsz": staggered * density.sum(axis=0) / 4 + local / 8,
        "sxsx": staggered * (g[0] * g[1]).mean(axis=0) / 2 + local / 8,
        "green_up": green[0],
        "green_down": green[1],
    }


def odd_terms(
    params: Params, state: State, inverse: Array, columns: Array, slots: Array
) -> tuple[dict[str, Array], Array]:
    """U times the (N, N) correlations from shifting the vertices `slots`, a fair sample, to every site.

    The term with operators at i and j is reached from a vertex at i and from one at j. The two share it in
    proportion to their sampled weights. Also returns a sum that this symmetry makes zero on average.
    """
    dtype = inverse.dtype
    ratios, pfaffians = _shift_ratios(inverse, columns, slots, jnp.zeros(2, dtype))
    sampled = _shift_ratios(jnp.stack(state[3:]), columns, slots, params.regulator)[0]
    share = 1 / (1 + jnp.abs(sampled[0] * sampled[1]))

    located = jax.nn.one_hot(state.sites, len(params.parity), dtype=dtype)
    located *= state.active[:, None].astype(dtype)
    counts = located.sum(axis=0)
    share *= (1 - located[slots]) * (counts.sum() > 0).astype(dtype)
    origins = located[slots].T * counts.sum() / len(slots)
    staggered = jnp.outer(params.parity, params.parity)

    def gather(values: Array) -> Array:
        matrix = origins @ (share * values)
        return (staggered * (matrix + matrix.T) + jnp.diag(counts)) / (2 * params.beta)

    terms = {"szsz": gather((ratios[0] + ratios[1]) / 2), "sxsx": gather(pfaffians[0] * pfaffians[1])}
    return terms, jnp.sum(share * (1 - share) * (ratios[0] - ratios[1])) * counts.sum() / len(slots)


def scattering(params: Params, state: State, inverse: Array) -> Array:
    """(2, frequency, N, N) T of G(iω) = G₀ + G₀TG₀.

    T_ij = (η_j/β) Σ_{p at i, q at j} A⁻¹_pq e^{iω(τ_p − τ_q)} is imaginary within a sublattice and real
    between the two. The part that is not zero is returned.
    """
    dtype = inverse.dtype
    omega = (2 * jnp.arange(N_FREQUENCIES, dtype=dtype) + 1) * jnp.pi / params.beta
    angle = jnp.outer(state.times, omega)
    phases = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
    located = jax.nn.one_hot(state.sites, len(params.parity), dtype=dtype)
    waves = phases[..., None] * (located * state.active[:, None].astype(dtype))[:, None, None]
    right = jnp.einsum("spq,qawj->spawj", (inverse - inverse.swapaxes(1, 2)) / 2, waves)
    same = (params.parity[state.sites][:, None] == params.parity[None])[:, None, None]
    left = jnp.where(same, jnp.stack([phases[:, 1], -phases[:, 0]], axis=1)[..., None], phases[..., None])
    summed = jnp.einsum("pi,spwj->swij", located, (left[None] * right).sum(axis=2))
    return summed * params.parity[None, None, None] / params.beta


def _times(columns: Array, inverse: Array) -> Array:
    return jnp.einsum("stip,spq->stiq", columns, inverse)


def _shift_ratios(inverse: Array, columns: Array, slots: Array, regulator: Array) -> tuple[Array, Array]:
    """(2, slots, N) the ratios of determinants, and without a regulator of Pfaffians, for each shift."""
    rows = _times(columns, inverse)
    units = jax.nn.one_hot(slots, inverse.shape[1], dtype=inverse.dtype)[None, :, None]
    own = inverse[:, slots, None]
    corner, forward, backward, pivot = sums([rows * columns, rows * units, own * columns, own * units], axis=3)
    return (corner + regulator[:, None, None]) * pivot - forward * backward, (forward - backward) / 2
