"""The Monte Carlo update of one window.

Empty slots are thrown into the window as a Poisson process. Given the positions of all slots, empty or not, the
weight is det(1 + M) Π prior[field], and each slot in turn redraws its field. A is carried along in blocks of
slots: a small loop makes the decisions, and one product applies them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.lctaux.linalg import dot, forward_substitute, tdot
from jaxqmc.lctaux.propagation import by_spin, kinetic_energy, orbitals, take, times_metric
from jaxqmc.lctaux.types import Params, Slots

_Triple = tuple[Array, Array, Array]


class Proposal(NamedTuple):
    slots: Slots
    used: Array
    """How many slots are in use. If it exceeds the capacity, the proposal is void."""
    uniform: Array
    """A random number for each slot's decision."""


class Outcome(NamedTuple):
    green: Array
    """A after the window's last slot, still in the interaction picture."""
    field: Array
    surprise: Array
    """The number of vertices less its expectation at each decision: zero on average."""
    kinetic: Array
    """(2,) the kinetic energy of each spin, averaged over the window."""


def propose(params: Params, uniform: Array, vertices: Slots) -> Proposal:
    """Mix a window's vertices with fresh empty slots, using 3 · capacity + 1 random numbers."""
    capacity = params.capacity
    where, when, decision = uniform[1:].reshape(3, capacity)
    occupied = vertices.field > 0
    count = jnp.count_nonzero(occupied) + jnp.count_nonzero(params.proposal_cdf <= uniform[0])
    n_sites = params.modes.shape[1]
    site = jnp.where(occupied, vertices.site, jnp.minimum((where * n_sites).astype(jnp.int32), n_sites - 1))
    time = jnp.where(occupied, vertices.time, when * params.width)
    return Proposal(in_order(Slots(site, time, vertices.field), jnp.arange(capacity) < count), count, decision)


def in_order(slots: Slots, in_use: Array) -> Slots:
    order = jnp.argsort(jnp.where(in_use, slots.time, jnp.inf))
    return Slots(*(values[order] for values in slots))


def compact(slots: Slots) -> tuple[Slots, Array]:
    """The vertices among the slots, moved to the front, and their number."""
    size = len(slots.field)
    position = jnp.searchsorted(jnp.cumsum(slots.field > 0), jnp.arange(size), "right", method="compare_all")
    vertices = Slots(*(values.at[position].get(mode="fill", fill_value=0) for values in slots))
    return vertices, jnp.count_nonzero(slots.field)


def update(params: Params, green: Array, proposal: Proposal) -> Outcome:
    """Redraw the field of every slot in the order of time, starting from A at the window's start."""
    size, n = params.block, params.energies.shape[1]
    count = jnp.minimum(proposal.used, params.capacity)

    def update_block(index: Array, outcome: Outcome) -> Outcome:
        start = index * size
        block = take(proposal.slots, start, size)
        v, u = orbitals(params, block)
        rows = dot(v, outcome.green.reshape(2, n, 2 * n))
        pair = dot(v, rows.reshape(2 * size, 2, n).transpose(1, 2, 0)).reshape(2 * size, 2 * size)
        overlap = by_spin(dot(u, v.mT))
        uniform = lax.dynamic_slice_in_dim(proposal.uniform, start, size)
        pair, change, local, field, surprise = _decide(
            params, block, uniform, count - start, -pair.reshape(2, size, -1), overlap
        )

        # Each slot's rows of A, as they were when its turn came, follow from a triangular system.
        later = jnp.tile(jnp.triu(jnp.ones((size, size), bool), 1), 2)[None]
        coupling = _mix(change[..., None], _perpendicular(pair, overlap, local[:, None]), overlap) * later
        wide = by_spin(u)
        rows = _perpendicular(rows, wide, local[:, None])
        rows -= dot(coupling[2:].mT, u).swapaxes(0, 1).reshape(2, size, 2 * n)
        lower = coupling[:2].reshape(2, size, 2, size).transpose(3, 2, 1, 0).reshape(2 * size, 2 * size)
        rows = forward_substitute(lower, rows.swapaxes(0, 1).reshape(2 * size, -1))
        rows = rows.reshape(size, 2, -1).swapaxes(0, 1)

        mixed = _mix(change[..., None], rows, wide)
        left = jnp.concatenate([rows.reshape(2 * size, 2, n).swapaxes(0, 1), u], 1)
        right = jnp.stack([jnp.concatenate([mixed[0], mixed[1], mixed[2 + spin]]) for spin in range(2)])
        remaining = jnp.tile(1 - block.time / params.width, 3)
        partner = jnp.stack([times_metric(right[s])[:, s * n : (s + 1) * n] for s in range(2)])
        kinetic = jnp.sum(left * partner * remaining[None, :, None] * params.energies[:, None], axis=(1, 2))
        return Outcome(
            outcome.green + tdot(left, right).reshape(2 * n, 2 * n),
            lax.dynamic_update_slice_in_dim(outcome.field, field, start, 0),
            outcome.surprise + surprise.sum(),
            outcome.kinetic - kinetic / 2,
        )

    start = Outcome(green, proposal.slots.field, jnp.zeros((), green.dtype), kinetic_energy(params, green))
    return lax.fori_loop(0, -(-count // size), update_block, start)


def _perpendicular(x: Array, u: Array, local: Array) -> Array:
    """A slot's two rows x of A, without the part that lies on the slot itself, where A[↑, ↓] = `local`."""
    return jnp.stack([x[0] - local * u[1], x[1] + local * u[0]])


def _mix(change: Array, x: Array, u: Array) -> Array:
    """C (x; u), where passing a slot changes A by (x; u)ᵀ C (x; u).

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
    params: Params, block: Slots, uniform: Array, count: Array, pair: Array, overlap: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Visit a block's slots in turn, keeping only pair = v A vᵀ up to date.

    Returns, for each slot: its rows of `pair` at its turn, the four numbers of `_mix`, A[↑, ↓], the new field and
    the surprise.
    """
    size, vertex, dtype = params.block, params.vertex, pair.dtype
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


def _odds(entries: Array, local: Array) -> tuple[Array, Array, Array, Array]:
    """The chance of each other field as a fraction: a heat bath that leaves the old field as often as it may."""
    parity, _, _, _, alpha1, alpha2, gamma1, gamma2, prior1, prior2 = entries
    weight1 = prior1 * (alpha1 + gamma1 * parity * local) ** 2
    weight2 = prior2 * (alpha2 + gamma2 * parity * local) ** 2
    return weight1, weight2 + jnp.maximum(weight1, 1), weight2, weight1 + jnp.maximum(weight2, 1)


def _choose(entries: Array, local: Array) -> Array:
    """One slot's decision: the four numbers of `_mix`, `local`, and how far the field moves on."""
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
