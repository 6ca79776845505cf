"""The worm chain, which samples the rare configurations that carry the correlations at late times.

The samples of a two-particle correlation are as large as g(τ), the sum of the squared entries of G(τ, 0). That is a
product of random factors, and tends to a log-normal distribution. So each sample is split in two. The main chain
measures its *bounded part*, which is the sample times φ = min(1, g(0)/g(τ)). The rest, its *excess*, is measured by a
chain whose configurations have the weight

    W F,    F = Σ_l g(τ_l),

where the τ_l are the boundaries of the windows from the origin on. That chain's samples have the weight 1/F, which
bounds the excess too.

Up to a constant factor, W G_μν(τ, 0)² is the weight of the configuration with the operator 1 − 2n inserted twice: on
the orbital μ at τ, which is the *head* of the *worm*, and on the orbital ν at the origin, its *tail*. Such an operator
acts as a reflection that keeps the metric, so an ordinary walk can update the vertices while the worm stays. The pass
then takes the worm out, measures, and draws a new one from all the terms of F. See equations (39) to (41) of
docs/reference/theory.md, which has script letters for g and F.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxqmc.lctaux.dynamics.origin import Columns, split
from jaxqmc.lctaux.dynamics.types import Worm
from jaxqmc.lctaux.linalg import dot, tdot
from jaxqmc.lctaux.propagation import extend
from jaxqmc.lctaux.proposals import in_order
from jaxqmc.lctaux.types import Index, Params, Scalar, Scattering, Schedule, Slots, State


class Heads(NamedTuple):
    """A lag for the worm's head, drawn from those that a pass has reached with a chance in proportion to g(τ)."""

    total: Scalar
    """The sum F over those lags."""
    lag: Index
    green: Columns
    """G(τ, 0) at the lag that was drawn."""


def excess(size: Scalar, limit: Scalar) -> Scalar:
    """The share 1 − min(1, `limit`/`size`) of a sample that lies beyond its bounded part, 1 − φ in (40)."""
    return jnp.where(size > limit, 1 - limit / size, 0)


def offered(table: Worm | None, heads: Heads, lag: Index, green: Columns, uniform: Scalar) -> Heads:
    """The draw after one more `lag`, at which G(τ, 0) is `green`. It adds a term to F of (39)."""
    if table is None:
        return heads
    size = jnp.where(lag <= table.longest, jnp.sum(green**2), 0)
    taken = uniform * (heads.total + size) < size
    return Heads(heads.total + size, jnp.where(taken, lag, heads.lag), jnp.where(taken, green, heads.green))


def drawn(params: Params, heads: Heads, uniform: Scalar) -> Int[Array, "3"]:
    """A `State.worm` at the lag of `heads`, whose orbitals have a chance in proportion to their weight (41)."""
    cumulative = jnp.cumsum(dot(params.modes, heads.green).ravel() ** 2)
    entry = jnp.count_nonzero(cumulative[:-1] <= uniform * cumulative[-1])
    return jnp.stack([heads.lag, *jnp.divmod(entry, 2 * params.n_sites)]).astype(jnp.int32)


def past_ends(params: Params, state: State, lag: Index, scattering: Scattering) -> Scattering:
    """A product that ends so many windows after the origin, times any end of the worm that lies there.

    This gives the configuration the weight (41).
    """
    if state.worm is None:
        return scattering
    length, head, tail = state.worm
    return _reflected(params, _reflected(params, scattering, head, lag == length), tail, lag == 0)


def inserted(params: Params, schedule: Schedule, state: State) -> State:
    """The state with the head of its worm in the stored products, if this sweep walks the worm chain.

    All the products that a head can reach are computed anew. So they do not depend, even in their last bits, on where
    the worm lay before, which a checkpoint does not hold.
    """
    if params.times is None or (table := params.times.worm) is None:
        return state
    return _restacked(params, table, state, schedule.moves_worm * table.longest, jnp.bool_(True))


def removed(params: Params, schedule: Schedule, table: Worm | None, state: State) -> State:
    """The state after such a walk, without the worm in its stored products and ready for a pass."""
    if state.worm is None or table is None:
        return state
    return _restacked(params, table, state, schedule.moves_worm * state.worm[0], jnp.bool_(False))


def _restacked(params: Params, table: Worm, state: State, count: Index, with_head: Bool[Array, ""]) -> State:
    """Compute the products that lie ahead of the first `count` boundaries from the origin on.

    Without its worm, a configuration holds each product at an unstable fixed point, where a departure from
    orthogonality would grow with g(τ). A step of Newton's iteration S → S (3 − SᵀS)/2 removes it.
    """
    assert state.worm is not None
    length, head, _ = state.worm

    def descend(step: Index, stack: Array) -> Array:
        lag = count - step
        window, product = table.origin.window + lag - 1, table.origin.product + lag
        vertices = Slots(state.site[window], params.width - state.time[window], state.field[window])
        ahead = _reflected(params, stack[product], head, with_head & (lag == length))
        whole = extend(params, ahead, in_order(vertices, vertices.field > 0))
        return stack.at[product - 1].set(1.5 * whole - 0.5 * dot(whole, tdot(whole, whole)))

    return state._replace(scattering=lax.fori_loop(jnp.int32(0), count, descend, state.scattering))


def _reflected(params: Params, scattering: Scattering, orbital: Index, present: Bool[Array, ""]) -> Scattering:
    """The scattering matrix of a product times 1 − 2n of this orbital, if that operator is `present`.

    The operator reverses the orbital's component of y in (y₊; x₋) = S (y₋; x₊). So it reflects the rows of S if the
    orbital has D = +1, and the columns otherwise.
    """
    spin, site = jnp.divmod(orbital, params.n_sites)
    unit = jnp.where(((jnp.arange(2) == spin) & present)[:, None], params.modes[:, site], 0)
    plus, minus = (jnp.pad(x[:, 0], (0, len(scattering) - len(x))) for x in split(unit[..., None]))
    return scattering - 2 * (jnp.outer(plus, dot(plus, scattering)) + jnp.outer(dot(scattering, minus), minus))
