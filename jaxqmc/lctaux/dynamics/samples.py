"""The pass from each origin, and the samples that it adds to a sweep's."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxqmc.dynamics.correlations import CHANNELS, DISPLACED, LOCAL, SUSCEPTIBILITIES
from jaxqmc.lctaux.dynamics import operators, worm
from jaxqmc.lctaux.dynamics.carry import ON_SITES, Sums, carry, nothing
from jaxqmc.lctaux.dynamics.origin import start
from jaxqmc.lctaux.dynamics.readout import EIGHTHS, SCATTERING
from jaxqmc.lctaux.dynamics.types import Origins, Times
from jaxqmc.lctaux.dynamics.window import vertices_of
from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.propagation import extend
from jaxqmc.lctaux.proposals import propose
from jaxqmc.lctaux.schedule import MAIN, WORM
from jaxqmc.lctaux.types import Index, Params, Scalar, Schedule, Slots, State
from jaxqmc.sampling.samples import Info, Kind, Sample, as_short_chains, keyed, named

_STREAM, _WORM_STREAM = 1, 3
"""These are folded into the sweep's key, so that the chain is the same with dynamics and without."""
_FROM_PRODUCTS = ((1, 1, 0, 0), (0, 0, 2, 2), (1, -1, 0, 0), (0, 0, 2, -2))
"""Wick's theorem at |U|, equation (34) of docs/reference/theory.md, for G_ij(τ, 0) = [[a, b], [c, d]] over the spins.

The columns are the coefficients of a² + d², b² + c², ad and bc. The rows give four times the correlations of η S^z,
η S^y, ½ η (n − 1) and ½ (Δ + Δ†)."""


class Measured(NamedTuple):
    """What the pass from one origin gives."""

    weight: Scalar
    """The weight of the configuration that was measured."""
    sums: Sums
    paired: operators.Paired | None
    heads: worm.Heads
    drift: Scalar
    overflow: Bool[Array, ""]


class _Totals(NamedTuple):
    """What the passes of a sweep have given so far."""

    sums: Sums
    """The sums of the main chain, with the bounded part of the products."""
    excess: Float[Array, "times 4 classes"]
    """The excess of the products in the worm chain."""
    operators_excess: Float[Array, "times operators"]
    """Likewise of `Sums.operators`."""
    integrals: Float[Array, "rows 4"]
    """For each chain, its part of `Sums.integrals`, and then its weight."""
    paired: operators.Paired | None
    heads: worm.Heads
    """The draw of the worm chain."""
    drift: Scalar
    overflow: Bool[Array, ""]


def with_dynamics(params: Params, schedule: Schedule, key: Array, state: State, info: Info) -> tuple[State, Info]:
    """`info` with the displaced samples of the `state` that its sweep has left, and that state with a new worm."""
    if (times := params.times) is None:
        return state, info
    origins, dtype = times.origins, params.width.dtype
    shape = len(origins.window), 3 * params.capacity + 2 + len(times.strata.lag)
    uniform = jax.random.uniform(jax.random.fold_in(key, _STREAM), shape, dtype)
    for_worm = jax.random.uniform(jax.random.fold_in(key, _WORM_STREAM), (1 + params.layout.max_windows,), dtype)
    state = worm.removed(params, schedule, times.worm, state)

    def add(index: Index, totals: _Totals) -> _Totals:
        origin = Origins(*(column[index] for column in origins))
        return _added(params, totals, origin, from_origin(params, times, state, origin, uniform[index], for_worm[1:]))

    # The other chains are measured only in the sweeps that have moved them. The short ones never move without the worm.
    skipped = 2 * params.layout.short_chains + (params.layout.worm & ~schedule.moves_worm)
    first = jnp.where(schedule.short_chains.sum() > 0, 0, skipped).astype(jnp.int32)
    sums, n = nothing(params, times), params.energies.shape[1]
    heads = worm.Heads(jnp.ones((), dtype), jnp.int32(0), jnp.zeros((2, n, 2 * params.n_sites), dtype))
    integrals, paired = jnp.zeros((sums.integrals.shape[1] + 1, 4), dtype), operators.nothing(times)
    totals = _Totals(sums, sums.grid[:, :4], sums.operators, integrals, paired, heads, info.drift, info.overflow)
    totals = lax.fori_loop(first, schedule.live * times.used, add, totals)

    if state.worm is not None:
        drawn = worm.drawn(params, totals.heads, for_worm[0])
        state = state._replace(worm=jnp.where(schedule.moves_worm, drawn, state.worm))
    samples = info.samples | _samples(params, times, state, totals, named(info.samples))
    return state, info._replace(samples=samples, drift=totals.drift, overflow=totals.overflow)


