"""A sweep: visit the windows in turn, and measure, update and restabilise at each."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.lctaux.measurement import Measurement, measure
from jaxqmc.lctaux.propagation import extend, green, reflect
from jaxqmc.lctaux.samples import Visit, summarise
from jaxqmc.lctaux.types import Params, Slots, State
from jaxqmc.lctaux.updates import Proposal, compact, in_order, propose, update
from jaxqmc.sampling.contract import Info

_measure = jax.jit(measure)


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
    visits = len(params.schedule.window)
    uniform = jax.random.uniform(key, (visits, 3 * params.capacity + 2), params.width.dtype)

    def visit(index: Array, carry: tuple) -> tuple:
        state, behind, total, log = carry
        state, behind, total, record = _visit(params, uniform[index], index, state, behind, total)
        return state, behind, total, jax.tree.map(lambda rows, row: rows.at[index].set(row), log, record)

    total = _nothing(params, state)
    record = jax.eval_shape(_visit, params, uniform[0], jnp.int32(0), state, params.boundary, total)[-1]
    log = jax.tree.map(lambda x: jnp.zeros((visits, *x.shape), x.dtype), record)
    carry = (state, params.boundary, total, log)
    state, _, total, log = lax.fori_loop(jnp.int32(0), params.schedule.length, visit, carry)
    return state, summarise(params, total, log, jnp.count_nonzero(state.field))


def _nothing(params: Params, state: State) -> Measurement:
    slots = Slots(state.site[0], state.time[0], state.field[0])
    proposal = Proposal(slots, jnp.count_nonzero(slots.field), slots.time)
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(_measure, params, slots.time[0], state.green, proposal))


def _orient(params: Params, slots: Slots, upward: Array) -> Slots:
    """Going down the time axis is going up its mirror image."""
    return slots._replace(time=jnp.where(upward, slots.time, params.width - slots.time))


@jax.jit
def _visit(
    params: Params, uniform: Array, index: Array, state: State, behind: Array, total: Measurement
) -> tuple[State, Array, Measurement, Visit]:
    """Cross one window. `state.green` and `behind`, the product up to here, belong to the side entered."""
    schedule = params.schedule
    window, upward, turn = schedule.window[index], schedule.upward[index], schedule.turn[index]
    near, far = jnp.where(upward, window, window + 1), jnp.where(upward, window + 1, window)
    old = _orient(params, Slots(state.site[window], state.time[window], state.field[window]), upward)
    proposal = propose(params, uniform[1:], old)
    share = schedule.measured[index]

    def add(total: Measurement) -> tuple[Measurement, Array]:
        new = _measure(params, uniform[0], state.green, proposal)
        return jax.tree.map(lambda held, value: held + share * value, total, new), new.terms

    wanted = (share > 0) | (schedule.contrast[index] != 0)
    total, terms = lax.cond(wanted, add, lambda total: (total, jnp.zeros_like(total.terms)), total)
    outcome = update(params, state.green, proposal)
    new, count = compact(proposal.slots._replace(field=outcome.field))
    product = extend(params, behind, new)
    stack = state.scattering.at[near].set(behind)
    ahead = stack[far]
    fresh = green(params, product, ahead)

    decay = jnp.exp(-params.width * params.energies.ravel())
    error = outcome.green * jnp.outer(decay, decay) - fresh
    real = partial(jnp.asarray, dtype=fresh.dtype)
    record = Visit(
        terms=terms,
        order=jnp.count_nonzero(state.field),
        vertices=real(count),
        proposals=real(proposal.used - jnp.count_nonzero(old.field)),
        surprise=outcome.surprise,
        kinetic=outcome.kinetic.sum(),
        drift=jnp.sqrt(jnp.sum(error**2) / (1 + jnp.sum(fresh**2))),
        overflow=proposal.used > params.capacity,
    )
    stored = (table.at[window].set(row) for table, row in zip(state, _orient(params, new, upward), strict=False))
    site, time, field = stored
    state = State(site, time, field, stack, jnp.where(turn, reflect(fresh), fresh))
    return state, jnp.where(turn, ahead, product), total, record
