"""⟨Ô⟩ and ⟨Ô²⟩ in a sample and in its neighbours."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.moments import Quadratic
from jaxqmc.lctaux.operators.forms import Forms, applied
from jaxqmc.observables.one_body import key


def names(forms: Forms | None) -> tuple[str, ...]:
    """The names of the samples, in the order of `quadratics`."""
    return tuple(key(name, moment) for name in (forms.names.each if forms else ()) for moment in ("mean", "squared"))


def quadratics(forms: Forms, green: Float[Array, "m m"], columns: Float[Array, "m 2 slots"]) -> list[Quadratic]:
    """The mean and the square of each operator, as polynomials in the c of a neighbour A′ = A − c (x yᵀ − y xᵀ).

    At equal times g = (1 + AD)/2. A component with Xᵀ = sX and DXD = δX then has

        tr(X g Xᵀ gᵀ) = ¼ ‖X‖² − ¼ sδ tr (XA′)²,

    which is equation (44) of docs/reference/theory.md. `green` is A, and `columns` holds x and y, both on the sorted
    sites.
    """
    m, count = len(green), len(forms.flips)

    def times(matrix: Array) -> Array:
        return applied(forms, matrix.reshape(2, m // 2, -1)).reshape(count, m, -1)

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=1)

    x, y = materialise(columns.swapaxes(0, 1))
    xa, xx, xy = times(green), times(x), times(y)
    own, mixed = -jnp.trace(xa, axis1=1, axis2=2) / 2, inner(x[None], xy)
    sign, pairing = forms.symmetry * forms.parity, forms.pairing
    constant = jnp.sum(forms.blocks**2, (1, 2, 3)) / 4 - sign * jnp.sum(xa * materialise(xa.mT), (1, 2)) / 4
    linear = -forms.parity[:, None] * inner(xx, dot(green[None], xy)) - 2 * (pairing * own)[:, None] * mixed
    square = sign[:, None] / 2 * (inner(x[None], xx) * inner(y[None], xy) - mixed**2) + pairing[:, None] * mixed**2
    means = dot(forms.with_mean, own), -dot(forms.with_mean, mixed)
    squares = [dot(forms.owner, part) for part in (constant + pairing * own**2, linear, square)]
    found: list[Quadratic] = []
    for k in range(len(forms.owner)):
        found += [(means[0][k], means[1][k], 0 * means[1][k]), (squares[0][k], squares[1][k], squares[2][k])]
    return found
