"""Products of propagators and vertices, held as scattering matrices, and the Green's function from them.

A product y = Bx lies in O(n, n), so the map S from (y₋, x₊) to (y₊, x₋) is orthogonal however long the product is.
Inside a window everything is in the interaction picture of the window's start.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqmc.lctaux.linalg import dot, forward_substitute, fusion_barrier, log_determinant, materialise, solve, tdot
from jaxqmc.lctaux.types import Green, Index, Params, Scalar, Scattering, Slots

Fields = Int[Array, " slots"]
Orbitals = Float[Array, "2 slots n"]
Rows = Float[Array, "2 slots columns"]
"""A row for each spin and slot."""


def take(slots: Slots, start: Index | int, size: int) -> Slots:
    return Slots(*(lax.dynamic_slice_in_dim(values, start, size) for values in slots))


def orbitals(params: Params, slots: Slots) -> tuple[Orbitals, Orbitals]:
    """By spin, the slots' rows v of e^(−τK) and u of e^(τK). A vertex is 1 + uᵀ(X − 1)v, as in (14)."""
    h = params.energies.shape[1] // 2
    decay = jnp.exp(-slots.time[None, :, None] * params.energies[:, None, :h])
    growth = 1 / decay
    amplitudes = params.modes[:, slots.site]
    return amplitudes * jnp.concatenate([decay, growth], -1), amplitudes * jnp.concatenate([growth, decay], -1)


def by_spin(rows: Float[Array, "2 slots half"]) -> Float[Array, "2 slots 2*half"]:
    """Widen the rows, with zeros in the other spin's columns."""
    zeros = jnp.zeros_like(rows[0])
    return jnp.stack([jnp.concatenate([rows[0], zeros], -1), jnp.concatenate([zeros, rows[1]], -1)])


def kick(params: Params, field: Fields, rows: Rows) -> Rows:
    """(X − 1) rows."""
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    return diagonal[None, :, None] * rows + flip[None, :, None] * rows[::-1]


def dress(params: Params, field: Fields, overlap: Float[Array, "2 slots slots"], rows: Rows) -> Rows:
    """Given rows v_p Y and the overlaps v_p·u_q, return v_p B_p Y by (15). B_p holds the vertices before p."""
    size = field.shape[0]
    overlap = jnp.tril(overlap, -1)
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    same = jnp.eye(2, dtype=bool)[None, :, None, :]
    factor = jnp.where(same, diagonal[None, None, :, None], flip[None, None, :, None])
    coupling = overlap.transpose(1, 0, 2)[..., None] * factor
    dressed = forward_substitute(-coupling.reshape(2 * size, -1), rows.swapaxes(0, 1).reshape(2 * size, -1))
    return dressed.reshape(size, 2, -1).swapaxes(0, 1)


def extend(params: Params, scattering: Scattering, vertices: Slots) -> Scattering:
    """The scattering matrix (11) after one more window, which holds `vertices`, by (12)."""
    return extend_with_weight(params, scattering, vertices)[0]


def extend_with_weight(params: Params, scattering: Scattering, vertices: Slots) -> tuple[Scattering, Scalar]:
    """`extend`, and the window's term in ln W of (38)."""
    n, r, size = params.energies.shape[1], scattering.shape[0], params.layout.block
    plus = scattering[:n].reshape(2, n // 2, r)
    minus = jnp.eye(n, r, dtype=scattering.dtype).reshape(2, n // 2, r)

    def apply_block(index: Array, columns: Array) -> Array:
        block = take(vertices, index * size, size)
        v, u = orbitals(params, block)
        rows = dress(params, block.field, dot(v, u.mT), dot(v, columns))
        return columns + tdot(u, kick(params, block.field, rows))

    blocks = -(-jnp.count_nonzero(vertices.field) // size)
    sign = jnp.array([1, -1], scattering.dtype).reshape(1, 2, 1, 1)
    columns = lax.fori_loop(
        0, blocks, apply_block, fusion_barrier(plus[:, None] + sign * minus[:, None]).reshape(2, n, r)
    )
    upper, lower = jnp.split(columns * jnp.exp(-params.width * params.energies)[..., None] / 2, 2, axis=1)
    plus, minus = fusion_barrier(upper + lower).reshape(n, r), fusion_barrier(upper - lower).reshape(n, r)
    outgoing = jnp.concatenate([plus, scattering[n:]])
    incoming = materialise(minus[:, :n].T)
    first = materialise(solve(incoming, materialise(outgoing[:, :n].T)).T)
    whole = first if r == n else jnp.concatenate([first, outgoing[:, n:] - dot(first, minus[:, n:])], 1)
    return whole, log_determinant(incoming)


def green(params: Params, behind: Scattering, ahead: Scattering) -> Green:
    """A in the eigenbasis, from the scattering matrices of R and Lᵀ, by (13)."""
    n, r = params.energies.shape[1], behind.shape[0]
    h, unit = n // 2, jnp.eye(r, n, dtype=behind.dtype)
    if r == n:
        inverse = solve(behind + ahead, unit)
        minus = dot(inverse, behind)
    else:
        solved = solve(behind + ahead, jnp.concatenate([unit, behind[:, :n]], 1))
        inverse, minus = solved[:, :n], solved[:n, n:]
    # The blocks of A between orbitals with D = ±1. The diagonal ones are antisymmetric but for rounding.
    plus, mixed = dot(ahead[:n], inverse), 2 * inverse[:n]
    pp, pm, mp, mm = plus - materialise(plus.T), materialise(mixed.T), -mixed, materialise(minus.T) - minus
    pp, pm, mp, mm = (fusion_barrier(x).reshape(2, 1, h, 2, 1, h) for x in (pp, pm, mp, mm))
    column = jnp.array([1, -1], behind.dtype).reshape(1, 1, 1, 1, 2, 1)
    row = column.reshape(1, 2, 1, 1, 1, 1)
    return fusion_barrier((pp + column * pm + row * (mp + column * mm)) / 2).reshape(2 * n, 2 * n)


def times_metric(rows: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """rows · D for the modes of one spin, where D swaps those of opposite energy."""
    return rows.reshape(*rows.shape[:-1], 2, -1)[..., ::-1, :].reshape(rows.shape)


def kinetic_energy(params: Params, matrix: Green) -> Float[Array, "2"]:
    """Σ_m ε_m ⟨n_m⟩ for each spin, from A. It is the same in the interaction picture."""
    h = params.energies.shape[1] // 2
    diagonal = jnp.stack([jnp.diagonal(matrix[s : s + h, s + h : s + 2 * h]) for s in (0, 2 * h)])
    return -jnp.sum(params.energies[:, :h] * diagonal, axis=1)
