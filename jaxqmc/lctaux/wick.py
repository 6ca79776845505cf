"""Wick's theorem for A − c (x yᵀ − y xᵀ), summed over many (x, y, c) at the cost of a few matrix products.

The sampler runs at |U|. For U < 0 that is the model after c_i↓ → η_i c†_i↓, which turns spin into charge.
"""

import jax.numpy as jnp
from jax import Array

from jaxqmc.lctaux.linalg import dot, tdot
from jaxqmc.lctaux.propagation import kinetic_energy, times_metric
from jaxqmc.lctaux.types import Params

Quadratic = tuple[Array, Array, Array]
"""o₀, and o₁ and o₂ for each slot, of an observable o₀ + o₁ c + o₂ c²."""


def _signed(params: Params, rows: Array) -> Array:
    """rows · σ, where the order parameter is ½ Σ (Dσ)_a (n_a − ½). The last axis has both spins."""
    if not params.attractive:
        return rows
    return rows * jnp.repeat(jnp.array([1, -1], rows.dtype), rows.shape[-1] // 2).reshape(
        (1,) * (rows.ndim - 1) + (-1,)
    )


def moments(params: Params, green: Array, rows: Array) -> list[Quadratic]:
    """s_af_z and m4, from ⟨exp(xO)⟩ = cosh^2N(x/4) det(1 − t Aσ) with t = tanh(x/4), in any basis.

    The determinant is 1 + e₂t² + e₄t⁴ + ..., and a rank-2 change multiplies it by 1 + f₂t² + f₄t⁴ + ....
    """

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(_signed(params, left) * right, axis=-1)

    n_sites = params.modes.shape[1]
    square = dot(_signed(params, green), green)
    e2 = -jnp.sum(_signed(params, jnp.diagonal(square))) / 2
    e4 = e2**2 / 2 - jnp.sum(_signed(params, inner(square, square))) / 4
    x, y = rows
    x1, y1 = dot(_signed(params, rows).reshape(2 * len(x), -1), green).reshape(rows.shape)
    y2 = dot(_signed(params, y1), green)
    xx, xy, yy, u1 = inner(x, x), inner(x, y), inner(y, y), inner(x1, y)
    f2 = (-2 * u1, xx * yy - xy**2)
    f4 = (-2 * inner(x1, y2), u1**2 - xx * inner(y1, y1) - yy * inner(x1, x1) + 2 * xy * inner(x1, y1))
    second, fourth, cross = 1 / (8 * n_sites), 3 / (32 * n_sites**4), n_sites - 2 / 3
    return [
        (second * (n_sites + e2), second * f2[0], second * f2[1]),
        (
            fourth * (n_sites * (3 * n_sites - 1) / 6 + cross * e2 + e4),
            fourth * ((cross + e2) * f2[0] + f4[0]),
            fourth * ((cross + e2) * f2[1] + f4[1]),
        ),
    ]


def kinetic(params: Params, green: Array, rows: Array) -> list[Quadratic]:
    """The kinetic energies per site, in the eigenbasis."""
    n_sites = params.modes.shape[1]
    own = kinetic_energy(params, green) / n_sites
    products = (rows[0] * times_metric(rows[1])).reshape(rows.shape[1], 2, -1)
    slope = jnp.sum(products * params.energies[None], axis=-1).T / n_sites
    return [(own[spin], slope[spin], jnp.zeros_like(slope[spin])) for spin in range(2)]


def to_sites(params: Params, green: Array, rows: Array) -> tuple[Array, Array]:
    """A as (spin, spin, i, j) and the rows as (x or y, spin, slot, i)."""
    n, n_sites = params.energies.shape[1], params.modes.shape[1]
    half = dot(params.modes, green.reshape(2, n, 2 * n))
    both = jnp.concatenate([half.reshape(2 * n_sites, 2, n), rows.reshape(-1, 2, n)]).swapaxes(0, 1)
    both = dot(both, params.modes.mT)
    matrix = both[:, : 2 * n_sites].reshape(2, 2, n_sites, n_sites)
    return matrix.swapaxes(0, 1), both[:, 2 * n_sites :].reshape(2, 2, -1, n_sites).swapaxes(0, 1)


def double_occupancy(params: Params, green: Array, rows: Array) -> Quadratic:
    """¼ − mean(A[i↑, i↓]²)/4 at |U|, in the site basis."""
    (x_up, x_down), (y_up, y_down) = rows
    local, change = jnp.diagonal(green[0, 1]), x_up * y_down - y_up * x_down
    factor = 0.25 if params.attractive else -0.25
    return (
        0.25 + factor * jnp.mean(local**2),
        -2 * factor * jnp.mean(change * local[None], axis=1),
        factor * jnp.mean(change**2, axis=1),
    )


