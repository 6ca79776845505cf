"""The samples of one configuration.

Given the vertices, the fermions are free, and Wick's theorem gives every correlator from the Green's function at one
time. That has a pole wherever a determinant changes its sign. A configuration C near a pole is rare, but those with one
more vertex are not. So C is measured whenever the chain is at C, and also whenever it is at C plus a vertex, at
the time of that vertex. Each measurement is weighted by

    sign(C) / F,    F = ρ + Σ_is |r_is|,

where r_is is the factor by which a vertex on site i with the field s would multiply the weight of C. The chain supplies
the Σ |r_is| by its vertices, and evenly spaced times supply the constant ρ. F has the same poles as the Green's
functions, and cancels them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqmc.ctint.kernels import by_class, spread_over_vertices, take
from jaxqmc.ctint.signed.propagator import green
from jaxqmc.ctint.signed.types import Chain, Params, State
from jaxqmc.ctint.types import BySites, Matrices, Real, Whole
from jaxqmc.dynamics.matsubara import N_FREQUENCIES
from jaxqmc.observables import doping

Greens = Float[Array, "2 points N N"]
ByPoint = Float[Array, " points"]


class Points(NamedTuple):
    """The configurations and times at which a sweep measures. The first half of them keep all their vertices."""

    slots: Int[Array, " vertices"]
    """For each of the second half, the slot of the vertex that is taken out."""
    inverse_pivots: Float[Array, "2 vertices"]
    """1/M_pp of that slot. It is zero if there are no vertices."""
    greens: Greens
    """⟨c_i c†_j⟩ − δ_ij/2."""
    weights: ByPoint


def measure(params: Params, key: Array, chain: Chain) -> dict[str, Array]:
    """Measure one configuration."""
    state, points = chain.vertices, choose_points(params, key, chain)
    weight, correlators = points.weights.sum(), wick(points.greens, points.weights)
    samples = doping.sums(params.couplings, correlators, weight)
    signed = [x * params.pair_sign if name.startswith("green") else x for name, x in correlators.items()]
    samples |= dict(zip(correlators, by_class(params.pair_class, params.pair_counts, jnp.stack(signed)), strict=True))

    # Taking out the vertex p turns M into M − M_·p M_p· / M_pp.
    inverses, factors = chain.inverses, points.weights[None, params.layout.times :] * points.inverse_pivots
    mean = weight * inverses - (inverses[:, :, points.slots] * factors[:, None]) @ inverses[:, points.slots]
    matrices = scattering(params, state, mean)
    if params.layout.translation_invariant:
        matrices = by_class(params.pair_class, params.pair_counts, matrices * params.pair_sign[None, None, None])

    return samples | {
        "weight": weight,
        "sign": chain.sign,
        "scattering_up": matrices[:, 0],
        "scattering_down": matrices[:, 1],
    }


def choose_points(params: Params, key: Array, chain: Chain) -> Points:
    """Choose evenly spread times and vertices, and compute the Green's function and the weight of each."""
    state, count, dtype = chain.vertices, params.layout.times, params.beta.dtype
    order, offsets = jnp.abs(state.fields).sum().astype(dtype), jax.random.uniform(key, (2,), dtype)
    slots = spread_over_vertices(state.fields != 0, state.times, count, offsets[1])
    grid = (jnp.arange(count, dtype=dtype) + offsets[0]) / count * params.beta
    times = jnp.concatenate([grid, take(state.times, slots)])
    pivots = jnp.where(order > 0, chain.inverses[:, slots, slots], jnp.inf)
    each = times, jnp.tile(slots, 2), jnp.concatenate([jnp.zeros_like(pivots.T), 1 / pivots.T])
    greens = lax.map(partial(_greens, params, chain), each).swapaxes(0, 1)

    fields = jnp.array([1, -1], dtype)[:, None, None]
    up, down = params.strengths[:, None, None] * jnp.diagonal(greens, axis1=2, axis2=3)
    ratios = params.rates[None, None] * (1 + fields * up[None]) * (1 + fields * down[None])
    # This ρ is about as large as Σ |r|, so that both halves of the points count alike.
    constant = 3 * params.rates.sum() + 1 / params.beta
    signs = jnp.sign(pivots[0] * pivots[1] * params.strengths.prod())
    shares = jnp.concatenate([jnp.full(count, constant), signs * order / params.beta]) / count
    return Points(slots, 1 / pivots, greens, chain.sign * shares / (constant + jnp.abs(ratios).sum(axis=(0, 2))))


