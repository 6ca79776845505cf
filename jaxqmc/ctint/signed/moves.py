"""The move of CT-INT with a sign, which renews all the vertices of one site.

The site's k vertices are put into a *block* of b slots, in a random order, and the other slots of the block get random
times. The fields s ∈ {0, 1, −1} of the block are then a small problem of their own, in which 0 means no vertex. A
choice of fields has the weight

    κ^k (b − k)! Π_σ |det(1 + δ_σ G_σ)|,

where κ = β|U|d²/2, δ is the change of Δ, and G is the Green's function between the block's slots in the present
configuration. The factorial makes up for the number of orders that k vertices can have in the block.

Two steps sample that weight. A heat bath goes through the slots one by one. Then `turn` offers other fields for the
whole site at once. That is needed because a particle that hardly hops stays on its site at all times, and aligns all
the fields there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from jaxqmc.ctint.kernels import take
from jaxqmc.ctint.signed.propagator import green
from jaxqmc.ctint.signed.types import Chain, Params
from jaxqmc.ctint.types import Flag, Real, Whole
from jaxqmc.support.lapack import in_portions

Fields = Int[Array, " b"]
Block = Float[Array, "2 b b"]

_OFFERS = 10
"""`turn` draws so many new sets of fields."""
_PARTIAL = 0.1
"""This share of the moves leaves each vertex alone with the probability ½. A site may thus hold more than a block."""
_FIRST_SWEEP_POWER = 0.1
"""A chain's first sweep takes the weights in `turn` to this power. Its sites then start in random states, so that any
that are frozen show it by differing from each other.
"""


class Draw(NamedTuple):
    """The random numbers of one move."""

    site: Whole
    share: Real
    """The probability with which each vertex of the site joins the block."""
    marks: Float[Array, " n"]
    """For each slot, a number in [0, 1). Its vertex joins the block if that is below the `share`."""
    order: Fields
    """A permutation of the block."""
    times: Float[Array, " b"]
    heat: Float[Array, " b"]
    """For each step of the heat bath, a number in [0, 1)."""
    offers: Int[Array, "offers b"]
    """Sets of fields that are all 0 or 1. Every number of ones is equally likely."""
    noise: Float[Array, " choices"]
    """Gumbel numbers, with which `turn` chooses."""


class Outcome(NamedTuple):
    turned: Flag
    """Whether `turn` changed the fields."""
    features: Float[Array, " features"]
    """The `features` of the block after the move."""
    increments: Float[Array, " features"]
    """The sign before the move, times the features that `turn` chose less their expectation. The mean is zero."""
    overflow: Flag
    """Whether the block found too few empty slots, which makes the sweep invalid."""


def draw(params: Params, key: Array) -> Draw:
    """Draw the random numbers of a sweep's moves, along a leading axis. They visit the sites in turn."""
    count, n, b, dtype = params.layout.moves, params.layout.capacity, params.layout.block, params.beta.dtype
    sizes = {"site": 1, "share": 1, "marks": n, "order": b, "times": b, "heat": b}
    sizes |= {"offers": _OFFERS * (b + 1), "noise": 2 * _OFFERS + 2}
    uniform = jax.random.uniform(key, (count, sum(sizes.values())), dtype, minval=jnp.finfo(dtype).tiny)
    u = dict(zip(sizes, lax.split(uniform, list(sizes.values()), axis=1), strict=True))
    hosts = len(params.interacting)
    first = (u["site"][0, 0] * hosts).astype(jnp.int32)
    # Each of b + 1 numbers is equally likely to be the last, so any number of the others may lie below it.
    offers = u["offers"].reshape(count, _OFFERS, b + 1)
    return Draw(
        site=take(params.interacting, (first + jnp.arange(count, dtype=jnp.int32)) % hosts),
        share=jnp.where(u["share"][:, 0] < _PARTIAL, 0.5, 1).astype(dtype),
        marks=u["marks"],
        order=jnp.argsort(u["order"], axis=1).astype(jnp.int32),
        times=u["times"] * params.beta,
        heat=u["heat"],
        offers=(offers[..., :b] < offers[..., b:]).astype(jnp.int32),
        noise=-jnp.log(-jnp.log(u["noise"])),
    )


def move(params: Params, chain: Chain, random: Draw) -> tuple[Chain, Outcome]:
    """Renew the vertices of one site.

    With the columns Q and the rows R of g that belong to the block, and the unit vectors E of its slots, let
    u = E − MQ and v = Eᵀ − RM. Then G = Ru, and the change δ takes M to M + u (1 + δG)⁻¹δ v.
    """
    state, size, dtype = chain.vertices, params.layout.block, params.beta.dtype
    empty = state.fields == 0
    joining = ~empty & (state.sites == random.site) & (random.marks < random.share)
    slots = take(lax.top_k((2 * joining + empty).astype(jnp.float32), size)[1], random.order)
    overflow = (joining | empty).sum() < size
    old = take(state.fields, slots)
    times = jnp.where(old == 0, random.times, take(state.times, slots))
    sites = jnp.where(old == 0, random.site, take(state.sites, slots))
    state = state._replace(sites=state.sites.at[slots].set(sites), times=state.times.at[slots].set(times))

    everywhere = state.sites[None], state.times[None]
    rows = green(params, sites[:, None], times[:, None], *everywhere)
    columns = green(params, state.sites[:, None], state.times[:, None], sites[None], times[None])
    units = jax.nn.one_hot(slots, len(empty), dtype=dtype)[None]
    left, right = units.mT - chain.inverses @ columns, units - rows @ chain.inverses
    between = rows @ left

    rate = take(params.rates, random.site) * params.beta * random.share
    heated = heat_bath(params, between, old, rate, random.heat)
    power = jnp.where(state.new, _FIRST_SWEEP_POWER, 1).astype(dtype)
    turned, increments = turn(params, between, old, heated, rate, power, random)
    made = (joining.sum() <= size) & ~overflow
    new, increments = jnp.where(made, turned, old), jnp.where(made, chain.sign * increments, 0)

    change = _change(params, old, new)
    core, signs = solve(_bordered(between, change), change[:, None] * jnp.eye(size, dtype=dtype)[None])
    vertices = state._replace(fields=state.fields.at[slots].set(new))
    chain = Chain(vertices, chain.inverses + (left @ core) @ right, chain.sign * signs.prod())
    return chain, Outcome(made & (new != heated).any(), features(new.astype(dtype)), increments, overflow)


