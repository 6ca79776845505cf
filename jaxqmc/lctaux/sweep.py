"""A sweep of LCT-AUX, which walks along the time axis and visits its windows in turn.

Each visit computes the Green's function afresh from the stored products, so that rounding errors cannot build up. It
then measures, redraws the window's vertices, and stores the product that includes them. `types` defines the terms, and
`schedule` chooses the order of the visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxqmc.lctaux.derivatives.samples import with_derivatives
from jaxqmc.lctaux.dynamics import worm
from jaxqmc.lctaux.dynamics.samples import with_dynamics
from jaxqmc.lctaux.linalg import dot
from jaxqmc.lctaux.measurement import Measurement, measure, scalars
from jaxqmc.lctaux.propagation import extend, green
from jaxqmc.lctaux.proposals import compact, in_order, propose
from jaxqmc.lctaux.samples import Visit, summarise
from jaxqmc.lctaux.types import Index, Params, Scalar, Schedule, Slots, State
from jaxqmc.lctaux.updates import update
from jaxqmc.sampling.samples import Info

_measure = jax.jit(measure)


class _Walk(NamedTuple):
    """What one visit hands to the next."""

    state: State
    total: Measurement
    """The measurements so far, each times its share of the sweep."""
    site: Index
    local: Scalar
    """A[site ↑, site ↓] at the end of the last window, as its update left it. The next visit checks it for drift."""


def blank(params: Params) -> State:
    """The configuration with no vertices, before its products are computed."""
    time = jnp.zeros((params.layout.max_windows, params.capacity), params.width.dtype)
    axes = 1 + 2 * params.layout.short_chains + params.layout.worm
    products = jnp.tile(params.boundary, (params.layout.max_windows + 2 * axes, 1, 1))
    no_worm = jnp.zeros(3, jnp.int32) if params.layout.worm else None
    return State(time.astype(jnp.int32), time, time.astype(jnp.int32), products, no_worm)


def init(params: Params) -> State:
    """The configuration with no vertices, ready for `step`."""
    return rebuild(params, blank(params))


def rebuild(params: Params, state: State) -> State:
    """Compute the stored products of a `blank` state into which vertices have been put.

    The driver has `step` do this instead, as the last kind of sweep, which saves a compilation.
    """
    schedule = Schedule(*(column[-1] for column in params.schedules))

    def visit(index: Array, stack: Array) -> Array:
        vertices, far = _vertices(params, schedule, index, state), schedule.product[index]
        behind = stack[jnp.where(schedule.upward[index], far - 1, far + 1)]
        return stack.at[far].set(extend(params, behind, in_order(vertices, vertices.field > 0)))

    return state._replace(scattering=lax.fori_loop(jnp.int32(0), schedule.length, visit, state.scattering))


def at_sweep(params: Params, number: Int[Array, ""]) -> Params:
    """The parameters with which `step` makes the kind of sweep that `params.cycle` gives to sweep `number`."""
    return params._replace(cycle=params.cycle[number % len(params.cycle)][None])


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """Make one sweep of one chain, of the first kind in `params.cycle`, and return the new state and the samples.

    The sweep is invalid if `info.overflow` is set or `info.drift` is not small.
    """
    schedule = Schedule(*(column[params.cycle[0]] for column in params.schedules))
    visits, zero = len(schedule.window), jnp.zeros_like(params.width)
    uniform = jax.random.uniform(key, (visits, 3 * params.capacity + 2), zero.dtype)

    def visit(index: Array, carry: tuple[_Walk, Visit]) -> tuple[_Walk, Visit]:
        walk, record = _visit(params, schedule, uniform[index], index, carry[0])
        return walk, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], record)

    def nothing() -> Measurement:
        proposal = propose(params, uniform[0, 1:], Slots(state.site[0], state.time[0], state.field[0]), schedule.live)
        return _measure(params, zero, jnp.zeros((params.energies.size,) * 2, zero.dtype), proposal)

    state = worm.inserted(params, schedule, state)
    walk = _Walk(state, jax.tree.map(jnp.zeros_like, jax.eval_shape(nothing)), jnp.int32(0), zero)
    record = jax.eval_shape(_visit, params, schedule, uniform[0], jnp.int32(0), walk)[1]
    log = jax.tree.map(lambda x: jnp.zeros((visits, *x.shape), x.dtype), record)
    walk, log = lax.fori_loop(jnp.int32(0), schedule.length, visit, (walk, log))
    info = summarise(params, schedule, walk.total, log, _order(params, walk.state))
    state, info = with_dynamics(params, schedule, key, walk.state, info)
    return state, with_derivatives(params, schedule, key, state, info)


def _order(params: Params, state: State) -> Index:
    """The expansion order, which is the number of vertices on the main time axis."""
    return jnp.count_nonzero((state.field > 0) & (jnp.arange(len(state.field)) < params.windows)[:, None])


def _orient(params: Params, slots: Slots, upward: Bool[Array, ""]) -> Slots:
    """Mirror the slots' times within their window, unless the visit goes `upward`.

    Every propagator and vertex is a symmetric matrix, so reversing time only takes A to −DAD, which is equation (10) of
    docs/reference/theory.md. A walk down the axis is thus a walk up the mirrored configuration, with the same code.
    """
    return slots._replace(time=jnp.where(upward, slots.time, params.width - slots.time))


def _vertices(params: Params, schedule: Schedule, index: Index, state: State) -> Slots:
    """The vertices of the window of visit `index`, with their times in the direction of that visit."""
    window = schedule.window[index]
    return _orient(params, Slots(state.site[window], state.time[window], state.field[window]), schedule.upward[index])


@jax.jit
def _visit(
    params: Params, schedule: Schedule, uniform: Float[Array, " numbers"], index: Index, walk: _Walk
) -> tuple[_Walk, Visit]:
    """Make visit `index`: compute A, measure if the schedule says so, update the window, and store its new product.

    The *drift* estimates the rounding error of the visit before. It is the difference between one element of A as that
    update left it and as it is computed afresh here, relative to a typical element, √(1 + ‖A‖²)/2n.
    """
    state, n = walk.state, params.energies.shape[1]
    window, upward, far = schedule.window[index], schedule.upward[index], schedule.product[index]
    behind = state.scattering[jnp.where(upward, far - 1, far + 1)]
    behind = worm.past_ends(params, state, schedule.worm_lag[index], behind)
    fresh = green(params, behind, state.scattering[far])
    # An end of the worm on this site reverses the element's sign.
    local = dot(dot(params.modes[0, walk.site], fresh[:n, n:]), params.modes[1, walk.site])
    error = jnp.abs(local) - jnp.abs(walk.local)
    drift = jnp.where(schedule.follows[index], jnp.abs(error) * 2 * n / jnp.sqrt(1 + jnp.sum(fresh**2)), 0)

    old, share = _vertices(params, schedule, index, state), schedule.measured[index]
    proposal = propose(params, uniform[1:], old, schedule.live)

    def add(total: Measurement) -> tuple[Measurement, Array, Array]:
        new = _measure(params, uniform[0], fresh, proposal)
        sums = jnp.append(scalars(params, new), new.anisotropy) if params.layout.short_chains else new.terms[:0, 0]
        return jax.tree.map(lambda held, value: held + share * value, total, new), new.terms, sums

    def skip(total: Measurement) -> tuple[Measurement, Array, Array]:
        return (
            total,
            jnp.zeros_like(total.terms),
            jnp.zeros((len(total.terms) + 1) * params.layout.short_chains, fresh.dtype),
        )

    total, terms, sums = lax.cond(share + schedule.short_chains[:, index].sum() > 0, add, skip, walk.total)
    last = jnp.minimum(proposal.used, params.capacity - 1)
    outcome = update(params, fresh, proposal, schedule.live * (last + 1))
    new, count = compact(proposal.slots._replace(field=outcome.field))
    counts = (count, outcome.kinetic.sum(), proposal.used - jnp.count_nonzero(old.field), *outcome.martingales)
    record = Visit(
        terms=terms,
        scalars=sums,
        order=_order(params, state),
        counts=jnp.stack([jnp.asarray(x, fresh.dtype) for x in counts]),
        drift=drift,
        overflow=proposal.used > last,
    )
    site, time, field = (x.at[window].set(row) for x, row in zip(state[:3], _orient(params, new, upward), strict=True))
    state = State(site, time, field, state.scattering.at[far].set(extend(params, behind, new)), state.worm)
    return _Walk(state, total, proposal.slots.site[last], outcome.local[last]), record
