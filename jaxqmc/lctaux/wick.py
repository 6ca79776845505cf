"""Equal-time observables by Wick's theorem, summed over a sample and its neighbours in a few matrix products.

The sample has the Green's function A = (2G − 1)D. Each neighbour has A′ = A − c (x yᵀ − y xᵀ) and a weight w; see
`neighbours`. A two-particle observable is quadratic in A′, so its sum needs only Σ w, and Σ w c and Σ w c² for each
slot.

The sampler runs at |U|. For U < 0 that is the model after c_i↓ → η_i c†_i↓, which exchanges spin and charge. A belongs
to the sampled model, and the results belong to the model at U unless they say otherwise.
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
"""A, indexed by both spins and then by both sorted sites."""
Columns = Float[Array, "2 2 n slots"]
"""The vectors x and y of each slot, by spin and sorted site."""
Channels = Float[Array, "4 n n"]
"""16 η_i η_j ⟨O_i O_j⟩ − 2δ_ij for O = S^z, S^x, ½ (n − 1) and ½ η (Δ + Δ†), where Δ annihilates a pair on a site. Only
the part that is symmetric in i and j counts.
"""
_Each = Float[Array, " slots"]

SUMS = ("s_af_x", "szsz_nn", "sxsx_nn", "s_pair", "compressibility", "chi_uniform_z", "s_cdw")
"""The scalars that are sums over a two-point correlation. `sums` has their formulas."""


def kinetic(params: Params, green: Green, rows: Float[Array, "2 slots m"]) -> list[Quadratic]:
    """The kinetic energy per site of each spin, from A and the vectors x and y in the eigenbasis.

    A neighbour adds c xᵀKDy/N to the sample's value, with the hopping K of that spin.
    """
    own = kinetic_energy(params, green) / params.n_sites
    x, y = rows.reshape(2, rows.shape[1], 2, -1)
    slope = dot((x * times_metric(y)).swapaxes(0, 1), params.energies[..., None])[..., 0] / params.n_sites
    return [(own[spin], slope[spin], jnp.zeros_like(slope[spin])) for spin in range(2)]


def to_sites(params: Params, green: Green, rows: Float[Array, "2 slots m"]) -> tuple[Green, Float[Array, "m 2 slots"]]:
    """Transform A, and the vectors x and y, from the eigenbasis to the sorted sites.

    A sublattice holds either the sums or the differences of modes of opposite energy, which halves the products.
    """
    n = params.energies.shape[1]
    sign = jnp.array([[1, -1], [-1, 1]], green.dtype)[..., None, None]

    def rotate(matrix: Array) -> Array:
        modes = matrix.reshape(2, 2, n // 2, -1)
        return dot(params.geometry.orbitals, fusion_barrier(modes[:, :1] + sign * modes[:, 1:])).reshape(matrix.shape)

    return rotate(materialise(-rotate(green).T)), rotate(materialise(rows.transpose(2, 0, 1)))


def split(green: Green) -> SiteGreen:
    """Give the two spins of A axes of their own."""
    n = len(green) // 2
    return materialise(green.reshape(2, n, 2, n).swapaxes(1, 2))


def double_occupancies(params: Params, green: SiteGreen, columns: Columns) -> list[Quadratic]:
    """The double occupancy, as a plain mean over the sites and as a mean in proportion to their U.

    With f_i = A[i↑, i↓], that of site i is (1 − f_i²)/4 for U ≥ 0, and (1 + f_i²)/4 for U < 0.
    """
    x, y = columns
    local, change = jnp.diagonal(green[0, 1]), x[0] * y[1] - y[0] * x[1]
    weights = params.geometry.site_weights * (0.25 if params.layout.attractive else -0.25)
    constant, linear, square = dot(weights, local**2), dot(weights * local[None], change), dot(weights, change**2)
    return [(0.25 + constant[k], -2 * linear[k], square[k]) for k in range(2)]


def products(
    params: Params, green: SiteGreen, half: SiteGreen, added: Sequence[Array | float] = (0.0,) * 4
) -> Channels:
    """The `Channels`, by Wick's theorem.

    With Ḡ = 1 − Gᵀ, the theorem is equation (31) of docs/reference/theory.md:

        ⟨c†_μ c_ν c†_μ′ c_ν′⟩ = Ḡ_μν Ḡ_μ′ν′ + Ḡ_μν′ G_νμ′.

    Write A_ij = [[a, b], [c, d]] over the spins, and f_i = A[i↑, i↓]. At |U| the channels are then

        S^z:     a² + b² + c² + d²        charge:  a² − b² − c² + d²
        S^x:     4 f_i f_j − 2(ad − bc)   pairs:   −2(ad − bc)
        S^y:     −2(ad + bc)

    S^x and S^y agree on average, and their mean stands for S^x. For U < 0, spin and charge then change places.

    Args:
        params: The parameters of the simulation.
        green: A.
        half: A matrix H with which each product of two elements, A_α A_β, is read as A_α H_β + H_α A_β. So wA/2 gives w
            times the channels of A itself.
        added: A term to add to each channel at |U|.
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
    """The correlations Σ w O(A′), summed over the sample and its neighbours.

    Wick's theorem, equation (31) of docs/reference/theory.md, makes each a sum of products A′_α A′_β; see `products`.
    With Z = x yᵀ − y xᵀ for each slot,

        Σ w A′_α A′_β = A_α H_β + H_α A_β + Σ w c² Z_α Z_β, with H = ½ Σ w A − Σ w c Z.

    Args:
        params: The parameters of the simulation.
        green: The sample's A.
        columns: The vectors x and y.
        weight: Σ w over the sample and all its neighbours.
        first: Σ w c over the changes of each slot.
        second: Σ w c² over the changes of each slot.

    Returns:
        The sums of the `Channels`, of A′↑↑ and A′↓↓, and of the anisotropy. That is the staggered structure factor of
        S^x less that of S^y at |U|, whose mean is zero.
    """
    x, y = columns
    change = dot((x * first[None, None])[:, None], materialise(y.mT)[None])
    change -= materialise(change.transpose(1, 0, 3, 2))
    half = fusion_barrier(weight / 2 * green - change)

    def diagonal(down: int) -> list[Array]:
        xx, xy, yy = (p[0] * q[0] + down * p[1] * q[1] for p, q in ((x, x), (x, y), (y, y)))
        return [xx, xy, yy, -xy]

    # Each channel's part in c² has the form Σ_k left_k right_kᵀ. That of S^x includes −½ of that of the pairs.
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
    """The sublattice sign η of the sorted sites."""
    return jnp.repeat(jnp.array([1, -1], channels.dtype), channels.shape[1] // 2)


def sum_names(params: Params) -> tuple[str, ...]:
    """The names of what `sums` returns. For U < 0, `s_cdw` is the order parameter, and comes from `moments` instead."""
    return tuple(name for name in SUMS if not (name == "s_cdw" and params.layout.attractive))


def sums(params: Params, channels: Channels, weight: Scalar) -> Float[Array, " sums"]:
    """The scalar observables of `sum_names`, from channels whose weights add up to `weight`.

    A structure factor is Σ_ij η_i η_j ⟨O_i O_j⟩/N, a uniform response is β Σ_ij ⟨O_i O_j⟩/N, and the others are means
    of ⟨O_i O_j⟩ over the bonds. For the charge and the pairs, O is twice the operator of the channel.
    """
    (i, j), parity = params.geometry.bonds, _parity(channels)
    # A bond without hopping may lie within one sublattice.
    bonds = ((channels[:2, i, j] + channels[:2, j, i]) * (parity[i] * parity[j])[None]).mean(1) / 32
    staggered = channels.sum((1, 2)) / 16
    uniform = dot(dot(channels, parity), parity) / 16
    staggered, uniform = (weight / 8 + total / params.n_sites for total in (staggered, uniform))
    uniform *= params.width * params.windows
    values = {
        "s_af_x": staggered[1],
        "szsz_nn": bonds[0],
        "sxsx_nn": bonds[1],
        "s_pair": 4 * staggered[3],
        "compressibility": 4 * uniform[2],
        "chi_uniform_z": uniform[0],
        "s_cdw": 4 * staggered[2],
    }
    return jnp.stack([values[name] for name in sum_names(params)])


def by_pair(params: Params, channels: Channels, hops: Float[Array, "2 n n"], weight: Scalar) -> dict[str, Array]:
    """The correlation functions and Green's functions between the sorted sites, from the results of `correlations`."""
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
