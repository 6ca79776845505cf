"""The configurations next to the sampled one, and the weights with which they are measured.

The weight W is the square of a Pfaffian, and two-particle estimators grow as 1/W where it vanishes, so their
variance is infinite. Instead a sample c measures every neighbour c' that has one vertex more or fewer in the
window's first slots, and itself, with the weight (24),

    w(c') = ω(c', c) W(c') / Σ_c'' ω(c', c'') W(c''),

where c'' runs over all the samples that would measure c'. Then ⟨Σ w O⟩ = ⟨O⟩ for any function O of A and any
ω ≥ 0, and w O stays finite where W(c) or W(c') vanishes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.moments import Quadratic
from jaxqmc.lctaux.propagation import by_spin, dress, orbitals, take, times_metric
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Index, Params, Scalar

_FROM_FEWER = 0.7
"""ω for a sample that has one vertex fewer than the configuration it measures. Otherwise ω = 1."""


class Neighbours(NamedTuple):
    """Changing slot p turns A into A − c (x_p y_pᵀ − y_p x_pᵀ). An empty slot has two such changes, a vertex one."""

    rows: Float[Array, "2 slots m"]
    """x and y of (26)."""
    occupied: Bool[Array, " slots"]
    stay: Scalar
    """The weight of the sample itself."""
    moments: Float[Array, "3 2 slots"]
    """w, w c and w c² for each change."""


def neighbours(params: Params, green: Green, proposal: Proposal) -> Neighbours:
    """The changes (26), with the weights (24). Their denominators need the two-slot ratios (27)."""
    size, vertex, n = params.layout.measured_slots, params.vertex, params.energies.shape[1]
    slots = take(proposal.slots, 0, size)
    v, u = orbitals(params, slots)
    overlap = dot(v, u.mT)
    if 2 * size > n:
        dressed = dress(params, slots.field, overlap, by_spin(v))
        mirrored = times_metric(dressed.reshape(2, size, 2, n)).reshape(dressed.shape)
        rows = (dot(dressed.reshape(2 * size, -1), green) + mirrored.reshape(2 * size, -1)).reshape(dressed.shape)
        contraction = dot(rows.reshape(2 * size, -1), dressed.reshape(2 * size, -1).T).reshape(2, size, 2, size)
    else:
        # With few slots it is cheaper to dress twice, and to multiply A by rows that hold one spin.
        rows = dress(params, slots.field, overlap, dot(v, green.reshape(2, n, -1)) + by_spin(times_metric(v)))
        transposed = dress(params, slots.field, overlap, dot(v, materialise(rows.reshape(-1, 2, n).transpose(1, 2, 0))))
        contraction = transposed.reshape(2, size, 2, size).transpose(2, 3, 0, 1)
    contraction = contraction.swapaxes(1, 2)
    parity = params.geometry.parity[slots.site]
    phi = parity * jnp.diagonal(contraction[0, 1])

    old, occupied = slots.field, slots.field > 0
    new = jnp.where(occupied[None], 0, jnp.array([[1], [2]]))
    possible = jnp.stack([jnp.arange(size) < proposal.used, (jnp.arange(size) < proposal.used) & ~occupied])
    prior = jnp.where(possible, vertex.prior[new] / vertex.prior[old][None], 0)
    gamma = vertex.gamma[old[None], new]
    amplitude = vertex.alpha[old[None], new] + gamma * phi[None]
    powers = jnp.stack([amplitude**2, amplitude * gamma, gamma**2])

    # Changing both p and q has the amplitude a_p a_q − γ_p γ_q d_pq.
    minor = jnp.tril(contraction[0, 0] * contraction[1, 1] - contraction[0, 1] * contraction[1, 0], -1)
    minor = (minor + minor.T) * jnp.outer(parity, parity)
    sources = (powers * prior[None]).sum(1) * jnp.where(occupied, _FROM_FEWER, 1)[None]
    total = sources[0].sum()
    others = (
        powers[0] * (total - sources[0])[None]
        - 2 * powers[1] * dot(minor, sources[1])[None]
        + powers[2] * dot(minor**2, sources[2])[None]
    )
    flipped = (3 - old) % 3
    flip = (vertex.alpha[old, flipped] + vertex.gamma[old, flipped] * phi) ** 2
    back = jnp.where(occupied, 1, _FROM_FEWER).astype(phi.dtype)
    same_slot = jnp.where(occupied, 1 + flip, _FROM_FEWER)
    scale = back[None] * prior / (prior * (powers[0] + jnp.maximum(others, 0)) + same_slot[None])
    signs = jnp.stack([jnp.ones_like(parity), parity, jnp.ones_like(parity)])
    return Neighbours(rows, occupied, 1 / (1 + total), powers * scale[None] * signs[:, None])


def draw(uniform: Scalar, near: Neighbours, size: Quadratic) -> tuple[Index, Scalar, Scalar]:
    """One configuration to stand for them all: its place among the changes, or after them; its c; and its weight.

    Those of small weight have a large A. So the chance is w times a `size` that grows as ‖A‖² and is at least ⅛.
    """
    (w, wc, wcc), (own, linear, square) = near.moments, size
    sized = jnp.maximum(w * own + wc * linear[None] + wcc * square[None], w / 8)
    weights, chances = jnp.append(w.ravel(), near.stay), jnp.append(sized.ravel(), near.stay * own)
    cumulative = jnp.cumsum(chances)
    pick = jnp.minimum(jnp.count_nonzero(cumulative <= uniform * cumulative[-1]), w.size)
    return pick, jnp.append(wc.ravel(), 0)[pick] / weights[pick], weights[pick] * cumulative[-1] / chances[pick]
