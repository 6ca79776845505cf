"""The update of one window: each slot in turn redraws its field.

A is carried along in blocks of slots. A small loop makes the decisions, and a few products apply them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, forward_substitute, fusion_barrier, materialise
from jaxqmc.lctaux.propagation import Fields, Orbitals, Rows, by_spin, kinetic_energy, orbitals, take
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Index, Params, Scalar, Slots

_Triple = tuple[Array, Array, Array]
_Pair = Float[Array, "2 slots 2*slots"]
_Each = Float[Array, "*each"]
"""A number for one slot, or for each."""


class Outcome(NamedTuple):
    field: Fields
    local: Float[Array, " slots"]
    """A[i↑, i↓] at each slot, when its turn came."""
    martingale: Scalar
    """The number of vertices less its expectation at each decision: zero on average."""
    kinetic: Float[Array, "2"]
    """The kinetic energy of each spin, averaged over the window."""


class _Spins(NamedTuple):
    """A by spin. The fourth block follows by antisymmetry."""

    same: Float[Array, "2 n n"]
    up_down: Float[Array, "n n"]


def update(params: Params, green: Green, proposal: Proposal, count: Index) -> Outcome:
    """Redraw the fields of the first `count` slots in the order of time, from A at the window's start, by (21)."""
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
        pair, change, local, field, martingale = _decide(params, block, uniform, proposal.used - start, -pair, overlap)
        x = _rows_in_turn(rows, u, pair, overlap, change, local)

        # (21): the rows of one spin meet the slot's two rows x, and that spin's u.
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
            outcome.martingale + martingale.sum(),
            outcome.kinetic - kinetic.sum(1),
        )

    matrix = _Spins(jnp.stack([fusion_barrier(green[:n, :n]), fusion_barrier(green[n:, n:])]), green[:n, n:])
    nothing = jnp.zeros_like(proposal.uniform)
    outcome = Outcome(proposal.slots.field, nothing, nothing[0], kinetic_energy(params, green))
    return lax.fori_loop(0, blocks, update_block, (matrix, outcome))[1]


def _exchanged(left: Orbitals, right: Orbitals) -> Float[Array, "2 slots h"]:
    """The elements of left rightᵀ − right leftᵀ between modes of opposite energy, which give the kinetic energy."""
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
    """Each slot's rows x of (20) as they were when its turn came, by the triangular system (23)."""
    size = len(local)
    later = jnp.tile(jnp.triu(jnp.ones((size, size), bool), 1), 2)[None]
    coupling = _mix(change[..., None], _perpendicular(pair, overlap, local[:, None]), overlap) * later
    rows = _perpendicular(rows, by_spin(u), local[:, None])
    rows -= dot(materialise(coupling[2:].mT), u).swapaxes(0, 1).reshape(rows.shape)
    lower = coupling[:2].reshape(2, size, 2, size).transpose(3, 2, 1, 0).reshape(2 * size, 2 * size)
    return forward_substitute(lower, rows.swapaxes(0, 1).reshape(2 * size, -1)).reshape(size, 2, -1).swapaxes(0, 1)


def _perpendicular(x: Float[Array, "2 *row"], u: Float[Array, "2 *row"], local: _Each) -> Float[Array, "2 *row"]:
    """(20): a slot's two rows of A, without the part that lies on the slot itself, where A[↑, ↓] = `local`."""
    return jnp.stack([x[0] - local * u[1], x[1] + local * u[0]])


def _mix(
    change: Float[Array, "4 *each"], x: Float[Array, "2 *row"], u: Float[Array, "2 *row"]
) -> Float[Array, "4 *row"]:
    """C (x; u), where passing a slot changes A by (x; u)ᵀ C (x; u), as in (21).

    With J = iσy and change = (c, q₀, q₁, d), C = [[−cJ, −Q], [Q, dJ]] for Q = q₀ + q₁σx.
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
) -> tuple[_Pair, Float[Array, "4 slots"], Float[Array, " slots"], Fields, Float[Array, " slots"]]:
    """Visit a block's slots in turn, keeping only pair = v A vᵀ up to date.

    Returns, for each slot: its rows of `pair` at its turn, the four numbers of `_mix`, A[↑, ↓], the new field and
    the surprise.
    """
    size, vertex, dtype = params.layout.block, params.vertex, pair.dtype
    old = block.field
    others = (old[None] + jnp.array([[1], [2]], old.dtype)) % 3
    position = jnp.arange(size)
    prior = jnp.where((position < count)[None], vertex.prior[others] / vertex.prior[old][None], 0)
    own = jnp.stack([params.geometry.parity[block.site], uniform, vertex.diagonal[old], vertex.flip[old]])
    table = jnp.concatenate([own, vertex.alpha[old[None], others], vertex.gamma[old[None], others], prior])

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
    chance1, chance2 = weight1 / total1, weight2 / total2
    chance_empty = jnp.where(old == 0, 1 - chance1 - chance2, jnp.where(old == 1, chance2, chance1))
    return pair, records.T[:4], local, new, chance_empty - (new == 0).astype(dtype)


def _odds(entries: Float[Array, "10 *each"], local: _Each) -> tuple[_Each, _Each, _Each, _Each]:
    """Each other field's chance (19), as a fraction: a heat bath that leaves the old field as often as it may."""
    parity, _, _, _, alpha1, alpha2, gamma1, gamma2, prior1, prior2 = entries
    weight1 = prior1 * (alpha1 + gamma1 * parity * local) ** 2
    weight2 = prior2 * (alpha2 + gamma2 * parity * local) ** 2
    return weight1, weight2 + jnp.maximum(weight1, 1), weight2, weight1 + jnp.maximum(weight2, 1)


def _choose(entries: Float[Array, "10"], local: Scalar) -> Float[Array, "6"]:
    """One slot's decision: the four numbers (22) of `_mix`, `local`, and how far the field moves on."""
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
