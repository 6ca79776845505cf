"""Products of propagators and vertices, held as scattering matrices, and the Green's function from them.

A long product R of free propagators exp(−τK) and vertices has exponentially large and small singular values, and cannot
be stored. But it preserves the metric D, which is ±1 by sublattice and spin: RᵀDR = D. Let the subscripts ± mean the
components with D = ±1, and let (a; b) stack a on b. For any y = Rx, the *scattering matrix* S in

    (y₊; x₋) = S (y₋; x₊)

is then orthogonal, however long the product is. In the projector x drops out, and y₊ = S y₋.

Inside a window, times count from its start and all matrices are in the interaction picture. The terms window and slot
are defined in `types`.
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
    """The `size` consecutive slots from `start` on."""
    return Slots(*(lax.dynamic_slice_in_dim(values, start, size) for values in slots))


def orbitals(params: Params, slots: Slots) -> tuple[Orbitals, Orbitals]:
    """For each spin and slot, the row v of exp(−τK) and the row u of exp(τK) that belong to the slot's site.

    Their columns are the modes. In the interaction picture, a slot whose 2 × 2 matrix over the spins is X acts as
    1 + uᵀ(X − 1)v, which is equation (14) of docs/reference/theory.md.
    """
    h = params.energies.shape[1] // 2
    decay = jnp.exp(-slots.time[None, :, None] * params.energies[:, None, :h])
    growth = 1 / decay
    amplitudes = params.modes[:, slots.site]
    return amplitudes * jnp.concatenate([decay, growth], -1), amplitudes * jnp.concatenate([growth, decay], -1)


def by_spin(rows: Float[Array, "2 slots half"]) -> Float[Array, "2 slots 2*half"]:
    """Widen the rows of each spin to the columns of both, with zeros in those of the other spin."""
    zeros = jnp.zeros_like(rows[0])
    return jnp.stack([jnp.concatenate([rows[0], zeros], -1), jnp.concatenate([zeros, rows[1]], -1)])


def kick(params: Params, field: Fields, rows: Rows) -> Rows:
    """Multiply each slot's two rows by X − 1, where X is the slot's matrix over the spins. An empty slot has X = 1."""
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    return diagonal[None, :, None] * rows + flip[None, :, None] * rows[::-1]


def dress(params: Params, field: Fields, overlap: Float[Array, "2 slots slots"], rows: Rows) -> Rows:
    """The *dressed* rows ṽ_p = v_p B_p, where B_p is the product of the slots before slot p, times any matrix Y.

    With v and u from `orbitals`, and X_q the matrix of slot q, they solve the triangular system

        ṽ_p = v_p + Σ_{q<p} (v_p u_qᵀ)(X_q − 1) ṽ_q.

    The product of all the slots is then 1 + Σ_q u_qᵀ (X_q − 1) ṽ_q. This is equation (15) of docs/reference/theory.md.

    Args:
        params: The parameters of the simulation.
        field: The fields of the slots, in the order of time.
        overlap: v_p u_qᵀ for each spin.
        rows: v_p Y.

    Returns:
        ṽ_p Y.
    """
    size = field.shape[0]
    overlap = jnp.tril(overlap, -1)
    diagonal, flip = params.vertex.diagonal[field] - 1, params.vertex.flip[field]
    same = jnp.eye(2, dtype=bool)[None, :, None, :]
    factor = jnp.where(same, diagonal[None, None, :, None], flip[None, None, :, None])
    coupling = overlap.transpose(1, 0, 2)[..., None] * factor
    dressed = forward_substitute(-coupling.reshape(2 * size, -1), rows.swapaxes(0, 1).reshape(2 * size, -1))
    return dressed.reshape(size, 2, -1).swapaxes(0, 1)


def extend(params: Params, scattering: Scattering, vertices: Slots) -> Scattering:
    """The scattering matrix S′ of a product after one more window, given its scattering matrix S before.

    Let B be the product of the window's `vertices` and its free propagation. Let E pick the first half of a vector, and
    let S_low be the other rows of S. Then (y₊; x₋) = S z with z = (y₋; x₊), and the window takes y to Yz with Y = B
    (ES; E). Define Ω = (Y₊; S_low), and mark the columns that multiply y₋ and x₊ by ᴵ and ᴵᴵ. Eliminating y₋ gives

        S′ᴵ = Ωᴵ (Y₋ᴵ)⁻¹,    S′ᴵᴵ = Ωᴵᴵ − S′ᴵ Y₋ᴵᴵ.

    The projector has E = 1, and only the columns ᴵ. These are equations (11) and (12) of docs/reference/theory.md. The
    vertices must come first among the slots, in the order of time.
    """
    return extend_with_weight(params, scattering, vertices)[0]


def extend_with_weight(params: Params, scattering: Scattering, vertices: Slots) -> tuple[Scattering, Scalar]:
    """Return the result of `extend`, and ln |det Y₋ᴵ| of the matrix that it inverts.

    That is the window's term in the logarithm of the weight, equation (38) of docs/reference/theory.md:

        |det(1 + M)| = |det(S_L + S_R)| Π_windows |det Y₋ᴵ|.

    M is the product over the whole time axis, and S_L and S_R are as in `green`.
    """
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
    """The Green's function A = (2G − 1)D in the eigenbasis, at a boundary between two windows.

    The boundary cuts the product over the time axis into M = LR, with R the earlier part. `behind` is the scattering
    matrix S_R of R, and `ahead` the scattering matrix S_L of Lᵀ. Let Λ = (S_L + S_R)⁻¹, and let E pick the first half
    of a vector, or all of it in the projector. Then the blocks of A are

        A₊₊ = 2 E S_L Λ Eᵀ − 1,    A₋₊ = −A₊₋ᵀ = −2 E Λ Eᵀ,    A₋₋ = 1 − 2 E Λ S_R Eᵀ.

    This is equation (13) of docs/reference/theory.md.
    """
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
    """Multiply rows over the modes of one spin by the metric D, which swaps the modes of opposite energy."""
    return rows.reshape(*rows.shape[:-1], 2, -1)[..., ::-1, :].reshape(rows.shape)


def kinetic_energy(params: Params, matrix: Green) -> Float[Array, "2"]:
    """The total kinetic energy Σ_m ε_m ⟨n_m⟩ of each spin, from A in the eigenbasis.

    It is −Σ ε_m A[m, m′] over the modes m of positive energy, where m′ is the mode of the opposite energy. Free
    propagation conserves it, so A may be in the interaction picture.
    """
    h = params.energies.shape[1] // 2
    diagonal = jnp.stack([jnp.diagonal(matrix[s : s + h, s + h : s + 2 * h]) for s in (0, 2 * h)])
    return -jnp.sum(params.energies[:, :h] * diagonal, axis=1)
