"""One sweep: the inverses and the sign, a run of moves, and a measurement."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.ctint.signed import controls, moves
from jaxqmc.ctint.signed.measurement import measure
from jaxqmc.ctint.signed.propagator import vertex_rows
from jaxqmc.ctint.signed.types import Chain, Params, State
from jaxqmc.ctint.types import Real
from jaxqmc.sampling.samples import Info, Kind, keyed


def init(params: Params) -> State:
    """The configuration without vertices."""
    n = params.layout.capacity
    return State(jnp.zeros(n, jnp.int32), jnp.zeros(n, params.beta.dtype), jnp.zeros(n, jnp.int32), jnp.bool_(True))


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """One sweep of one chain. It is invalid if `info.overflow` is set or `info.drift` is not small."""
    with jax.default_matmul_precision("highest"):
        move_key, measure_key = jax.random.split(key)
        random = moves.draw(params, move_key)
        chain, outcomes = lax.scan(partial(moves.move, params), with_inverses(params, state), random)
        samples, error = measure(params, measure_key, chain), drift(params, chain)
        zeros = controls.from_moves(params, state, random.site, outcomes)
    zeros["weight"] = samples["weight"] - samples["sign"]
    vertices, dtype = chain.vertices, params.beta.dtype
    totals = jax.ops.segment_sum(vertices.fields, vertices.sites, len(params.rates)).astype(dtype)
    samples |= {"site_fields": totals, "site_fields_squared": totals**2}
    samples |= {"acceptance_turn": outcomes.turned.astype(dtype).mean()}
    return vertices._replace(new=jnp.bool_(False)), Info(
        samples=keyed(samples) | keyed(zeros, Kind.CONTROL),
        order=jnp.abs(vertices.fields).sum(dtype=jnp.int32),
        term_orders=jnp.zeros(0, jnp.int32),
        terms={},
        drift=jnp.where(jnp.isfinite(samples["weight"]), error, jnp.nan),
        overflow=outcomes.overflow.any(),
    )


def with_inverses(params: Params, state: State) -> Chain:
    """The vertices with M and the sign of their weight, both computed from scratch."""
    n, dtype, active = params.layout.capacity, params.beta.dtype, state.fields != 0
    matrices = vertex_rows(params, state, jnp.arange(n, dtype=jnp.int32))
    inverses, signs = moves.solve(matrices, jnp.stack(2 * [jnp.diag(active.astype(dtype))]))
    # The weight is det A↑ det A↓ times Δ↑Δ↓ of each vertex, which is negative for U > 0.
    return Chain(state, inverses, signs.prod() * jnp.sign(params.strengths.prod()) ** active.sum())


def drift(params: Params, chain: Chain) -> Real:
    """The largest element of 1 − AM in the rows of the first few vertices, which lie on random sites."""
    active = chain.vertices.fields != 0
    slots = lax.top_k(active.astype(jnp.float32), params.layout.block)[1]
    units = jax.nn.one_hot(slots, len(active), dtype=chain.inverses.dtype)[None]
    residual = units - vertex_rows(params, chain.vertices, slots) @ chain.inverses
    return jnp.abs(jnp.where(active[slots][None, :, None], residual, 0)).max()
