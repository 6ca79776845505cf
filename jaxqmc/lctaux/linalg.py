"""Dense products and solves, in the forms that XLA runs fastest on the CPU."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int


def dot(left: Float[Array, "... k"], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """left @ right, at full precision on every device."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def tdot(left: Float[Array, "*batch k i"], right: Float[Array, "*batch k j"]) -> Float[Array, "*batch i j"]:
    """leftᵀ @ right. A transpose folded into the product's left operand would make it three times slower."""
    return dot(lax.optimization_barrier(left.mT), right)


def forward_substitute(lower: Float[Array, "k k"], right: Float[Array, "k j"]) -> Float[Array, "k j"]:
    """(1 + strictly lower part of `lower`)⁻¹ right. Solving from the right saves LAPACK's transposes."""
    return lax.linalg.triangular_solve(lower.T, right.T, lower=False, unit_diagonal=True).T


def solve(matrix: Float[Array, "k k"], right: Float[Array, "k j"]) -> Float[Array, "k j"]:
    """matrix⁻¹ right, by LU with partial pivoting."""
    factors, pivots, _ = lax.linalg.lu(matrix)
    rows = right[permutation(pivots)].T
    rows = lax.linalg.triangular_solve(factors, rows, lower=True, transpose_a=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, rows, lower=False, transpose_a=True).T


def permutation(pivots: Int[Array, " k"]) -> Int[Array, " k"]:
    """The order of the rows after swapping each row i with pivots[i] ≥ i in turn.

    JAX's own version loops over the rows, which on the CPU takes as long as the factorisation.
    """
    index = jnp.arange(len(pivots), dtype=pivots.dtype)

    def last_swap_into(position: Array) -> Array:
        earlier = (pivots[None, :] == position[:, None]) & (index[None, :] < index[:, None])
        return jnp.max(jnp.where(earlier, index[None, :], -1), axis=1)

    # Which row sits at i just before step i, by doubling the pointers to where it came from.
    source, donor = last_swap_into(index), last_swap_into(pivots)
    source = jnp.where(source < 0, index, source)
    source = lax.fori_loop(0, len(pivots).bit_length(), lambda _, source: source[source], source)
    return jnp.where(donor < 0, pivots, source[donor])
