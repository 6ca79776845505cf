"""The second and fourth moments of the staggered order parameters.

For O = Σ η_i S^z_i on N sites, a configuration with the Green's function A = (2G − 1)D has the generating function

    ⟨exp(ξO)⟩ = cosh(ξ/4)^(2N) det(1 − tA), with t = tanh(ξ/4).

For the charge, O = ½ Σ η_i (n_i − 1), A becomes Aσz. A neighbouring configuration has A − c (x yᵀ − y xᵀ) for A; see
`neighbours`. Every moment is a quadratic polynomial in that c.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.types import Green, Params

Quadratic = tuple[Float[Array, ""], Float[Array, " slots"], Float[Array, " slots"]]
"""An observable o₀ + o₁c + o₂c² of the neighbours, as the sample's own value o₀, and o₁ and o₂ for each slot."""


def moments(params: Params, green: Green, columns: Float[Array, "m 2 slots"], charge: bool) -> list[Quadratic]:
    """⟨O²⟩/N and ⟨O⁴⟩/N⁴ in the sample and its neighbours.

    With det(1 − tA) = 1 + e₂t² + e₄t⁴ + ..., the generating function gives

        ⟨O²⟩ = (N + e₂)/8,
        ⟨O⁴⟩ = (3/32) [N(3N − 1)/6 + (N − 2/3) e₂ + e₄].

    For the spin in the projector, det(1 − tA) = det(1 + t² − 2tV), where V is the block of A with D = −1. That halves
    the order of the matrices. These are equations (28) and (30) of docs/reference/theory.md.

    Args:
        params: The parameters of the simulation.
        green: A between the sorted sites.
        columns: The vectors x and y of each slot, in the same basis.
        charge: Whether O is the charge or the spin of the sampled model, whose interaction is |U|.
    """
    n_sites, n = params.n_sites, len(green) // 2
    if params.ground_state and not charge:
        # In the projector, the block V with D = −1 determines the whole determinant.
        minus = slice(n // 2, 3 * n // 2)
        e2, e4 = _coefficients(green[minus, minus], columns[minus], None)
        e2, e4 = _combined(n, (4, e2)), _combined(n * (n - 1) / 2, (4 * n - 8, e2), (16, e4))
    else:
        # For U < 0 both the spin and the charge are measured. Products formed by spin then serve both.
        e2, e4 = _coefficients(green, columns, (-1 if charge else 1) if params.layout.attractive else None)
    second, fourth = 1 / (8 * n_sites), 3 / (32 * n_sites**4)
    constant = fourth * n_sites * (3 * n_sites - 1) / 6
    return [_combined(1 / 8, (second, e2)), _combined(constant, (fourth * (n_sites - 2 / 3), e2), (fourth, e4))]


def _combined(constant: float, *terms: tuple[float, Quadratic]) -> Quadratic:
    """constant + Σ factor × quadratic, over the pairs (factor, quadratic) in `terms`."""
    o0, o1, o2 = (sum(factor * parts[power] for factor, parts in terms) for power in range(3))
    return constant + jnp.asarray(o0), jnp.asarray(o1), jnp.asarray(o2)


def _coefficients(
    matrix: Float[Array, "d d"], columns: Float[Array, "d 2 slots"], down: int | None
) -> tuple[Quadratic, Quadratic]:
    """The coefficients of det(1 − tAσ) = 1 + e₂t² + e₄t⁴ + ..., in the sample and its neighbours.

    A is `matrix`, and σ is 1 for ↑ and `down` for ↓. None also means σ = 1, without splitting the products by spin. In
    the sample, e₂ = −½ tr (Aσ)² and e₄ = ½ e₂² − ¼ tr (Aσ)⁴. A neighbour multiplies the determinant by

        1 + t c (T_yx − T_xy) + t² c² det T = 1 + f₂t² + f₄t⁴ + ..., with T = (x y)ᵀ (σ − tA)⁻¹ (x y),

    which is equation (29) of docs/reference/theory.md. So it has e₂ + f₂ and e₄ + e₂f₂ + f₄.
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