def products(params: Params, green: Array, half: Array) -> Array:
    """(3, N, N) zz, xx and xx − yy, with each product A_α A_β read as A_α half_β + half_α A_β.

    With A_ij = [[a, b], [c, d]] over spins and f_i = A[i↑, i↓], for i ≠ j and up to the factor η_i η_j/16:
    zz = a² + b² + c² + d², xx = 4 f_i f_j − 2(ad − bc), yy = −2(ad + bc). The mean of xx and yy stands for xx.
    For U < 0, zz = a² − b² − c² + d² and xx = −2(ad − bc).
    """
    (a, b), (c, d) = green
    (ha, hb), (hc, hd) = half
    ff = jnp.outer(jnp.diagonal(b), jnp.diagonal(hb)) + jnp.outer(jnp.diagonal(hb), jnp.diagonal(b))
    ad, bc = a * hd + ha * d, b * hc + hb * c
    same, opposite = 2 * (a * ha + d * hd), 2 * (b * hb + c * hc)
    if params.attractive:
        return jnp.stack([same - opposite, 2 * (bc - ad), 4 * (ff + bc)])
    return jnp.stack([same + opposite, 2 * (ff - ad), 4 * (ff + bc)])


def correlations(
    params: Params, green: Array, rows: Array, weight: Array, first: Array, second: Array
) -> tuple[Array, Array, Array]:
    """Sums with Σw = `weight`, w c = `first` and w c² = `second`.

    Returns zz and xx of `products`, A↑↑ and A↓↓, each pair as (2, N, N), and S_AF^x − S_AF^y at |U|.
    """
    n_sites = params.modes.shape[1]
    x, y = rows

    def outer(left: list[Array], right: list[Array]) -> Array:
        """Σ_slots w c² Σ_k left_k right_kᵀ, plus its transpose."""
        total = tdot(jnp.concatenate([part * second[:, None] for part in left]), jnp.concatenate(right))
        return total + total.T

    flat = [part.swapaxes(0, 1).reshape(-1, 2 * n_sites) for part in (x, y)]
    change = tdot(flat[0] * first[:, None], flat[1])
    change = (change - change.T).reshape(2, n_sites, 2, n_sites).swapaxes(1, 2)
    half = weight / 2 * green - change
    longitudinal, transverse, difference = products(params, green, half)

    sign = -1 if params.attractive else 1
    xx, xy, yy = (p[0] * q[0] + sign * p[1] * q[1] for p, q in ((x, x), (x, y), (y, y)))
    p, q, r, s = x[0] * y[1], y[0] * x[1], x[0] * x[1], y[0] * y[1]
    longitudinal += outer([xx, xy], [yy, -xy])
    transverse += outer([p - q], [q - p]) if params.attractive else outer([p, q, r], [p, q, -2 * s])
    p, q, r, s = jnp.stack([p, q, r, s]).sum(-1)
    anisotropy = (difference.sum() + 8 * jnp.sum(second * (r * s - p * q))) / (16 * n_sites)
    mean = weight * green - change
    return jnp.stack([longitudinal, transverse]), jnp.stack([mean[0, 0], mean[1, 1]]), anisotropy


def spin_sums(params: Params, spins: Array, weight: Array) -> Array:
    """s_af_x, szsz_nn and sxsx_nn, from zz and xx of `products`."""
    neighbours = -jnp.sum(spins * params.geometry.bonds[None], axis=(1, 2)) / 16
    return jnp.concatenate([(weight / 8 + spins[1].sum() / (16 * spins.shape[1]))[None], neighbours])


def by_pair(params: Params, spins: Array, hops: Array, weight: Array) -> Array:
    """(4, N, N) ⟨S^z_i S^z_j⟩, ⟨S^x_i S^x_j⟩ and ⟨c_i c†_j⟩ for each spin, from the sums of `correlations`."""
    parity = params.geometry.parity
    on_site = weight * jnp.eye(len(parity), dtype=parity.dtype)
    across = (parity[None, :] - parity[:, None]) / 4
    spins = (on_site / 8)[None] + (jnp.outer(parity, parity) / 16)[None] * spins
    return jnp.concatenate([spins, (on_site / 2)[None] + jnp.stack([across, -across]) * hops])
