"""Dense products and solves, in the forms that XLA runs fastest on the CPU.

Those forms take more kernels, which is what costs on an accelerator. So its programs get the plain ones.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqmc.support.lapack import in_portions

_SMALL = 32
"""Arrays up to this order get no special treatment, since one more kernel would cost more than it can save."""
_PAIRWISE = 256
"""Up to this many values, `ranking` compares all pairs, which is faster than XLA's sort."""
_LEAF = 96
"""A triangular system above this order is cut in two, at most three times, so that products do most of the work."""


def dot(left: Float[Array, "... k"], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """The matrix product left @ right, at full precision on every device."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def by_platform(cpu: Callable[..., Array], other: Callable[..., Array], *arrays: Array) -> Array:
    """Apply whichever of two equivalent functions suits the device that the program is compiled for."""
    return lax.platform_dependent(*arrays, cpu=cpu, default=other)


def materialise(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the same array, but make XLA write it to memory row by row.

    XLA would otherwise fuse a transpose into the operation that uses it, and slow that down severalfold.
    """
    return array if max(array.shape) <= _SMALL else fusion_barrier(array.ravel()).reshape(array.shape)


def fusion_barrier(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the same array, but keep XLA from fusing the loop that computes it with what follows.

    Fused with a stack or a reshape, that loop would not be vectorised. The barrier only holds under
    `jaxqmc.sampling.compiling.jit`.
    """
    return array if max(array.shape) <= _SMALL else by_platform(lax.optimization_barrier, lambda x: x, array)


def tdot(left: Float[Array, "*batch k i"], right: Float[Array, "*batch k j"]) -> Float[Array, "*batch i j"]:
    """The matrix product leftᵀ @ right."""
    return dot(materialise(left.mT), right)


def forward_substitute(lower: Float[Array, "k k"], right: Float[Array, "k j"]) -> Float[Array, "k j"]:
    """Solve (1 + L) x = right for x, where L is the part of `lower` below the diagonal."""
    return _triangular(lower, right, lower=True, unit=True)


def solve(matrix: Float[Array, "k k"], right: Float[Array, "k j"]) -> Float[Array, "k j"]:
    """Solve matrix @ x = right for x, by LU factorisation with partial pivoting."""
    factors, pivots = _factorise(matrix)
    rows = _triangular(factors.T, _triangular(factors.T, right, lower=True, unit=False), lower=False, unit=True)
    order = by_platform(permutation, partial(lax.linalg.lu_pivots_to_permutation, permutation_size=len(pivots)), pivots)
    return materialise(rows[positions(order)])


def _factorise(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Int[Array, " k"]]:
    """The LU factors and the pivots of the transpose, since LAPACK stores matrices by columns."""
    return in_portions(lambda x: tuple(lax.linalg.lu(x.T)[:2]), len(matrix) ** 3)(matrix)


def _triangular(
    matrix: Float[Array, "k k"], right: Float[Array, "k j"], lower: bool, unit: bool
) -> Float[Array, "k j"]:
    """Solve with the lower or upper triangle of `matrix`, whose diagonal is taken as one if `unit`."""
    plain = partial(lax.linalg.triangular_solve, left_side=True, lower=lower, unit_diagonal=unit)
    return by_platform(partial(_substitute, lower=lower, unit=unit), plain, matrix, right)


def _substitute(
    matrix: Float[Array, "k k"], right: Float[Array, "k j"], lower: bool, unit: bool, cuts: int = 3
) -> Float[Array, "k j"]:
    """`_triangular` on the CPU. Matrix products do most of the work, at three times the speed of LAPACK's solve."""

    def transposed(matrix: Array, rows: Array) -> Array:
        return lax.linalg.triangular_solve(matrix.T, rows.T, lower=not lower, unit_diagonal=unit).T

    def by_lapack(rows: Array) -> Array:
        return in_portions(transposed, len(matrix) * rows.size)(matrix, rows)

    k, order = len(matrix), 1 if lower else -1
    if k > _LEAF and cuts:
        first, second = (slice(None, k // 16 * 8), slice(k // 16 * 8, None))[::order]
        known = _substitute(matrix[first, first], right[first], lower, unit, cuts - 1)
        rest = fusion_barrier(right[second] - dot(fusion_barrier(matrix[second, first]), known))
        return fusion_barrier(
            jnp.concatenate([known, _substitute(matrix[second, second], rest, lower, unit, cuts - 1)][::order])
        )
    if k >= _SMALL and right.shape[1] >= 3 * k:
        inverse = by_lapack(jnp.eye(k, dtype=matrix.dtype))
        return dot(fusion_barrier(inverse.ravel()).reshape(k, k), right)
    return by_lapack(right)


def log_determinant(matrix: Float[Array, "k k"]) -> Float[Array, ""]:
    """ln |det matrix|. XLA shares the factorisation with `solve`, unless a batch is large enough to go in portions."""
    return jnp.log(jnp.abs(jnp.diagonal(_factorise(matrix)[0]))).sum()


def positions(order: Int[Array, " k"]) -> Int[Array, " k"]:
    """The inverse of a permutation."""
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)


def ranking(values: Float[Array, " k"]) -> Int[Array, " k"]:
    """The indices that sort `values`, with equal values left in their order."""
    if len(values) > _PAIRWISE:
        return jnp.argsort(values)
    index = jnp.arange(len(values))
    before = jnp.where(index[:, None] < index[None], values[:, None] <= values[None], values[:, None] < values[None])
    return positions(before.sum(0, dtype=jnp.int32))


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
