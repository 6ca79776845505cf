"""The estimators of CT-INT, which stay bounded when they are weighted by w = Π_σ det A_σ / det(A_σ + ε_σ).

A_σ is the matrix of `propagator.contraction` between the vertices, and ε_σ the regulator. An observable is a ratio of
determinants whose denominator det A can vanish. Times w, it has the denominator det(A + ε), which cannot. The functions
here return the ratios, and `measurement` multiplies them by w.

A correlation has two kinds of term. The *even* terms add its operators to the configuration. The *odd* terms turn one
of the vertices into the operators, and so carry one power of U less. η is the sublattice sign.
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
from jaxqmc.support.lapack import in_portions


class Physical(NamedTuple):
    """The configuration without the regulator."""

    inverse: Matrices
    """A⁻¹ of each spin."""
    weights: Float[Array, " 2"]
    """det A / det(A + ε) of each spin. Their product is w."""


def unregulated(params: Params, chain: Chain) -> Physical:
    """Compute A⁻¹ and det A / det(A + ε) from the chain's M = (A + ε)⁻¹.

    A may be singular, so ε is shrunk to a small remnant δ and not to zero. With B = 1 − (ε − δ)M, the inverse is B⁻¹M
    and the ratio is det B. The relative bias is of the order of (δ/ε)².
    """
    remnant = 1e-6 if params.beta.dtype == jnp.float64 else 3e-3
    size = params.layout.capacity

    def of_spin(sampled: Array, shrinkage: Array) -> Physical:
        factors = lu_factor(jnp.eye(size, dtype=sampled.dtype) - shrinkage * sampled)
        return Physical(lu_solve(factors, sampled), jnp.exp(jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()))

    return jax.vmap(in_portions(of_spin, size**3))(jnp.stack(chain.inverses), (1 - remnant) * params.regulator)


def columns_at(params: Params, state: State, times: Float[Array, " times"]) -> Columns:
    """The column Q that A would gain from one more vertex, for every site at each of the `times`."""
    sites = jnp.arange(len(params.parity), dtype=jnp.int32)[None, :, None]
    columns = contraction(params, state.sites[None, None], state.times[None, None], sites, times[:, None, None])
    return jnp.where(state.active[None, None, None], columns, 0)


def even_terms(params: Params, inverse: Matrices, columns: Columns) -> dict[str, BySites]:
    """The even terms of the spin correlations, and the equal-time Green's functions, averaged over the times.

    Let Q hold the `columns` of all sites at one time, and let A₀ be `Params.equal_time`. Each spin's Green's function
    in this configuration is then G_ij = δ_ij/2 + η_i g_ij with g = A₀ + QᵀA⁻¹Q, and Wick's theorem gives

        ⟨S^z_i S^z_j⟩ = δ_ij/8 + ¼ η_i η_j Σ_σ (g_ii g_jj − g_ij g_ji)_σ,
        ⟨S^x_i S^x_j⟩ = δ_ij/8 + ½ η_i η_j g↑_ij g↓_ij.
    """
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
    """U times the odd terms of the spin correlations, from shifting a vertex to another site at the same time.

    Shifting vertex p from site i to site j multiplies det A_σ by R_σ, and its Pfaffian by P_σ. With k_i vertices on
    site i, and the same U on all sites, the odd terms are

        U ⟨S^z_i S^z_j⟩ = [η_i η_j Σ_{p at i} s (R↑ + R↓)/2 + (i ↔ j) + δ_ij k_i] / 2β,
        U ⟨S^x_i S^x_j⟩ = [η_i η_j Σ_{p at i} s P↑ P↓ + (i ↔ j) + δ_ij k_i] / 2β.

    Each term is reached both from a vertex at i and from one at j. The two share it in proportion to their sampled
    weights: s = 1/(1 + R↑ᵋ R↓ᵋ), where Rᵋ is the ratio for det(A + ε). If U differs between the sites, `_from_any_site`
    gives the terms instead.

    Args:
        params: The parameters of the simulation.
        chain: The configuration, with the inverses of A + ε.
        inverse: A⁻¹.
        columns: The columns Q of every site, at the times of the vertices in `slots`.
        slots: A uniform sample of the vertices, which stands for the sum over all of them.

    Returns:
        The terms by name, and the *imbalance* Σ s (1 − s)(R↑ − R↓) U_j/U over all shifts. Its mean is zero in
        equilibrium, since shifting ↑ from i to j reaches the same term as shifting ↓ from j to i.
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
    """The odd terms, without their factor η_i η_j, for a model in which i and j may hold no vertex.

    The vertices on all sites then share each term. With M = A⁻¹, moving the row of vertex p to site i and its column to
    site j multiplies det A by

        R_ij = M_pp (QᵀMQ)_ij − (QᵀM)_ip (MQ)_pj.

    M_pp only counts where A is singular. The term of S^z is R↑_ii R↓_jj, and that of S^x is R↑_ij R↓_ij. Each is
    multiplied by the vertex's `scale`, summed over `slots`, and made symmetric.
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
    """The scattering matrix T in G(iω) = G₀ + G₀TG₀, for each spin and Matsubara frequency.

        T_ij = (η_j/β) Σ_{p at i, q at j} (A⁻¹)_pq exp(iω(τ_p − τ_q)).

    On average, T is imaginary within a sublattice and real between the two. The result holds that part of each element,
    and drops the other.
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
    """The ratios R of determinants and P of Pfaffians, for shifting each vertex p in `slots` to each site.

    With `inverse` = M = (A + ε)⁻¹, and Q the column of the new site,

        R = (QᵀMQ + ε) M_pp − (QᵀM)_p (MQ)_p,    P = [(QᵀM)_p − (MQ)_p]/2.

    P is the ratio of Pfaffians only for ε = 0, and up to a sign that both spins share.
    """
    rows = _times(columns, inverse)
    units = jax.nn.one_hot(slots, inverse.shape[1], dtype=inverse.dtype)[None, :, None]
    own = inverse[:, slots, None]
    corner, forward, backward, pivot = sums([rows * columns, rows * units, own * columns, own * units], axis=3)
    return (corner + regulator[:, None, None]) * pivot - forward * backward, (forward - backward) / 2