def from_origin(
    params: Params,
    times: Times,
    state: State,
    origin: Origins,
    uniform: Float[Array, " numbers"],
    for_worm: Float[Array, " max_windows"],
) -> Measured:
    """Make the pass from one origin. A neighbour may stand in for the sample, except in the worm chain."""

    def advance(window: Index, behind: Array) -> Array:
        return extend(params, behind, vertices_of(state, window))

    resting, in_worm_chain = state.scattering[origin.product - origin.advance - 1], origin.shares[WORM] > 0
    behind = lax.fori_loop(origin.window - origin.advance, origin.window, advance, resting)
    choice, slots, where = jnp.split(uniform, [1, 3 * params.capacity + 2])
    own = Slots(state.site[origin.window], state.time[origin.window], state.field[origin.window])
    proposal = propose(params, slots, own, jnp.bool_(True))
    first = start(params, choice[0], behind, state.scattering[origin.product], proposal, in_worm_chain)
    offsets = where * times.strata.width
    sums, heads, drift = carry(params, times, state, origin, first, offsets, for_worm)
    sums = sums._replace(integrals=sums.integrals.at[0].subtract(_grid_error(times, origin, offsets)))
    weight = jnp.where(in_worm_chain, params.n_sites / heads.total, first.weight)
    paired = operators.paired(params, times, state, origin, first, behind, offsets)
    return Measured(weight, sums, paired, heads, drift, proposal.used >= params.capacity)


def _added(params: Params, totals: _Totals, origin: Origins, new: Measured) -> _Totals:
    """The totals with one more pass. The worm chain adds the excess of the products, and the others the rest."""
    shares, sums, in_worm_chain = new.weight * origin.shares, new.sums, origin.shares[WORM] > 0
    excess, operators_excess = sums.grid[:, :4] * sums.excess[:, None, None], sums.operators * sums.excess[:, None]
    bounded = sums._replace(grid=sums.grid.at[:, :4].subtract(excess), operators=sums.operators - operators_excess)
    integrals = 2 * jnp.where(in_worm_chain, sums.integrals[1], sums.integrals[0]) / params.n_sites
    return _Totals(
        jax.tree.map(lambda before, x: before + shares[MAIN] * x, totals.sums, bounded),
        totals.excess + shares[WORM] * excess,
        totals.operators_excess + shares[WORM] * operators_excess,
        totals.integrals + jnp.outer(jnp.append(integrals, 1), shares),
        jax.tree.map(lambda before, x: before + jnp.tensordot(shares, x, 0), totals.paired, new.paired),
        jax.tree.map(partial(jnp.where, in_worm_chain), new.heads, totals.heads),
        jnp.maximum(totals.drift, new.drift),
        totals.overflow | new.overflow,
    )


