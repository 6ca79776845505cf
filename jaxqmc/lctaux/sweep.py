"""A sweep: visit the windows in turn, and measure, update and restabilise at each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.lctaux.measurement import Measurement, measure
from jaxqmc.lctaux.propagation import extend, green, reflect
from jaxqmc.lctaux.types import Params, Slots, State
from jaxqmc.lctaux.updates import compact, in_order, propose, update
from jaxqmc.sampler import Info


class _Visit(NamedTuple):
    """What a visit to a window records."""

    samples: dict[str, Array]
    terms: dict[str, Array]
    order: Array
    """The expansion order at the measurement."""
    vertices: Array
    """The window's, after the update."""
    proposals: Array
    surprise: Array
    kinetic: Array
    drift: Array
    overflow: Array


def init(params: Params) -> State:
    """The configuration with no vertices."""
    time = jnp.zeros((params.max_windows, params.capacity), params.width.dtype)
    return rebuild(params, Slots(time.astype(jnp.int32), time, time.astype(jnp.int32)))


def rebuild(params: Params, vertices: Slots) -> State:
    """The state of a chain with these (max_windows, capacity) vertices."""

    def descend(count: Array, stack: Array) -> Array:
        window = params.windows - 1 - count
        mirrored = _orient(params, Slots(*(values[window] for values in vertices)), jnp.array(False))
        return stack.at[window].set(extend(params, stack[window + 1], in_order(mirrored, mirrored.field > 0)))

    stack = jnp.tile(params.boundary, (params.max_windows + 1, 1, 1))
    stack = lax.fori_loop(jnp.int32(0), params.windows, descend, stack)
    return State(*vertices, stack, green(params, params.boundary, stack[0]))


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """One sweep of one chain, up the time axis and down again."""

    def visit(index: Array, carry: tuple) -> tuple:
        state, behind, matrices, log = carry
        state, behind, new, record = _visit(params, jax.random.fold_in(key, index), index, state, behind)
        share = params.schedule.measured[index]
        matrices = jax.tree.map(lambda total, value: total + share * value, matrices, new)
        return state, behind, matrices, jax.tree.map(lambda rows, row: rows.at[index].set(row), log, record)

    _, _, matrices, record = jax.eval_shape(_visit, params, key, jnp.int32(0), state, params.boundary)
    log = jax.tree.map(lambda x: jnp.zeros((len(params.schedule.window), *x.shape), x.dtype), record)
    carry = (state, params.boundary, jax.tree.map(jnp.zeros_like, matrices), log)
    state, _, matrices, log = lax.fori_loop(jnp.int32(0), params.schedule.length, visit, carry)
    return state, _summarise(params, state, matrices, log)


def _orient(params: Params, slots: Slots, upward: Array) -> Slots:
    """Going down the time axis is going up its mirror image."""
    return slots._replace(time=jnp.where(upward, slots.time, params.width - slots.time))


@jax.jit
def _visit(
    params: Params, key: Array, index: Array, state: State, behind: Array
) -> tuple[State, Array, dict[str, Array], _Visit]:
    """Cross one window. `state.green` and `behind`, the product up to here, belong to the boundary crossed first."""
    schedule = params.schedule
    window, upward, turn = schedule.window[index], schedule.upward[index], schedule.turn[index]
    near, far = jnp.where(upward, window, window + 1), jnp.where(upward, window + 1, window)
    propose_key, measure_key = jax.random.split(key)
    old = _orient(params, Slots(state.site[window], state.time[window], state.field[window]), upward)
    proposal = propose(params, propose_key, old)

    def skip(*arguments: object) -> Measurement:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(_measure, *arguments))

    measured = lax.cond(
        schedule.measured[index] > 0, _measure, skip, params, measure_key, state.green, proposal
    )
    outcome = update(params, state.green, proposal)
    new, count = compact(proposal.slots._replace(field=outcome.field))
    product = extend(params, behind, new)
    ahead = state.scattering[far]
    fresh = green(params, product, ahead)

    decay = jnp.exp(-params.width * params.energies.ravel())
    drift = jnp.sqrt(
        jnp.sum((outcome.green * jnp.outer(decay, decay) - fresh) ** 2) / (1 + jnp.sum(fresh**2))
    )
    record = _Visit(
        measured.samples,
        measured.terms,
        jnp.count_nonzero(state.field),
        count.astype(drift.dtype),
        (proposal.count - jnp.count_nonzero(old.field)).astype(drift.dtype),
        outcome.surprise,
        outcome.kinetic.sum(),
        drift,
        proposal.count > params.capacity,
    )
    stored = _orient(params, new, upward)
    state = State(
        state.site.at[window].set(stored.site),
        state.time.at[window].set(stored.time),
        state.field.at[window].set(stored.field),
        state.scattering.at[near].set(behind).at[far].set(jnp.where(turn, product, ahead)),
        jnp.where(turn, reflect(fresh), fresh),
    )
    return state, jnp.where(turn, ahead, product), measured.matrices, record


_measure = jax.jit(measure)


def _summarise(params: Params, state: State, matrices: dict[str, Array], log: _Visit) -> Info:
    schedule, geometry, n_sites = params.schedule, params.geometry, params.modes.shape[1]

    def average(weights: Array, values: Array) -> Array:
        return jnp.sum(weights.reshape((-1,) + (1,) * (values.ndim - 1)) * values, axis=0)

    samples = {name: average(schedule.measured, values) for name, values in log.samples.items()}
    for name, matrix in matrices.items():
        grouped = matrix.ravel().at[geometry.members].get(mode="fill", fill_value=0)
        samples[name] = grouped.sum(1).reshape(geometry.counts.shape) / geometry.counts

    # The density of vertices is δ + |U| |⟨n↑n↓⟩ − ¼|, which gives a second estimate of the interaction energy.
    weight = samples["weight"]
    potential, kinetic = params.shift - log.vertices / (n_sites * params.width), log.kinetic / n_sites
    signed = -params.interaction if params.attractive else params.interaction
    samples |= {
        "control_weight": weight - 1,
        "control_potential": average(schedule.central, potential)
        - signed * (samples["double_occupancy"] - weight / 4),
        "control_kinetic": average(schedule.central, kinetic)
        - samples["kinetic_up"]
        - samples["kinetic_down"],
        "control_proposals": average(schedule.central, log.proposals - params.proposal_mean),
        "control_decisions": average(schedule.central, log.surprise),
    }
    if params.boundary.shape[0] == params.energies.shape[1]:
        # H commutes with the projector, so the energy is the same at all times.
        samples["control_energy"] = average(schedule.overall - schedule.central, potential + kinetic)
        samples["contrast_weight"] = average(schedule.contrast, log.samples["weight"])
        samples["contrast_s_af_z"] = average(schedule.contrast, log.samples["s_af_z"])
    checksum = sum(value.sum() for value in samples.values())
    return Info(
        samples=samples,
        order=jnp.count_nonzero(state.field),
        term_orders=jnp.maximum(
            jnp.where(schedule.measured > 0, log.order, log.order[0])[:, None] + jnp.arange(-1, 2)[None], 0
        ).ravel(),
        terms={name: (schedule.measured[:, None] * values).ravel() for name, values in log.terms.items()},
        drift=jnp.where(jnp.isfinite(checksum + log.drift.sum()), log.drift.max(), jnp.nan),
        overflow=log.overflow.any(),
    )
