"""Dense products and solves, in the forms that XLA runs fastest on the CPU."""

import jax.numpy as jnp
from jax import Array, lax


def dot(left: Array, right: Array) -> Array:
    """left @ right, at full precision on every device."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def tdot(left: Array, right: Array) -> Array:
    """leftᵀ @ right. A transpose folded into the product's left operand would make it three times slower."""
    return dot(lax.optimization_barrier(left.mT), right)


def forward_substitute(lower: Array, right: Array) -> Array:
    """(1 + strictly lower part of `lower`)⁻¹ right. Solving from the right saves LAPACK's transposes."""
    return lax.linalg.triangular_solve(lower.T, right.T, lower=False, unit_diagonal=True).T


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, by LU with partial pivoting."""
    factors, _, permutation = lax.linalg.lu(matrix)
    rows = right[permutation].T
    rows = lax.linalg.triangular_solve(factors, rows, lower=True, transpose_a=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, rows, lower=False, transpose_a=True).T