def wick(greens: Greens, weights: ByPoint) -> dict[str, BySites]:
    """The weighted sums of the correlators of `jaxqmc.observables.doping`, by Wick's theorem."""
    half = jnp.eye(greens.shape[-1], dtype=greens.dtype)[None, None] / 2
    holes, particles = half + greens, half - greens.mT

    def total(terms: Float[Array, "points N N"]) -> BySites:
        return (weights[:, None, None] * terms).sum(axis=0)

    up, down = jnp.diagonal(greens, axis1=2, axis2=3)
    spin, charge = ((x.T * weights[None]) @ x for x in (up - down, up + down))
    exchange = total(particles[0] * holes[0] + particles[1] * holes[1])
    return {
        "szsz": (spin + exchange) / 4,
        "sxsx": total(particles[0] * holes[1] + particles[1] * holes[0]) / 4,
        "green_up": total(holes[0]),
        "green_down": total(holes[1]),
        "density_correlation": charge + exchange,
        "pair_correlation": total(particles[0] * particles[1] + holes[0] * holes[1]),
    }


def scattering(params: Params, state: State, inverses: Matrices) -> Float[Array, "2 2 frequencies N N"]:
    """The real and the imaginary part of the scattering matrix T in G(iω) = G₀ + G₀TG₀, by spin and frequency.

    T_ij = (1/β) Σ_{p at i, q at j} M_pq exp(iω(τ_p − τ_q)), made symmetric in i and j. The sums are in single
    precision, whose rounding lies far below their noise.
    """
    n, n_sites = len(state.sites), len(params.rates)
    located = jax.nn.one_hot(state.sites, n_sites, dtype=jnp.float32)
    angles = jnp.outer((2 * jnp.arange(N_FREQUENCIES, dtype=inverses.dtype) + 1) * jnp.pi / params.beta, state.times)
    # Without the barrier, XLA would compute each phase anew for every site.
    phases = lax.optimization_barrier(jnp.stack([jnp.cos(angles), jnp.sin(angles)]).astype(jnp.float32))[:, :, None]
    waves, (cos, sin) = (phases * located.T[None, None]).reshape(-1, n), phases

    def of_spin(inverse: Float[Array, "n n"]) -> Float[Array, "2 frequencies N N"]:
        real, imaginary = (waves @ inverse.astype(jnp.float32)).reshape(2, N_FREQUENCIES, n_sites, n)
        parts = jnp.stack([real * cos + imaginary * sin, imaginary * cos - real * sin])
        return (parts.reshape(-1, n) @ located).reshape(*parts.shape[:-1], n_sites)

    summed = jnp.stack([of_spin(inverse) for inverse in inverses], axis=1).astype(inverses.dtype)
    return (summed + summed.mT) / (2 * params.beta)


def _greens(params: Params, chain: Chain, point: tuple[Real, Whole, Float[Array, " 2"]]) -> Float[Array, "2 N N"]:
    """g − RMQ, where R and Q hold the g between all sites at one time and the vertices.

    The `point` is that time, a slot p, and either zeros or the 1/M_pp with which its vertex is taken out.
    """
    (time, slot, inverse_pivots), (state, inverses, _) = point, chain
    sites, times = jnp.arange(len(params.rates), dtype=jnp.int32), time[None, None]
    rows = green(params, sites[:, None], times, state.sites[None], state.times[None]) @ inverses
    columns = green(params, state.sites[:, None], state.times[:, None], sites[None], times)
    removed = (rows[:, :, slot] * inverse_pivots[:, None])[..., None] * (inverses[:, slot, None] @ columns)
    return green(params, sites[:, None], times, sites[None], times) - rows @ columns + removed
