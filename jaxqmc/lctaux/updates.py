"""The update of one window, in which each slot in turn redraws its field.

Let A = (2G − 1)D be the Green's function just before a slot, and v and u the slot's rows from `propagation.orbitals`.
The decision needs only the number f = v↑ A v↓ᵀ, which is A[i↑, i↓] on the slot's site and is called `local` here. With
J = [[0, 1], [−1, 0]], and (x; u) for x stacked on u, moving past the slot with its new field gives

    A → A + (x; u)ᵀ C (x; u), with x = vA − fJu and C = [[−cJ, −Q], [Q, dJ]].

Q = q₀ + q₁σx, and the four numbers (c, q₀, q₁, d), called `change`, follow from the decision; see `_choose`.
docs/reference/theory.md writes χ for x.

The slots are taken in *blocks* of `Layout.block`. A loop over a block makes the decisions, and keeps only the small
matrix v_p A v_qᵀ of its slots up to date. A few matrix products then apply all the block's changes to A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, forward_substitute, fusion_barrier, materialise
from jaxqmc.lctaux.propagation import Fields, Orbitals, Rows, by_spin, kinetic_energy, orbitals, take
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Index, Params, Scalar, Slots

_SOFTENING = 0.02
"""This keeps the logarithm in `Outcome.martingales` finite. It changes only how useful that control variate is."""

_Triple = tuple[Array, Array, Array]
_Pair = Float[Array, "2 slots 2*slots"]
_Each = Float[Array, "*each"]
"""A number for one slot, or for each."""


class Outcome(NamedTuple):
    """The result of updating a window."""

    field: Fields
    """The new field of each slot."""
    local: Float[Array, " slots"]
    """f = A[i↑, i↓] at each slot, when its turn came."""
    martingales: Float[Array, "2"]
    """Two control variates. Each sums over the slots a function of the decision, less its mean over the decisions that
    were possible. The first function is 1 for a vertex and 0 for none. The second is the logarithm of the factor by
    which the decision changed the determinant, softened near zero.
    """
    kinetic: Float[Array, "2"]
    """The total kinetic energy of each spin, averaged over the times of the window."""


class _Spins(NamedTuple):
    """A in blocks by spin: A↑↑ and A↓↓, and A↑↓. The fourth block follows by antisymmetry."""

    same: Float[Array, "2 n n"]
    up_down: Float[Array, "n n"]


def update(params: Params, green: Green, proposal: Proposal, count: Index) -> Outcome:
    """Redraw the fields of the first `count` slots in the order of time. `green` is A at the window's start.

    Each slot adds (x; u)ᵀ C (x; u) to A, which is equation (21) of docs/reference/theory.md. The last block's changes
    are not applied, since the next window computes A afresh.
    """
    size, n = params.layout.block, params.energies.shape[1]
    blocks = -(-count // size)

    def update_block(index: Array, carry: tuple[_Spins, Outcome]) -> tuple[_Spins, Outcome]:
        matrix, outcome = carry
        start = index * size
        block = take(proposal.slots, start, size)
        v, u = orbitals(params, block)
        same = dot(v, matrix.same)
        up, down = dot(v[0], matrix.up_down), -dot(v[1], matrix.up_down.T)
        rows = jnp.stack([jnp.concatenate([same[0], up], 1), jnp.concatenate([down, same[1]], 1)])
        pair = dot(v, materialise(rows.reshape(2 * size, 2, n).transpose(1, 2, 0)))
        overlap = by_spin(dot(u, v.mT))
        uniform = lax.dynamic_slice_in_dim(proposal.uniform, start, size)
        pair, change, local, field, luck = _decide(params, block, uniform, proposal.used - start, -pair, overlap)
        x = _rows_in_turn(rows, u, pair, overlap, change, local)

        # Split (x; u)ᵀ C (x; u) by spin. The columns of one spin hold both rows of x, but only that spin's row of u.
        x0, x1 = materialise(x.reshape(2, size, 2, n).swapaxes(1, 2))
        c, q0, q1, d = change[:, None, :, None]
        q = jnp.concatenate([q0, q1])
        along = q * x0 + q[::-1] * x1
        remaining = (1 - block.time / params.width)[None, None]
        kinetic = dot(remaining, _exchanged(u, along) - c * _exchanged(x0, x1))[:, 0] * params.energies[:, : n // 2]

        def apply(matrix: _Spins) -> _Spins:
            left = materialise(jnp.concatenate([x0, x1, u], 1).mT)
            right = jnp.concatenate([-c * x1 - q * u, c * x0 - q[::-1] * u, along], 1)
            across = jnp.concatenate([right[1, : 2 * size], (q0 * x0 + q1 * x1 + d * u)[1]])
            return _Spins(matrix.same + dot(left, right), matrix.up_down + dot(left[0], across))

        return lax.cond(index + 1 < blocks, apply, lambda matrix: matrix, matrix), Outcome(
            lax.dynamic_update_slice_in_dim(outcome.field, field, start, 0),
            lax.dynamic_update_slice_in_dim(outcome.local, local, start, 0),
            outcome.martingales + luck,
            outcome.kinetic - kinetic.sum(1),
        )

    matrix = _Spins(jnp.stack([fusion_barrier(green[:n, :n]), fusion_barrier(green[n:, n:])]), green[:n, n:])
    nothing = jnp.zeros_like(proposal.uniform)
    outcome = Outcome(proposal.slots.field, nothing, nothing[:2], kinetic_energy(params, green))
    return lax.fori_loop(0, blocks, update_block, (matrix, outcome))[1]


def _exchanged(left: Orbitals, right: Orbitals) -> Float[Array, "2 slots h"]:
    """For each slot, the elements of left rightᵀ − right leftᵀ between modes of opposite energy.

    They give the slot's change of the kinetic energy.
    """
    (left_high, left_low), (right_high, right_low) = (jnp.split(x, 2, axis=-1) for x in (left, right))
    return left_high * right_low - left_low * right_high


def _rows_in_turn(
    rows: Rows,
    u: Orbitals,
    pair: _Pair,
    overlap: _Pair,
    change: Float[Array, "4 slots"],
    local: Float[Array, " slots"],
) -> Rows:
    """Each slot's rows x as they were at its turn, from A at the start of the block.

    They solve a triangular system, equation (23) of docs/reference/theory.md:

        x_p = v_p A − f_p J u_p + Σ_{q<p} (v_p x_qᵀ, v_p u_qᵀ) C_q (x_q; u_q).

    Args:
        rows: v_p A at the start of the block.
        u: The rows u_p.
        pair: v_q A v_pᵀ at the turn of slot q.
        overlap: u_q v_pᵀ.
        change: The numbers (c, q₀, q₁, d) of each C_q.
        local: f_p at the turn of slot p.
    """
    size = len(local)
    later = jnp.tile(jnp.triu(jnp.ones((size, size), bool), 1), 2)[None]
    coupling = _mix(change[..., None], _perpendicular(pair, overlap, local[:, None]), overlap) * later
    rows = _perpendicular(rows, by_spin(u), local[:, None])
    rows -= dot(materialise(coupling[2:].mT), u).swapaxes(0, 1).reshape(rows.shape)
    lower = coupling[:2].reshape(2, size, 2, size).transpose(3, 2, 1, 0).reshape(2 * size, 2 * size)
    return forward_substitute(lower, rows.swapaxes(0, 1).reshape(2 * size, -1)).reshape(size, 2, -1).swapaxes(0, 1)


def _perpendicular(x: Float[Array, "2 *row"], u: Float[Array, "2 *row"], local: _Each) -> Float[Array, "2 *row"]:
    """vA − fJu, given `x` = vA and `local` = f. This is equation (20) of docs/reference/theory.md.

    These are a slot's two rows of A without the part that lies on the slot itself, so they are orthogonal to v.
    """
    return jnp.stack([x[0] - local * u[1], x[1] + local * u[0]])


def _mix(
    change: Float[Array, "4 *each"], x: Float[Array, "2 *row"], u: Float[Array, "2 *row"]
) -> Float[Array, "4 *row"]:
    """The four rows C (x; u), for `change` = (c, q₀, q₁, d).

    C = [[−cJ, −Q], [Q, dJ]] with Q = q₀ + q₁σx, as in equation (21) of docs/reference/theory.md.
    """
    c, q0, q1, d = change
    return jnp.stack(
        [
            -c * x[1] - q0 * u[0] - q1 * u[1],
            c * x[0] - q1 * u[0] - q0 * u[1],
            q0 * x[0] + q1 * x[1] + d * u[1],
            q1 * x[0] + q0 * x[1] - d * u[0],
        ]
    )


def _decide(
    params: Params, block: Slots, uniform: Float[Array, " slots"], count: Index, pair: _Pair, overlap: _Pair
) -> tuple[_Pair, Float[Array, "4 slots"], Float[Array, " slots"], Fields, Float[Array, "2"]]:
    """Decide a block's slots in turn, keeping only `pair` = v_p A v_qᵀ up to date.

    `overlap` is u_p v_qᵀ. Only the first `count` slots are in use, and the others keep their fields.

    Returns:
        For each slot, its rows of `pair` at its turn, the numbers (c, q₀, q₁, d), f and the new field. Then the block's
        part of `Outcome.martingales`.
    """
    size, vertex, dtype = params.layout.block, params.vertex, pair.dtype
    old = block.field
    others = (old[None] + jnp.array([[1], [2]], old.dtype)) % 3
    position = jnp.arange(size)
    prior = jnp.where((position < count)[None], vertex.prior[others] / vertex.prior[old][None], 0)
    parity = params.geometry.parity[block.site]
    alpha, gamma = vertex.alpha[old[None], others], vertex.gamma[old[None], others]
    own = jnp.stack([parity, uniform, vertex.diagonal[old], vertex.flip[old]])
    table = jnp.concatenate([own, alpha, gamma, prior])

    def visit(carry: _Triple, slot: _Triple) -> tuple[_Triple, Array]:
        # The update of the slot before is applied here, from the loop's state: see `jaxqmc.sampling.compiling`.
        pair, rows, mixed = carry
        index, entries, u = slot
        pair = pair - sum(mixed[k].reshape(2, size, 1) * rows[k][None, None] for k in range(4))
        x = lax.dynamic_index_in_dim(pair, index, 1, keepdims=False, allow_negative_indices=False)
        local = lax.dynamic_index_in_dim(x[0], size + index, keepdims=False, allow_negative_indices=False)
        record = _choose(entries, local)
        x = _perpendicular(x, u, record[4])
        later = jnp.tile(position, 2) > index
        return (pair, jnp.concatenate([x, u]), jnp.where(later[None], _mix(record[:4], x, u), 0)), record

    pending = jnp.zeros((4, 2 * size), dtype)
    (pair, _, _), records = lax.scan(visit, (pair, pending, pending), (position, table.T, overlap.swapaxes(0, 1)))
    local, new = records[:, 4], (old + records[:, 5].astype(old.dtype)) % 3
    weight1, total1, weight2, total2 = _odds(table, local)
    luck = (new[None] == others) - jnp.stack([weight1 / total1, weight2 / total2])
    added = (others > 0).astype(dtype) - (old > 0)[None]
    gained = jnp.log((alpha + gamma * (parity * local)[None]) ** 2 + _SOFTENING)
    return pair, records.T[:4], local, new, (luck[None] * jnp.stack([added, gained])).sum((1, 2))


def _odds(entries: Float[Array, "10 *each"], local: _Each) -> tuple[_Each, _Each, _Each, _Each]:
    """The probabilities of a slot's two other fields, as the numerator and denominator of one and then of the other.

    With η the site's sublattice, field j multiplies the weight by r_j = prior_j (α_j + γ_j η f)². The first is taken
    with the probability

        r₁ / (r₂ + max(r₁, 1)),

    and the second likewise. This is equation (19) of docs/reference/theory.md. It keeps detailed balance, and leaves
    the old field more often than a heat bath would. `entries` are the slot's column of the table in `_decide`.
    """
    parity, _, _, _, alpha1, alpha2, gamma1, gamma2, prior1, prior2 = entries
    weight1 = prior1 * (alpha1 + gamma1 * parity * local) ** 2
    weight2 = prior2 * (alpha2 + gamma2 * parity * local) ** 2
    return weight1, weight2 + jnp.maximum(weight1, 1), weight2, weight1 + jnp.maximum(weight2, 1)


def _choose(entries: Float[Array, "10"], local: Scalar) -> Float[Array, "6"]:
    """Make one slot's decision, and compute the change of A that follows from it.

    Let X be the slot's old matrix, η its sublattice, φ = ηf and a = α + γφ. α and γ are those of the chosen field, or 1
    and 0 if the field stays. Then equation (22) of docs/reference/theory.md is

        c = ηγ/a,    q₀ + q₁σx = X (α + γσx)/a − 1,    d = η (γ + αφ)/a − f.

    Returns:
        c, q₀, q₁, d, f, and the number 0, 1 or 2 to add to the field, modulo 3.
    """
    parity, uniform, diagonal, flip, alpha1, alpha2, gamma1, gamma2, _, _ = entries
    weight1, total1, weight2, total2 = _odds(entries, local)
    excess = uniform * total1 - weight1
    first, second = excess < 0, excess * total2 < weight2 * total1
    alpha = jnp.where(first, alpha1, jnp.where(second, alpha2, 1))
    gamma = jnp.where(first, gamma1, jnp.where(second, gamma2, 0))
    phi = parity * local
    scale = 1 / (alpha + gamma * phi)
    return jnp.stack(
        [
            parity * gamma * scale,
            (diagonal * alpha + flip * gamma) * scale - 1,
            (diagonal * gamma + flip * alpha) * scale,
            parity * (gamma + alpha * phi) * scale - local,
            local,
            jnp.where(first, 1, jnp.where(second, 2, 0)).astype(local.dtype),
        ]
    )
