"""The probability distribution of the staggered magnetisation m = Σ η_i (n_i↑ − n_i↓).

In one configuration with the Green's function A = (2G − 1)D, its characteristic function is

    ⟨exp(iθm)⟩ = det(cos(θ/2) − i sin(θ/2) Aσ).

Here σ = 1 for U ≥ 0. For U < 0 the sampler has exchanged spin and charge, and σ is +1 for ↑ and −1 for ↓.

A neighbouring configuration has A − c (x yᵀ − y xᵀ) for A; see `neighbours`. With t = i tan(θ/2) and the 2 × 2 matrix
T = (x y)ᵀ σ (1 − tAσ)⁻¹ (x y), that multiplies the determinant by 1 + t c (T_yx − T_xy) + t² c² det T.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, tdot
from jaxqmc.lctaux.types import Params, Scalar
from jaxqmc.support.lapack import each_matrix, in_portions

_Green = Float[Array, "orbitals orbitals"]
_Rows = Float[Array, "2 slots orbitals"]
_Angles = Float[Array, " angles"]
_Coefficients = tuple[_Angles, Float[Array, "angles slots"], Float[Array, "angles slots"]]


def distribution(
    params: Params,
    green: _Green,
    rows: _Rows,
    weight: Scalar,
    first: Float[Array, " slots"],
    second: Float[Array, " slots"],
) -> Float[Array, " values"]:
    """P(m) for m = −N, ..., N, summed over the sample and its neighbours with their weights w.

        P(m) = Σ_k cos(m θ_k) ⟨exp(iθ_k m)⟩ / (2N + 1), with θ_k = 2πk/(2N + 1) for k = −N, ..., N.

    The characteristic function is equation (28) of docs/reference/theory.md at ξ = 2iθ, as the module's docstring
    writes it.

    Args:
        params: The parameters of the simulation.
        green: A between the sites, without padding.
        rows: The vectors x and y of each slot, in the same basis.
        weight: Σ w over the sample and all its neighbours.
        first: Σ w c over the changes of each slot.
        second: Σ w c² over the changes of each slot.
    """
    n_sites = len(green) // 2
    angles = 2 * np.pi * np.arange(n_sites + 1) / (2 * n_sites + 1)
    cos, sin = (jnp.asarray(f(angles / 2), green.dtype) for f in (np.cos, np.sin))
    determinant, linear, square = (_by_solves if params.layout.attractive else _by_levels)(green, rows, cos, sin)
    values = determinant * (weight + dot(linear, first) + dot(square, second))
    fourier = np.cos(np.outer(np.arange(-n_sites, n_sites + 1), angles)) * np.where(angles > 0, 2, 1)
    return dot(jnp.asarray(fourier / (2 * n_sites + 1), green.dtype), values)


def _by_levels(green: _Green, rows: _Rows, cos: _Angles, sin: _Angles) -> _Coefficients:
    """For σ = 1, the determinant at each angle, and by angle and slot the coefficients of c and c² in its factor.

    The eigenvalues λ of AᵀA come in pairs, and the determinant is the product of cos² − λ sin² over the pairs. So one
    decomposition serves every angle. `cos` and `sin` are those of θ/2.
    """
    levels, vectors = each_matrix("eigh", tdot(green, green))
    factors = cos[:, None] ** 2 - jnp.outer(sin**2, levels.reshape(-1, 2).mean(1))
    x, y, x1 = dot(jnp.stack([rows[0], rows[1], dot(rows[0], green)]), vectors[None])
    products = jnp.stack([x * x, x * y, y * y, x1 * y]).reshape(4, len(x), -1, 2).sum(-1)
    xx, xy, yy, u = dot((1 / factors)[None], products.mT)
    sin2, cos2 = sin[:, None] ** 2, cos[:, None] ** 2
    return factors.prod(1), 2 * sin2 * u, sin2 * (sin2 * u**2 - cos2 * (xx * yy - xy**2))


def _by_solves(green: _Green, rows: _Rows, cos: _Angles, sin: _Angles) -> _Coefficients:
    """Like `_by_levels`, for σ = ±1 by spin. It takes one LU factorisation of σ cos − iA sin for each angle."""
    size = len(green)
    spin = jnp.diag(jnp.repeat(jnp.array([1, -1], green.dtype), size // 2))
    rows = lax.complex(rows, jnp.zeros_like(rows))
    work = 3 * size * max(size**2, rows.size)

    def at(angle: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        cos, sin = angle
        matrix = lax.complex(cos * spin, -sin * green)
        factors, pivots, solved = in_portions(_solve, work)(matrix, rows.reshape(-1, size).T)
        swaps = jnp.count_nonzero(pivots != jnp.arange(size)) + size // 2
        solved = solved.T.reshape(rows.shape)
        (xx, xy), (yx, yy) = jnp.sum(rows[:, None] * solved[None], axis=-1)
        determinant = jnp.diagonal(factors).prod().real * jnp.where(swaps % 2, -1, 1)
        return determinant, sin * (xy - yx).imag, -(sin**2) * (xx * yy - xy * yx).real

    return lax.map(at, (cos, sin))


def _solve(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """The LU factors of the matrix, their pivots, and the solution."""
    factors = lu_factor(matrix)
    return *factors, lu_solve(factors, right)
