"""P(Σ η_i (n↑ − n↓)), as the Fourier transform of det(cos(θ/2) − i sin(θ/2) Aσ), summed over the neighbours.

With t = i tan(θ/2) and T = (x y)ᵀ σ (1 − tAσ)⁻¹ (x y), the change A − c (x yᵀ − y xᵀ) multiplies the
determinant by 1 + t c (T_yx − T_xy) + t² c² det T.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, tdot
from jaxqmc.lctaux.types import Params, Scalar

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
    """From −N to N, by (28). The weights are as in `wick.correlations`."""
    n_sites = len(green) // 2
    angles = 2 * np.pi * np.arange(n_sites + 1) / (2 * n_sites + 1)
    cos, sin = (jnp.asarray(f(angles / 2), green.dtype) for f in (np.cos, np.sin))
    determinant, linear, square = (_by_solves if params.layout.attractive else _by_levels)(green, rows, cos, sin)
    values = determinant * (weight + dot(linear, first) + dot(square, second))
    fourier = np.cos(np.outer(np.arange(-n_sites, n_sites + 1), angles)) * np.where(angles > 0, 2, 1)
    return dot(jnp.asarray(fourier / (2 * n_sites + 1), green.dtype), values)


def _by_levels(green: _Green, rows: _Rows, cos: _Angles, sin: _Angles) -> _Coefficients:
    """For σ = 1: the determinant by angle, and the coefficients of c and c² by angle and slot.

    The eigenvalues of AᵀA come in pairs, and one decomposition serves every angle.
    """
    levels, vectors = jnp.linalg.eigh(tdot(green, green))
    factors = cos[:, None] ** 2 - jnp.outer(sin**2, levels.reshape(-1, 2).mean(1))
    x, y, x1 = dot(jnp.stack([rows[0], rows[1], dot(rows[0], green)]), vectors[None])
    products = jnp.stack([x * x, x * y, y * y, x1 * y]).reshape(4, len(x), -1, 2).sum(-1)
    xx, xy, yy, u = dot((1 / factors)[None], products.mT)
    sin2, cos2 = sin[:, None] ** 2, cos[:, None] ** 2
    return factors.prod(1), 2 * sin2 * u, sin2 * (sin2 * u**2 - cos2 * (xx * yy - xy**2))


def _by_solves(green: _Green, rows: _Rows, cos: _Angles, sin: _Angles) -> _Coefficients:
    """The same where σ is the spin, with one factorisation of σ cos − iA sin for each angle."""
    size = len(green)
    spin = jnp.diag(jnp.repeat(jnp.array([1, -1], green.dtype), size // 2))
    rows = lax.complex(rows, jnp.zeros_like(rows))

    def at(angle: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        cos, sin = angle
        factors, pivots = lu_factor(lax.complex(cos * spin, -sin * green))
        swaps = jnp.count_nonzero(pivots != jnp.arange(size)) + size // 2
        solved = lu_solve((factors, pivots), rows.reshape(-1, size).T).T.reshape(rows.shape)
        (xx, xy), (yx, yy) = jnp.sum(rows[:, None] * solved[None], axis=-1)
        determinant = jnp.diagonal(factors).prod().real * jnp.where(swaps % 2, -1, 1)
        return determinant, sin * (xy - yx).imag, -(sin**2) * (xx * yy - xy * yx).real

    return lax.map(at, (cos, sin))