def solve(matrices: Float[Array, "2 k k"], right: Float[Array, "2 k k"]) -> tuple[Array, Float[Array, " 2"]]:
    """Solve a linear system for each spin, and give the sign of its determinant."""

    def of_spin(matrix: Array, right: Array) -> tuple[Array, Array]:
        factors, pivots = lu_factor(matrix)
        changes = jnp.sum(jnp.diagonal(factors) < 0) + jnp.sum(pivots != jnp.arange(len(pivots), dtype=pivots.dtype))
        return lu_solve((factors, pivots), right), (1 - 2 * (changes % 2)).astype(matrix.dtype)

    return jax.vmap(in_portions(of_spin, matrices.shape[-1] ** 3))(matrices, right)


def heat_bath(params: Params, between: Block, fields: Fields, rate: Real, uniform: Float[Array, " b"]) -> Fields:
    """Draw the field of each slot in turn, given all the others. `between` is G, and `rate` is κ."""
    dtype = between.dtype

    def visit(carry: tuple[Block, Real], inputs: tuple[Whole, Real]) -> tuple[tuple[Block, Real], Whole]:
        (matrices, vacant), (old, number) = carry, inputs
        vacant += jnp.abs(old).astype(dtype)
        up, down = params.strengths * matrices[:, 0, 0]
        plus, minus, none = (
            factor * jnp.abs((1 + (s - old).astype(dtype) * up) * (1 + (s - old).astype(dtype) * down))
            for s, factor in ((1, rate), (-1, rate), (0, vacant))
        )
        threshold = number * (plus + minus + none)
        new = jnp.where(threshold < plus, 1, jnp.where(threshold < plus + minus, -1, 0)).astype(old.dtype)
        change = params.strengths * (new - old).astype(dtype)
        factor = (change / (1 + change * matrices[:, 0, 0]))[:, None, None]
        # The slots that are left move up by one place, so that the next is the first.
        rest = matrices[:, 1:, 1:] - factor * matrices[:, 1:, :1] * matrices[:, :1, 1:]
        return (jnp.pad(rest, ((0, 0), (0, 1), (0, 1))), vacant - jnp.abs(new).astype(dtype)), new

    return lax.scan(visit, (between, (fields == 0).sum().astype(dtype)), (fields, uniform))[1]


def turn(
    params: Params, between: Block, old: Fields, present: Fields, rate: Real, power: Real, random: Draw
) -> tuple[Fields, Float[Array, " features"]]:
    """Choose among the `present` fields, the random offers, and their reverses. `between` is G for the fields `old`.

    Each is chosen in proportion to its weight over the probability with which it would have been offered, which is
    κ^k/k! times the determinants. A set with fields of both signs is never offered, so it can only be reversed.

    Returns:
        The chosen fields, and their `features` less the expectation of those.
    """
    choices = jnp.concatenate([present[None], random.offers])
    choices = jnp.concatenate([choices, -choices])
    order = jnp.abs(choices).sum(axis=1).astype(between.dtype)
    matrices = jax.vmap(lambda fields: _bordered(between, _change(params, old, fields)))(choices)
    size = len(old)
    log_det = jax.vmap(in_portions(lambda x: jnp.log(jnp.abs(jnp.diagonal(lu_factor(x)[0]))).sum(), size**3))
    logs = log_det(matrices.reshape(-1, size, size)).reshape(-1, 2).sum(axis=1)
    # Without any vertex a set is its own reverse, and so it is offered twice as often.
    logs += jnp.where(order == 0, -jnp.log(2).astype(order.dtype), order * jnp.log(rate) - gammaln(order + 1))
    aligned = jnp.abs(present.sum()) == jnp.abs(present).sum()
    allowed = aligned | (jnp.arange(len(choices)) % (_OFFERS + 1) == 0)
    logs = jnp.where(allowed, power * logs, -jnp.inf)
    chosen = jnp.argmax(logs + random.noise)
    described = features(choices.astype(order.dtype))
    return choices[chosen], described[:, chosen] - described @ jax.nn.softmax(logs)


def features(fields: Float[Array, "... b"]) -> Float[Array, "features ..."]:
    """The `readout.FEATURES` of a site, given its fields along the last axis."""
    total = fields.sum(axis=-1)
    return jnp.stack([jnp.tanh(total / 3), jnp.abs(jnp.tanh(total / 3)), jnp.abs(fields).sum(axis=-1), total])


def _change(params: Params, old: Fields, new: Fields) -> Float[Array, "2 b"]:
    """δ of each spin."""
    return params.strengths[:, None] * (new - old).astype(params.strengths.dtype)[None]


def _bordered(between: Block, change: Float[Array, "2 b"]) -> Block:
    """1 + δG."""
    return jnp.eye(change.shape[1], dtype=between.dtype)[None] + change[:, :, None] * between
