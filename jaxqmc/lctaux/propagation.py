"""Products of propagators and vertices, held as scattering matrices, and the Green's function from them.

A product y = Bx lies in O(n, n), so the map S from (y₋, x₊) to (y₊, x₋) is orthogonal however long the product is.
Inside a window everything is in the interaction picture of the window's start.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqmc.lctaux.linalg import dot, forward_substitute, solve, tdot
from jaxqmc.lctaux.types import Params, Slots


def take(slots: Slots, start: Array | int, size: int) -> Slots:
    return Slots(*(lax.dynamic_slice_in_dim(values, start, size) for values in slots))


def orbitals(params: Params, slots: Slots) -> tuple[Array, Array]:
    """(2, slots, n) each: by spin, the slots' rows v of e^(−τK) and u of e^(τK). A vertex is 1 + uᵀ(X − 1)v."""
    h = params.energies.shape[1] // 2
    decay = jnp.exp(-slots.time[None, :, None] * params.energies[:, None, :h])
    growth = 1 / decay
    amplitudes = params.modes[:, slots.site]
    return amplitudes * jnp.concatenate([decay, growth], -1), amplitudes * jnp.concatenate([growth, decay], -1)


def by_spin(rows: Array) -> Array:
    """Widen (2, slots, m) to (2, slots, 2m), with zeros in the other spin's columns."""
    zeros = jnp.zeros_like(rows[0])
    return jnp.stack([jnp.concatenate([rows[0], zeros], -1), jnp.concatenate([zeros, rows[1]], -1)])


def kick(params: Params, field: Array, rows: Array) -> Array:
    """(X − 1) rows, for rows of shape (2, slots, ...)."""
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    return diagonal[None, :, None] * rows + flip[None, :, None] * rows[::-1]


def dress(params: Params, field: Array, overlap: Array, rows: Array) -> Array:
    """Given rows v_p Y and the overlaps v_p·u_q, return v_p B_p Y, where B_p holds the vertices before p."""
    size = field.shape[0]
    overlap = jnp.tril(overlap, -1)
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    same = jnp.eye(2, dtype=bool)[None, :, None, :]
    factor = jnp.where(same, diagonal[None, None, :, None], flip[None, None, :, None])
    coupling = overlap.transpose(1, 0, 2)[..., None] * factor
    dressed = forward_substitute(-coupling.reshape(2 * size, -1), rows.swapaxes(0, 1).reshape(2 * size, -1))
    return dressed.reshape(size, 2, -1).swapaxes(0, 1)


def extend(params: Params, scattering: Array, vertices: Slots) -> Array:
    """The scattering matrix after one more window, which holds `vertices`."""
    n, r = params.energies.shape[1], scattering.shape[0]
    plus = scattering[:n].reshape(2, n // 2, r)
    minus = jnp.eye(n, r, dtype=scattering.dtype).reshape(2, n // 2, r)

    def apply_block(index: Array, columns: Array) -> Array:
        block = take(vertices, index * params.block, params.block)
        v, u = orbitals(params, block)
        rows = dress(params, block.field, dot(v, u.mT), dot(v, columns))
        return columns + tdot(u, kick(params, block.field, rows))

    blocks = -(-jnp.count_nonzero(vertices.field) // params.block)
    columns = lax.fori_loop(0, blocks, apply_block, jnp.concatenate([plus + minus, plus - minus], 1))
    upper, lower = jnp.split(columns * jnp.exp(-params.width * params.energies)[..., None] / 2, 2, axis=1)
    plus, minus = (upper + lower).reshape(n, r), (upper - lower).reshape(n, r)
    outgoing = jnp.concatenate([plus, scattering[n:]])
    first = solve(minus[:, :n].T, outgoing[:, :n].T).T
    if r == n:
        return first
    return jnp.concatenate([first, outgoing[:, n:] - dot(first, minus[:, n:])], 1)


def green(params: Params, behind: Array, ahead: Array) -> Array:
    """A = (2G − 1)D in the eigenbasis, with G = (1 + RL)⁻¹, from the scattering matrices of R and Lᵀ."""
    n, r = params.energies.shape[1], behind.shape[0]
    h = n // 2
    inverse = solve(behind + ahead, jnp.eye(r, dtype=behind.dtype))
    # The blocks of A between orbitals with D = ±1. The diagonal ones are antisymmetric but for rounding.
    plus, minus = dot(ahead[:n], inverse[:, :n]), dot(inverse[:n], behind[:, :n])
    mixed = 2 * inverse[:n, :n]
    blocks = (plus - plus.T, mixed.T, -mixed, minus.T - minus)
    pp, pm, mp, mm = (block.reshape(2, 1, h, 2, 1, h) for block in blocks)
    sign = jnp.array([1, -1], dtype=behind.dtype)
    row, column = sign.reshape(1, 2, 1, 1, 1, 1), sign.reshape(1, 1, 1, 1, 2, 1)
    return ((pp + column * pm + row * (mp + column * mm)) / 2).reshape(2 * n, 2 * n)


def times_metric(rows: Array) -> Array:
    """rows · D, which in the eigenbasis swaps the modes of opposite energy. The last axis has both spins."""
    return rows.reshape(*rows.shape[:-1], 2, 2, -1)[..., ::-1, :].reshape(rows.shape)


def reflect(matrix: Array) -> Array:
    """A for the configuration reversed in time, −DAD."""
    h = matrix.shape[0] // 4
    return -matrix.reshape(2, 2, h, 2, 2, h)[:, ::-1, :, :, ::-1].reshape(matrix.shape)


def kinetic_energy(params: Params, matrix: Array) -> Array:
    """(2,) Σ_m ε_m ⟨n_m⟩ for each spin, from A. It is the same in the interaction picture."""
    h = params.energies.shape[1] // 2
    diagonal = jnp.stack([jnp.diagonal(matrix[s : s + h, s + h : s + 2 * h]) for s in (0, 2 * h)])
    return -jnp.sum(params.energies[:, :h] * diagonal, axis=1)
