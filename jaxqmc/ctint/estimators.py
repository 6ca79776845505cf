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
from jaxtyping import Float, Int

from jaxqmc.ctint.kernels import sums
from jaxqmc.ctint.propagator import contraction
from jaxqmc.ctint.types import BySites, Chain, Columns, Matrices, Params, Real, State
from jaxqmc.dynamics.matsubara import N_FREQUENCIES


class Physical(NamedTuple):
    """The configuration without the regulator."""

    inverse: Matrices
    """A⁻¹."""
    weights: Float[Array, " 2"]
    """det A / det(A + ε)."""


def unregulated(params: Params, chain: Chain) -> Physical:
    """Shrink ε to a remnant δ that keeps A invertible. The bias is of the order of (δ/ε)²."""
    remnant = 1e-6 if params.beta.dtype == jnp.float64 else 3e-3
    sampled = jnp.stack(chain.inverses)
    identity = jnp.eye(params.layout.capacity, dtype=sampled.dtype)[None]
    factors = lu_factor(identity - (1 - remnant) * params.regulator[:, None, None] * sampled)
    log_weights = jnp.log(jnp.abs(jnp.diagonal(factors[0], axis1=1, axis2=2))).sum(axis=1)
    return Physical(lu_solve(factors, sampled), jnp.exp(log_weights))


def columns_at(params: Params, state: State, times: Float[Array, " times"]) -> Columns:
    """The columns Q that A would gain from a vertex on any site at each time."""
    sites = jnp.arange(len(params.parity), dtype=jnp.int32)[None, :, None]
    columns = contraction(params, state.sites[None, None], state.times[None, None], sites, times[:, None, None])
    return jnp.where(state.active[None, None, None], columns, 0)


def even_terms(params: Params, inverse: Matrices, columns: Columns) -> dict[str, BySites]:
    """Correlations by insertion, averaged over the times: Wick's theorem for g = A₀ + QᵀA⁻¹Q."""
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
    params: Params, chain: Chain, inverse: Matrices, columns: Columns, slots: Int[Array, " times"]
) -> tuple[dict[str, BySites], Real]:
    """U times the correlations from shifting the vertices `slots`, a fair sample, to every site.

    The term with operators at i and j is reached from a vertex at i and from one at j. The two share it in
    proportion to their sampled weights. Also returns a sum that this symmetry makes zero on average.
    """
    state, dtype = chain.vertices, inverse.dtype
    ratios, pfaffians = _shift_ratios(inverse, columns, slots, jnp.zeros(2, dtype))
    sampled = _shift_ratios(jnp.stack(chain.inverses), columns, slots, params.regulator)[0]
    share = 1 / (1 + jnp.abs(sampled[0] * sampled[1]))

    located = jax.nn.one_hot(state.sites, len(params.parity), dtype=dtype)
    located *= state.active[:, None].astype(dtype)
    counts = located.sum(axis=0)
    share *= (1 - located[slots]) * (counts.sum() > 0).astype(dtype)
    repeats = counts.sum() / len(slots)
    imbalance = repeats * jnp.sum(params.strength[None] * share * (1 - share) * (ratios[0] - ratios[1]))
    staggered = jnp.outer(params.parity, params.parity)
    if not params.layout.uniform:
        everywhere = jnp.abs(sampled[0] * sampled[1]) @ params.strength
        scale = repeats / jnp.where(repeats > 0, everywhere, 1) / (2 * params.beta)
        return {name: staggered * x for name, x in _from_any_site(inverse, columns, slots, scale).items()}, imbalance
    origins = located[slots].T * repeats

    def gather(values: Float[Array, "times N"]) -> BySites:
        matrix = origins @ (share * values)
        return (staggered * (matrix + matrix.T) + jnp.diag(counts)) / (2 * params.beta)

    return {"szsz": gather((ratios[0] + ratios[1]) / 2), "sxsx": gather(pfaffians[0] * pfaffians[1])}, imbalance


def _from_any_site(
    inverse: Matrices, columns: Columns, slots: Int[Array, " times"], scale: Float[Array, " times"]
) -> dict[str, BySites]:
    """The odd terms where i and j may hold no vertex: the vertices on all sites share each of them.

    R_ij is the ratio of determinants when a vertex's row moves to i and its column to j. The longitudinal term
    is R↑_ii R↓_jj, and the transverse one R↑_ij R↓_ij.
    """
    rows, own = _times(columns, inverse), inverse[:, slots]
    units = jax.nn.one_hot(slots, inverse.shape[1], dtype=inverse.dtype)
    forward, backward = jnp.einsum("stip,tp->sti", rows, units), jnp.einsum("stp,stjp->stj", own, columns)
    pivot = jnp.einsum("stp,tp->st", own, units)[..., None, None]
    ratios = pivot * jnp.einsum("stip,stjp->stij", rows, columns) - forward[..., None] * backward[..., None, :]
    up, down = jnp.diagonal(ratios, axis1=2, axis2=3)
    terms = {"szsz": (up.T * scale[None]) @ down, "sxsx": jnp.einsum("t,tij->ij", scale, ratios[0] * ratios[1])}
    return {name: (x + x.T) / 2 for name, x in terms.items()}


def scattering(params: Params, state: State, inverse: Matrices) -> Float[Array, "2 frequencies N N"]:
    """T of G(iω) = G₀ + G₀TG₀.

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


def _times(columns: Columns, inverse: Matrices) -> Columns:
    return jnp.einsum("stip,spq->stiq", columns, inverse)


def _shift_ratios(
    inverse: Matrices, columns: Columns, slots: Int[Array, " times"], regulator: Float[Array, " 2"]
) -> tuple[Float[Array, "2 times N"], Float[Array, "2 times N"]]:
    """The ratios of determinants, and without a regulator of Pfaffians, for each shift."""
    rows = _times(columns, inverse)
    units = jax.nn.one_hot(slots, inverse.shape[1], dtype=inverse.dtype)[None, :, None]
    own = inverse[:, slots, None]
    corner, forward, backward, pivot = sums([rows * columns, rows * units, own * columns, own * units], axis=3)
    return (corner + regulator[:, None, None]) * pivot - forward * backward, (forward - backward) / 2