def _samples(
    params: Params, times: Times, state: State, totals: _Totals, equal_time: dict[str, Array]
) -> dict[Sample, Array]:
    scalars = dict(zip(SUSCEPTIBILITIES, _channels(params, totals.integrals[:4]), strict=True))
    scalars |= {LOCAL: totals.integrals[ON_SITES] / 4, "weight": totals.integrals[-1]}
    scalars |= operators.samples(times, "chi", params.n_sites * totals.integrals[ON_SITES + 1 : -1])
    chains = slice(MAIN + 1, WORM)
    short = operators.with_paired(times, totals.paired, chains, {name: x[chains] for name, x in scalars.items()})
    if params.ground_state and params.layout.worm:
        # ‖G‖² is the sum over the pairs of the staggered charge's correlation for U < 0, and of four times the spin's.
        scalars |= dict(zip(EIGHTHS, totals.integrals[4:6] / (1 if params.layout.attractive else 4), strict=True))
    own = {name: x[MAIN] for name, x in scalars.items()} | _arrays(params, times, totals.sums)
    own |= operators.samples(times, "tau", totals.sums.operators.T)
    samples = keyed(operators.with_paired(times, totals.paired, MAIN, own), Kind.DYNAMIC)
    samples |= keyed(_controls(params, times, totals.sums, own["weight"], equal_time), Kind.CONTROL)
    if params.layout.short_chains:
        samples |= as_short_chains(keyed(short, Kind.DYNAMIC))
    if state.worm is not None:
        excess = {name: x[WORM] for name, x in scalars.items()} | _two_particle_arrays(params, times, totals.excess)
        excess |= operators.samples(times, "tau", totals.operators_excess.T)
        excess |= {"share": jnp.ones_like(params.width), "length": state.worm[0] * params.width}
        samples |= keyed(excess, Kind.EXCESS)
    return samples


def _grid_error(times: Times, origin: Origins, offsets: Float[Array, " strata"]) -> Float[Array, " integrals"]:
    """The error Σ_s w_s C₀(τ_s) − ∫ C₀ dτ that the random times τ_s make in the free correlations C₀.

    Here w_s is the width of the stratum in which τ_s was drawn. The error has mean zero, and subtracting it removes
    most of the noise that those times add to the susceptibilities: equation (36) of docs/reference/theory.md.
    """
    free, strata = times.free, times.strata
    widths = strata.crossed(origin.reach)
    green = jnp.exp(free.height[:, None] - (strata.lag + offsets)[None, :, None] * free.rate[:, None])
    products = dot(materialise((green * widths[None, :, None]).mT)[:, None], green[None])
    error = jnp.sum(free.overlap * products, axis=(2, 3)) - free.integral
    further = dot(free.weights.reshape(len(free.weights), -1), products.ravel()) - free.integrals
    return jnp.append(jnp.stack([jnp.trace(error), 0, error[0, 1], 0, 0, 0]), further)


def _channels(params: Params, products: Float[Array, "4 *rest"]) -> Float[Array, "4 *rest"]:
    """The correlations of `CHANNELS`, as the sums (34) in `_FROM_PRODUCTS`. All but the pairs' carry η_i η_j.

    For U < 0, spin and charge change places.
    """
    matrix = jnp.roll(jnp.array(_FROM_PRODUCTS, products.dtype), 2 * params.layout.attractive, axis=0)
    matrix *= jnp.array([[0.25], [0.25], [1], [1]], products.dtype)
    return dot(matrix, products.reshape(4, -1)).reshape(products.shape)


def _two_particle_arrays(params: Params, times: Times, products: Float[Array, "times 4 classes"]) -> dict[str, Array]:
    staggered = times.classes.staggered
    *alternating, pairs = _channels(params, products.swapaxes(0, 1).reshape(4, -1, *staggered.shape))
    return dict(zip(DISPLACED[:4], (*(x * staggered[None] for x in alternating), pairs), strict=True))


def _arrays(params: Params, times: Times, total: Sums) -> dict[str, Array]:
    greens = total.grid[:, 4:].swapaxes(0, 1).reshape(2, -1, *times.classes.staggered.shape)
    samples = _two_particle_arrays(params, times, total.grid[:, :4]) | dict(zip(DISPLACED[4:], greens, strict=True))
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
