"""The configurations next to the sampled one, and the weights with which they are measured.

A configuration's weight W is the square of a Pfaffian. Two-particle estimators grow as 1/W where it vanishes, so their
variance is infinite. A sample C therefore measures both itself and its *neighbours*: every configuration that has one
vertex more or fewer among the first `Layout.measured_slots` slots of the window. It gives each such C′ the weight

    w(C′) = ω(C′, C) W(C′) / Σ_C″ ω(C′, C″) W(C″),

where C″ runs over all the samples that would measure C′. Then ⟨Σ w O⟩ = ⟨O⟩ for any observable O and any ω > 0, and w O
stays finite where W(C) or W(C′) vanishes. See equations (24) and (25) of docs/reference/theory.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.moments import Quadratic
from jaxqmc.lctaux.propagation import by_spin, dress, orbitals, take, times_metric
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Index, Params, Scalar

_FROM_FEWER = (0.7, 0.05, 0.7)
"""This is ω for a sample that has one vertex fewer than the configuration it measures. For a sample that has one more,
ω = 1. The first entry serves the measurement, and the others give the two *trial weights*. Every choice has the same
mean, so the difference between two is a control variate.
"""
_FROM_ITSELF = (1.0, 1.0, 100.0)
"""Likewise ω for a sample that measures itself."""


class Neighbours(NamedTuple):
    """The neighbours of a sample, each of which changes one slot and turns A into A − c (x yᵀ − y xᵀ).

    An empty slot has two changes, to the fields 1 and 2. A vertex has one, its removal, and the second has no weight.
    """

    rows: Float[Array, "2 slots m"]
    """The vectors x and y of each slot, in the eigenbasis. Both changes of a slot share them."""
    occupied: Bool[Array, " slots"]
    """Whether the slot holds a vertex in the sample."""
    stay: Scalar
    """The weight w of the sample itself."""
    moments: Float[Array, "3 2 slots"]
    """w, w c and w c² for each change of each slot. They stay finite where c diverges."""
    trial_stay: Float[Array, "2"]
    """For each of the two trial weights, its `stay` less that of the measurement."""
    trial_moments: Float[Array, "2 3 slots"]
    """Likewise for the `moments`, summed over each slot's changes."""


def neighbours(params: Params, green: Green, proposal: Proposal) -> Neighbours:
    """Find each neighbour's Green's function and weight, from the sample's A = (2G − 1)D at the window's start.

    Let ṽ_p be the two dressed rows of slot p (see `propagation.dress`), and F_qp = ṽ_q (A + D) ṽ_pᵀ a 2 × 2 matrix.
    With α and γ from `Vertex`, and η_p the sublattice of the slot, changing it has the amplitude a_p = α_p + γ_p η_p
    F_pp[↑, ↓]. That multiplies W by a_p² and by the ratio of `Vertex.prior`, and gives

        A′ = A − c (x yᵀ − y xᵀ), with (xᵀ; yᵀ) = ṽ_p (A + D) and c = η_p γ_p / a_p.

    The weight is w(C′) = ω(C′, C) W(C′) / Σ_C″ ω(C′, C″) W(C″). Most C″ in that sum differ from the sample in two slots
    p < q, and have the amplitude

        a_pq = a_p a_q − γ_p γ_q η_p η_q det F_qp.

    These are equations (26), (24) and (27) of docs/reference/theory.md.
    """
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

    # The denominators. Changing both p and q has the amplitude a_p a_q − γ_p γ_q minor_pq, and `others` sums its
    # square over q. `same_slot` adds the samples that differ from the neighbour in slot p itself.
    minor = jnp.tril(contraction[0, 0] * contraction[1, 1] - contraction[0, 1] * contraction[1, 0], -1)
    minor = (minor + minor.T) * jnp.outer(parity, parity)
    flipped = (3 - old) % 3
    flip = (vertex.alpha[old, flipped] + vertex.gamma[old, flipped] * phi) ** 2
    signs = jnp.stack([jnp.ones_like(parity), parity, jnp.ones_like(parity)])

    def weights(from_fewer: Scalar, from_itself: Scalar) -> tuple[Scalar, Array]:
        sources = (powers * prior[None]).sum(1) * jnp.where(occupied, from_fewer, 1)[None]
        total = sources[0].sum()
        others = (
            powers[0] * (total - sources[0])[None]
            - 2 * powers[1] * dot(sources[1], minor)[None]
            + powers[2] * dot(sources[2], minor**2)[None]
        )
        back, same_slot = jnp.where(occupied, 1, from_fewer), jnp.where(occupied, 1 + flip, from_fewer)
        scale = back[None] * prior / (prior * (from_itself * powers[0] + jnp.maximum(others, 0)) + same_slot[None])
        return from_itself / (from_itself + total), powers * scale[None] * signs[:, None]

    stay, moments = jax.vmap(weights)(jnp.array(_FROM_FEWER, phi.dtype), jnp.array(_FROM_ITSELF, phi.dtype))
    return Neighbours(rows, occupied, stay[0], moments[0], stay[1:] - stay[0], (moments[1:] - moments[:1]).sum(2))


def draw(uniform: Scalar, near: Neighbours, size: Quadratic) -> tuple[Index, Scalar, Scalar]:
    """Draw one configuration to stand for the sample and all its neighbours, by importance sampling.

    A configuration of small weight w has a large A, and so large observables. Its probability P is therefore
    proportional to w times `size`, and it gets the weight w/P.

    Args:
        uniform: A random number in [0, 1).
        near: The neighbours.
        size: An observable that grows as ‖A‖² and is at least ⅛, such as the staggered structure factor.

    Returns:
        The index of the choice, its c, and its weight w/P. With k measured slots the index is change × k + slot, or 2k
        for the sample itself.
    """
    (w, wc, wcc), (own, linear, square) = near.moments, size
    sized = jnp.maximum(w * own + wc * linear[None] + wcc * square[None], w / 8)
    weights, chances = jnp.append(w.ravel(), near.stay), jnp.append(sized.ravel(), near.stay * own)
    cumulative = jnp.cumsum(chances)
    pick = jnp.minimum(jnp.count_nonzero(cumulative <= uniform * cumulative[-1]), w.size)
    return pick, jnp.append(wc.ravel(), 0)[pick] / weights[pick], weights[pick] * cumulative[-1] / chances[pick]
