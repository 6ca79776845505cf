"""The pass from each origin, and the samples that it adds to a sweep's."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxqmc.dynamics.correlations import CHANNELS, DISPLACED
from jaxqmc.lctaux.dynamics.carry import Sums, carry, nothing
from jaxqmc.lctaux.dynamics.origin import start
from jaxqmc.lctaux.dynamics.readout import INTEGRALS, SCATTERING
from jaxqmc.lctaux.dynamics.types import Origins, Times
from jaxqmc.lctaux.linalg import dot
from jaxqmc.lctaux.propagation import extend
from jaxqmc.lctaux.proposals import in_order, propose
from jaxqmc.lctaux.types import Index, Params, Scalar, Schedule, Slots, State
from jaxqmc.sampling.samples import Info, Kind, as_short_chains, keyed, named

_STREAM = 1
"""This is folded into the sweep's key, so that the chain is the same with dynamics and without."""
_FROM_PRODUCTS = ((1, 1, 0, 0), (0, 0, 2, 2), (1, -1, 0, 0), (0, 0, 2, -2))
"""Wick's theorem at |U|, equation (34) of docs/theory.md, for G_ij(τ, 0) = [[a, b], [c, d]] over the spins.

The columns are the coefficients of a² + d², b² + c², ad and bc. The rows give four times the correlations of η S^z,
η S^y, ½ η (n − 1) and ½ (Δ + Δ†)."""


def with_dynamics(params: Params, schedule: Schedule, key: Array, state: State, info: Info) -> Info:
    """`info` with the displaced samples of the `state` that its sweep has left, if they are wanted."""
    if (times := params.times) is None:
        return info
    origins, dtype = times.origins, params.width.dtype
    numbers = 3 * params.capacity + 2
    uniform = jax.random.uniform(
        jax.random.fold_in(key, _STREAM), (len(origins.window), numbers + len(times.strata.lag)), dtype
    )

    def add(index: Index, held: tuple[Sums, Array, Scalar, Array]) -> tuple[Sums, Array, Scalar, Array]:
        total, integrals, drift, overflow = held
        origin = Origins(*(column[index] for column in origins))
        own, sums, error, full = from_origin(params, times, state, origin, uniform[index])
        share = origin.shares[0] * own
        total = jax.tree.map(lambda before, new: before + share * new, total, sums)
        integrals += own * jnp.outer(jnp.append(2 * sums.integrals / params.n_sites, 1), origin.shares)
        return total, integrals, jnp.maximum(drift, error), overflow | full

    # The short chains are measured only in the sweeps that have moved them.
    first = jnp.where(schedule.short_chains.sum() > 0, 0, jnp.argmax(origins.shares[:, 0] > 0)).astype(jnp.int32)
    held = nothing(params, times), jnp.zeros((5, 3), dtype), info.drift, info.overflow
    total, integrals, drift, overflow = lax.fori_loop(first, schedule.live * times.used, add, held)

    scalars = dict(zip((*INTEGRALS, "weight"), (*_channels(params, integrals[:4]), integrals[4]), strict=True))
    own = {name: x[0] for name, x in scalars.items()} | _arrays(params, times, total)
    samples = keyed(own, Kind.DYNAMIC)
    samples |= keyed(_controls(params, times, total, own["weight"], named(info.samples)), Kind.CONTROL)
    if params.layout.short_chains:
        samples |= as_short_chains(keyed({name: x[1:] for name, x in scalars.items()}, Kind.DYNAMIC))
    return info._replace(samples=info.samples | samples, drift=drift, overflow=overflow)


def from_origin(
    params: Params, times: Times, state: State, origin: Origins, uniform: Float[Array, " numbers"]
) -> tuple[Scalar, Sums, Scalar, Bool[Array, ""]]:
    """The weight of the configuration that was drawn, its sums, their rounding error, and whether it overflowed."""

    def vertices(window: Index) -> Slots:
        return Slots(state.site[window], state.time[window], state.field[window])

    def advance(window: Index, behind: Array) -> Array:
        return extend(params, behind, in_order(vertices(window), state.field[window] > 0))

    resting = state.scattering[origin.product - origin.advance - 1]
    behind = lax.fori_loop(origin.window - origin.advance, origin.window, advance, resting)
    choice, slots, where = jnp.split(uniform, [1, 3 * params.capacity + 2])
    proposal = propose(params, slots, vertices(origin.window), jnp.bool_(True))
    first = start(params, choice[0], behind, state.scattering[origin.product], proposal)
    offsets = where * times.strata.width
    sums, drift = carry(params, times, state, origin, first, offsets)
    sums = sums._replace(integrals=sums.integrals - _grid_error(times, origin, offsets))
    return first.weight, sums, drift, proposal.used >= params.capacity


def _grid_error(times: Times, origin: Origins, offsets: Float[Array, " strata"]) -> Float[Array, "4"]:
    """The error Σ_s w_s C₀(τ_s) − ∫ C₀ dτ that the random times τ_s make in the free correlations C₀.

    Here w_s is the width of the stratum in which τ_s was drawn. The error has mean zero, and subtracting it removes
    most of the noise that those times add to the susceptibilities: equation (36) of docs/theory.md.
    """
    free, strata = times.free, times.strata
    widths = jnp.where(jnp.arange(len(offsets)) < strata.first[origin.reach], strata.width, 0)
    green = jnp.exp(free.height[:, None] - (strata.lag + offsets)[None, :, None] * free.rate[:, None])
    sampled = jnp.sum(dot((green * widths[None, :, None])[:, None], free.overlap) * green[None], axis=(2, 3))
    error = sampled - free.integral
    return jnp.stack([jnp.trace(error), 0, error[0, 1], 0])


def _channels(params: Params, products: Float[Array, "4 *rest"]) -> Float[Array, "4 *rest"]:
    """The correlations of `CHANNELS`, as the sums (34) in `_FROM_PRODUCTS`. All but the pairs' carry η_i η_j.

    For U < 0, spin and charge change places.
    """
    matrix = jnp.roll(jnp.array(_FROM_PRODUCTS, products.dtype), 2 * params.layout.attractive, axis=0)
    matrix *= jnp.array([[0.25], [0.25], [1], [1]], products.dtype)
    return dot(matrix, products.reshape(4, -1)).reshape(products.shape)


def _arrays(params: Params, times: Times, total: Sums) -> dict[str, Array]:
    staggered = times.classes.staggered
    grid = total.grid.swapaxes(0, 1).reshape(6, -1, *staggered.shape)
    *alternating, pairs = _channels(params, grid[:4])
    arrays = (*(x * staggered[None] for x in alternating), pairs, *grid[4:])
    samples = dict(zip(DISPLACED, arrays, strict=True))
    if table := times.frequencies:
        parts = total.fourier.reshape(2, 2, -1, *table.alike.shape)
        samples[SCATTERING] = 2 * jnp.where(table.alike[None, None], parts[:, 0], parts[:, 1])
    return samples


def _controls(
    params: Params, times: Times, total: Sums, weight: Scalar, equal_time: dict[str, Array]
) -> dict[str, Array]:
    """Control variates: the order parameters and the weight at the origins, less their means over the whole sweep."""
    at_origin = _channels(params, dot(total.grid[0, :4], params.geometry.counts.ravel())) / params.n_sites
    excess = at_origin - jnp.stack([equal_time[f"s_{channel}"] for channel in CHANNELS])
    along, across = excess[2:] if params.layout.attractive else excess[:2]
    return {"origin_order": along, "origin_weight": weight - 1, "origin_transverse": across}
