"""Wick's theorem (31) for A − c (x yᵀ − y xᵀ), summed over many (x, y, c) at the cost of a few matrix products.

The sampler runs at |U|. For U < 0 that is the model after c_i↓ → η_i c†_i↓, which turns spin into charge.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.lctaux.linalg import dot, fusion_barrier, materialise
from jaxqmc.lctaux.moments import Quadratic
from jaxqmc.lctaux.propagation import kinetic_energy, times_metric
from jaxqmc.lctaux.types import Green, Params, Scalar

SiteGreen = Float[Array, "2 2 n n"]
"""A by both spins, then by both sorted sites."""
Columns = Float[Array, "2 2 n slots"]
"""x and y of each slot, by spin and sorted site."""
Channels = Float[Array, "4 n n"]
"""16 η_i η_j times the correlations of S^z, of S^x, of ½ (n − 1) and of ½ η (Δ + Δ†), less 2δ_ij.
Only the symmetric part counts."""
_Each = Float[Array, " slots"]

SUMS = ("s_af_x", "szsz_nn", "sxsx_nn", "s_pair", "compressibility", "chi_uniform_z", "s_cdw")


def kinetic(params: Params, green: Green, rows: Float[Array, "2 slots m"]) -> list[Quadratic]:
    """The kinetic energies per site, in the eigenbasis."""
    own = kinetic_energy(params, green) / params.n_sites
    x, y = rows.reshape(2, rows.shape[1], 2, -1)
    slope = dot((x * times_metric(y)).swapaxes(0, 1), params.energies[..., None])[..., 0] / params.n_sites
    return [(own[spin], slope[spin], jnp.zeros_like(slope[spin])) for spin in range(2)]


def to_sites(params: Params, green: Green, rows: Float[Array, "2 slots m"]) -> tuple[Green, Float[Array, "m 2 slots"]]:
    """A site holds either the sums or the differences of opposite modes, which halves the products."""
    n = params.energies.shape[1]
    sign = jnp.array([[1, -1], [-1, 1]], green.dtype)[..., None, None]

    def rotate(matrix: Array) -> Array:
        modes = matrix.reshape(2, 2, n // 2, -1)
        return dot(params.geometry.orbitals, fusion_barrier(modes[:, :1] + sign * modes[:, 1:])).reshape(matrix.shape)

    return rotate(materialise(-rotate(green).T)), rotate(materialise(rows.transpose(2, 0, 1)))


def split(green: Green) -> SiteGreen:
    n = len(green) // 2
    return materialise(green.reshape(2, n, 2, n).swapaxes(1, 2))


def double_occupancies(params: Params, green: SiteGreen, columns: Columns) -> list[Quadratic]:
    """¼ − A[i↑, i↓]²/4 at |U|, averaged over the sites plainly and in proportion to their U."""
    x, y = columns
    local, change = jnp.diagonal(green[0, 1]), x[0] * y[1] - y[0] * x[1]
    weights = params.geometry.site_weights * (0.25 if params.layout.attractive else -0.25)
    constant, linear, square = dot(weights, local**2), dot(weights * local[None], change), dot(weights, change**2)
    return [(0.25 + constant[k], -2 * linear[k], square[k]) for k in range(2)]


def products(
    params: Params, green: SiteGreen, half: SiteGreen, added: Sequence[Array | float] = (0.0,) * 4
) -> Channels:
    """`added` and the `Channels` by (31), with each product A_α A_β read as A_α half_β + half_α A_β.

    With A_ij = [[a, b], [c, d]] over spins and f_i = A[i↑, i↓], spin has zz = a² + b² + c² + d²,
    xx = 4 f_i f_j − 2(ad − bc) and yy = −2(ad + bc). The mean of xx and yy stands for xx. Charge has
    a² − b² − c² + d², and pairs −2(ad − bc). All this is at |U|.
    """
    (a, b), (c, d) = green
    (ha, hb), (hc, hd) = half
    ff = jnp.outer(jnp.diagonal(b), jnp.diagonal(hb)) + jnp.outer(jnp.diagonal(hb), jnp.diagonal(b))
    ad, bc = a * hd + ha * d, b * hc + hb * c
    same, opposite = 2 * (a * ha + d * hd), 2 * (b * hb + c * hc)
    own = (same + opposite, 2 * (ff - ad), same - opposite, 2 * (bc - ad))
    channels = [fusion_barrier(x + y) for x, y in zip(own, added, strict=True)]
    return fusion_barrier(jnp.stack(channels[2:] + channels[:2] if params.layout.attractive else channels))


def correlations(
    params: Params, green: SiteGreen, columns: Columns, weight: Scalar, first: _Each, second: _Each
) -> tuple[Channels, Float[Array, "2 n n"], Scalar]:
    """Sums of (31) with Σw = `weight`, w c = `first` and w c² = `second`.

    Returns the channels, A↑↑ and A↓↓, and S_AF^x − S_AF^y at |U|.
    """
    x, y = columns
    change = dot((x * first[None, None])[:, None], materialise(y.mT)[None])
    change -= materialise(change.transpose(1, 0, 3, 2))
    half = fusion_barrier(weight / 2 * green - change)

    def diagonal(down: int) -> list[Array]:
        xx, xy, yy = (p[0] * q[0] + down * p[1] * q[1] for p, q in ((x, x), (x, y), (y, y)))
        return [xx, xy, yy, -xy]

    # The part in c² is Σ_k left_k right_kᵀ and its transpose. That of xx also holds −½ of the pairs'.
    p, q, r, s = x[0] * y[1], y[0] * x[1], x[0] * x[1], y[0] * y[1]

    def outer(first_left: Array, second_left: Array, first_right: Array, second_right: Array) -> Array:
        weights = 2 * second[None]
        return dot(first_left * weights, first_right.T) + dot(second_left * weights, second_right.T)

    pairs = dot((p - q) * (2 * second[None]), (q - p).T)
    transverse = outer(p + q, r, (p + q) / 2, -2 * s) - pairs / 2
    square = (outer(*diagonal(1)), transverse, outer(*diagonal(-1)), pairs)
    p, q, r, s = jnp.stack([p, q, r, s]).sum(1)
    (_, b), (c, _), ((_, hb), (hc, _)) = *green, half
    difference = 8 * jnp.trace(b) * jnp.trace(hb) + 4 * jnp.sum(b * hc + hb * c)
    anisotropy = (difference + 8 * jnp.sum(second * (r * s - p * q))) / (16 * params.n_sites)
    hops = jnp.stack([fusion_barrier(weight / 2 * green[spin, spin] + half[spin, spin]) for spin in range(2)])
    return products(params, green, half, square), fusion_barrier(hops), anisotropy


def _parity(channels: Channels) -> Float[Array, " n"]:
    return jnp.repeat(jnp.array([1, -1], channels.dtype), channels.shape[1] // 2)


def sums(params: Params, channels: Channels, weight: Scalar) -> Float[Array, "7"]:
    """The observables `SUMS`."""
    (i, j), parity = params.geometry.bonds, _parity(channels)
    staggered, bonds = channels.sum((1, 2)) / 16, (channels[:2, i, j] + channels[:2, j, i]).mean(1) / 32
    uniform = dot(dot(channels, parity), parity) / 16
    staggered, uniform = (weight / 8 + total / params.n_sites for total in (staggered, uniform))
    uniform *= params.width * params.windows
    return jnp.stack(
        [staggered[1], -bonds[0], -bonds[1], 4 * staggered[3], 4 * uniform[2], uniform[0], 4 * staggered[2]]
    )


def by_pair(params: Params, channels: Channels, hops: Float[Array, "2 n n"], weight: Scalar) -> dict[str, Array]:
    """The correlation functions of sorted sites, from the sums of `correlations`."""
    staggered, across = jnp.outer(_parity(channels), _parity(channels)), params.geometry.across
    on_site = weight * jnp.eye(len(across), dtype=across.dtype)
    spin_z, spin_x, charge, pairs = (on_site / 8)[None] + (channels + channels.mT) / 32
    return {
        "szsz": staggered * spin_z,
        "sxsx": staggered * spin_x,
        "density_correlation": 4 * staggered * charge,
        "pair_correlation": 4 * pairs,
        "green_up": on_site / 2 + across * hops[0],
        "green_down": on_site / 2 - across * hops[1],
    }
