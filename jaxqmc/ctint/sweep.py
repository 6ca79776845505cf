"""One sweep: the inverses, a run of moves, a refresh of the inverses, and a measurement."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxqmc.ctint import moves
from jaxqmc.ctint.kernels import sums
from jaxqmc.ctint.measurement import measure
from jaxqmc.ctint.propagator import contraction
from jaxqmc.ctint.types import Chain, Matrices, Params, Real, State
from jaxqmc.sampling.samples import Info, keyed
from jaxqmc.support.lapack import each_matrix


def init(params: Params) -> State:
    """The configuration without vertices."""
    n, dtype = params.layout.capacity, params.beta.dtype
    return State(jnp.zeros(n, jnp.int32), jnp.zeros(n, dtype), jnp.zeros(n, bool))


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """One sweep of one chain. It is invalid if `info.overflow` is set or `info.drift` is not small."""
    with jax.default_matmul_precision("highest"):
        move_key, measure_key = jax.random.split(key)
        random = moves.draw(params, move_key, params.layout.moves)
        chain, outcomes = lax.scan(partial(moves.move, params), with_inverses(params, state), random)
        chain, drift = refresh(params, chain)
        samples, term_orders, terms = measure(params, measure_key, chain)
    finite = jnp.isfinite(samples["s_af_z"] + samples["s_af_x"] + samples["shift_imbalance"])
    return chain.vertices, Info(
        samples=keyed(samples | _acceptance(params, random, outcomes)),
        order=jnp.sum(chain.vertices.active, dtype=jnp.int32),
        term_orders=term_orders,
        terms=terms,
        drift=jnp.where(finite, drift, jnp.nan),
        overflow=outcomes.overflow.any(),
    )


def regulated_matrices(params: Params, state: State) -> Matrices:
    """A + ε for each spin, where A_pq is the free contraction of the vertices p and q. Empty slots have zeros."""
    sites, times = state.sites, state.times
    matrices = contraction(params, sites[:, None], times[:, None], sites[None], times[None])
    matrices += params.regulator[:, None, None] * jnp.eye(len(sites), dtype=times.dtype)[None]
    return jnp.where(_occupied(state), matrices, 0)


def with_inverses(params: Params, state: State) -> Chain:
    """The vertices with M = (A + ε)⁻¹, computed from scratch."""
    padding = jnp.diag((~state.active).astype(params.beta.dtype))[None]
    up, down = jnp.where(_occupied(state), each_matrix("inv", regulated_matrices(params, state) + padding), 0)
    return Chain(state, (up, down))


def refresh(params: Params, chain: Chain) -> tuple[Chain, Real]:
    """Newton's step M ← M + M(1 − (A + ε)M), which squares the residual. Its largest element is the drift."""
    state = chain.vertices
    inverses = jnp.where(_occupied(state), jnp.stack(chain.inverses), 0)
    residual = jnp.diag(state.active.astype(inverses.dtype))[None] - regulated_matrices(params, state) @ inverses
    up, down = inverses + inverses @ residual
    return Chain(state, (up, down)), jnp.abs(residual).max()


def _occupied(state: State) -> Bool[Array, "1 n n"]:
    return state.active[None, :, None] & state.active[None, None]


def _acceptance(params: Params, random: moves.Draw, outcomes: moves.Outcome) -> dict[str, Real]:
    """The fractions of moves proposed and accepted: by kind, and for insertions near the cutoffs."""
    groups = {name: random.kind == kind for kind, name in enumerate(moves.KINDS)}
    groups["late"] = groups["insert"] & (jnp.abs(random.lag) > params.delta_tau / 4)
    groups["far"] = groups["insert"] & (outcomes.distance == params.delta_r)
    members = jnp.stack(list(groups.values()))
    counts = sums([mask.astype(params.beta.dtype) for mask in (members, members & outcomes.accepted[None])], 1)
    names = [f"{event}_{group}" for event in ("proposed", "accepted") for group in groups]
    return dict(zip(names, jnp.concatenate(counts) / params.layout.moves, strict=True))
