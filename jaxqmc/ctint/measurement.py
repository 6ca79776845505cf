"""The samples of one configuration."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqmc.ctint import estimators
from jaxqmc.ctint.kernels import by_class, spread_over_vertices, sums
from jaxqmc.ctint.types import Chain, Params

Split = Float[Array, " 2"]
"""A scalar's even and odd terms, which `estimators.py` defines."""


def measure(params: Params, key: Array, chain: Chain) -> tuple[dict[str, Array], Int[Array, " 2"], dict[str, Split]]:
    """Measure one configuration.

    Returns the weighted samples by name, the powers of U that the even and the odd terms carry, and each scalar split
    into those two terms.
    """
    state, dtype = chain.vertices, params.beta.dtype
    order = jnp.sum(state.active, dtype=jnp.int32)
    physical = estimators.unregulated(params, chain)

    # Evenly spread times, and as many evenly spread vertices as cost about one product of n × n matrices.
    count, shifted = params.layout.times, math.ceil(params.layout.capacity / len(params.parity))
    offsets = jax.random.uniform(key, (2,), dtype)
    grid = (jnp.arange(count, dtype=dtype) + offsets[0]) / count
    slots = spread_over_vertices(state.active, state.times, shifted, offsets[1])
    columns = estimators.columns_at(params, state, jnp.concatenate([grid * params.beta, state.times[slots]]))
    even = estimators.even_terms(params, physical.inverse, columns[:, :count])
    odd, imbalance = estimators.odd_terms(params, chain, physical.inverse, columns[:, count:], slots)

    orders = jnp.stack([order, jnp.maximum(order - 1, 0)])
    scale = physical.weights.prod() * (jnp.abs(params.U) / params.coupling) ** orders.astype(dtype)
    weight, odd_weight = scale[0], scale[1] * jnp.sign(params.U) / params.coupling
    matrices = {
        name: jnp.stack([weight * value, odd_weight * odd.get(name, jnp.zeros_like(value))])
        for name, value in even.items()
    }
    # Exchanging the particles and holes of ↓ turns spin into charge and U into −U.
    flipped = jnp.array([4, -4], dtype)[:, None, None]
    matrices["density_correlation"] = flipped * matrices["szsz"]
    matrices["pair_correlation"] = flipped * matrices["sxsx"] * jnp.outer(params.parity, params.parity)[None]
    terms = _scalars(params, matrices, jnp.stack([weight, jnp.zeros_like(weight)]))

    scattering = weight * estimators.scattering(params, state, physical.inverse)
    if params.layout.translation_invariant:
        scattering = by_class(params.pair_class, params.pair_counts, scattering * params.pair_sign[None, None])
    samples = {name: value.sum() for name, value in terms.items()}
    signed = [x.sum(axis=0) * (params.pair_sign if name.startswith("green") else 1) for name, x in matrices.items()]
    correlations = by_class(params.pair_class, params.pair_counts, jnp.stack(signed))
    samples |= dict(zip(matrices, correlations, strict=True))
    samples |= {
        "scattering": scattering,
        "weight_up": physical.weights[0],
        "weight_down": physical.weights[1],
        "shift_imbalance": physical.weights.prod() * imbalance,
    }
    return samples, orders, terms


def _scalars(params: Params, matrices: dict[str, Float[Array, "2 N N"]], weight: Split) -> dict[str, Split]:
    """Each scalar as a sum Σ_ij C_ij k_ij of one of the correlation `matrices` C with a fixed kernel k."""
    n_sites = len(params.parity)
    staggered = jnp.outer(params.parity, params.parity) / n_sites
    flat = jnp.abs(staggered)
    kernels = {
        "kinetic_up": ("green_up", -params.hopping[0] / n_sites),
        "kinetic_down": ("green_down", -params.hopping[1] / n_sites),
        "double_occupancy": ("szsz", -2 * jnp.eye(n_sites, dtype=weight.dtype) / n_sites),
        "s_af_z": ("szsz", staggered),
        "s_af_x": ("sxsx", staggered),
        "szsz_nn": ("szsz", params.bonds),
        "sxsx_nn": ("sxsx", params.bonds),
        "s_cdw": ("density_correlation", staggered),
        "s_pair": ("pair_correlation", flat),
        "compressibility": ("density_correlation", params.beta * flat),
        "chi_uniform_z": ("szsz", params.beta * flat),
    }
    if not params.layout.uniform:
        kernels["interacting_double_occupancy"] = ("szsz", -2 * jnp.diag(params.strength) / params.strength.sum())
    products = [(matrices[name] * kernel[None]).reshape(2, -1) for name, kernel in kernels.values()]
    values = dict(zip(kernels, sums(products, axis=1), strict=True))
    doublons = {name: weight / 2 + x for name, x in values.items() if name.endswith("double_occupancy")}
    return values | doublons | {"weight": weight}
