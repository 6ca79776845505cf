"""The second and fourth moments of the staggered order parameters, from their generating function (28)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.types import Green, Params

Quadratic = tuple[Float[Array, ""], Float[Array, " slots"], Float[Array, " slots"]]
"""o₀, and o₁ and o₂ for each slot, of an observable o₀ + o₁ c + o₂ c²."""


def moments(params: Params, green: Green, columns: Float[Array, "m 2 slots"], charge: bool) -> list[Quadratic]:
    """⟨O²⟩/N and ⟨O⁴⟩/N⁴ in the site basis, for O = Σ η S^z at |U|, or for ½ Σ η (n − 1) if `charge`.

    They are the coefficients of (28), or in the projector of (30).
    """
    n_sites, n = params.n_sites, len(green) // 2
    if params.ground_state and not charge:
        # In a pure state the block with D = −1 holds everything, by (30).
        minus = slice(n // 2, 3 * n // 2)
        e2, e4 = _coefficients(green[minus, minus], columns[minus], None)
        e2, e4 = _combined(n, (4, e2)), _combined(n * (n - 1) / 2, (4 * n - 8, e2), (16, e4))
    else:
        # Where both are wanted, the products are formed by spin and shared.
        e2, e4 = _coefficients(green, columns, (-1 if charge else 1) if params.layout.attractive else None)
    second, fourth = 1 / (8 * n_sites), 3 / (32 * n_sites**4)
    constant = fourth * n_sites * (3 * n_sites - 1) / 6
    return [_combined(1 / 8, (second, e2)), _combined(constant, (fourth * (n_sites - 2 / 3), e2), (fourth, e4))]


def _combined(constant: float, *terms: tuple[float, Quadratic]) -> Quadratic:
    o0, o1, o2 = (sum(factor * parts[power] for factor, parts in terms) for power in range(3))
    return constant + jnp.asarray(o0), jnp.asarray(o1), jnp.asarray(o2)


def _coefficients(
    matrix: Float[Array, "d d"], columns: Float[Array, "d 2 slots"], down: int | None
) -> tuple[Quadratic, Quadratic]:
    """e₂ and e₄ of det(1 − tAσ) = 1 + e₂t² + e₄t⁴ + ..., where σ is 1 for ↑ and `down` for ↓, or None for 1.

    A change of rank 2 multiplies the determinant by 1 + f₂t² + f₄t⁴ + ..., as in (29).
    """
    half = len(matrix) // 2
    sign = jnp.repeat(jnp.array([1, down or 1], matrix.dtype), half)

    def apply(right: Array) -> Array:
        if down is None:
            return dot(matrix, right)
        return dot(matrix[:, :half], right[:half]) + down * dot(matrix[:, half:], right[half:])

    def inner(left: Array, right: Array) -> Array:
        return dot(sign, left * right)

    square = apply(matrix)
    e2 = -jnp.sum(sign * jnp.diagonal(square)) / 2
    e4 = e2**2 / 2 - jnp.sum(sign * inner(square, square)) / 4
    x, y = materialise(columns.swapaxes(0, 1))
    x1, y1 = apply(x), apply(y)
    xx, xy, yy, u1 = inner(x, x), inner(x, y), inner(y, y), inner(x1, y)
    f2 = (2 * u1, xx * yy - xy**2)
    f4 = (2 * inner(x1, apply(y1)), u1**2 - xx * inner(y1, y1) - yy * inner(x1, x1) + 2 * xy * inner(x1, y1))
    return (e2, *f2), (e4, e2 * f2[0] + f4[0], e2 * f2[1] + f4[1])
