"""The samples of one configuration, and the observables that their means give."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc.ctint import estimators
from jaxqmc.ctint.kernels import sums
from jaxqmc.ctint.types import Params, State


def measure(params: Params, key: Array, state: State) -> tuple[dict[str, Array], Array, dict[str, Array]]:
    """The weighted samples, the powers of U of the even and odd terms, and the scalars split into those."""
    dtype = params.beta.dtype
    order = jnp.sum(state.active, dtype=jnp.int32)
    physical = estimators.unregulated(params, state)

    # Evenly spread times and vertices, as many as cost about one product of n × n matrices.
    count = math.ceil(params.capacity / len(params.parity))
    grids = (jnp.arange(count, dtype=dtype)[None] + jax.random.uniform(key, (2, 1), dtype)) / count
    by_time = jnp.argsort(jnp.where(state.active, state.times, jnp.inf))
    slots = by_time[jnp.clip((grids[1] * order.astype(dtype)).astype(jnp.int32), 0, jnp.maximum(order - 1, 0))]
    columns = estimators.columns_at(params, state, jnp.concatenate([grids[0] * params.beta, state.times[slots]]))
    even = estimators.even_terms(params, physical.inverse, columns[:, :count])
    odd, imbalance = estimators.odd_terms(params, state, physical.inverse, columns[:, count:], slots)

    orders = jnp.stack([order, jnp.maximum(order - 1, 0)])
    scale = physical.weights.prod() * (jnp.abs(params.U) / params.coupling) ** orders.astype(dtype)
    weight, odd_weight = scale[0], scale[1] * jnp.sign(params.U) / params.coupling
    matrices = {
        name: jnp.stack([weight * value, odd_weight * odd.get(name, jnp.zeros_like(value))])
        for name, value in even.items()
    }
    terms = _scalars(params, matrices, jnp.stack([weight, jnp.zeros_like(weight)]))

    scattering = weight * estimators.scattering(params, state, physical.inverse)
    samples = {name: value.sum() for name, value in terms.items()}
    correlations = _by_class(params, jnp.stack([even + odd for even, odd in matrices.values()]))
    samples |= dict(zip(matrices, correlations, strict=True))
    samples |= {
        "scattering": _by_class(params, scattering) if params.translation_invariant else scattering,
        "weight_up": physical.weights[0],
        "weight_down": physical.weights[1],
        "shift_imbalance": physical.weights.prod() * imbalance,
    }
    return samples, orders, terms


def _scalars(params: Params, matrices: dict[str, Array], weight: Array) -> dict[str, Array]:
    n_sites = len(params.parity)
    staggered = jnp.outer(params.parity, params.parity) / n_sites
    kernels = {
        "kinetic_up": ("green_up", -params.hopping[0] / n_sites),
        "kinetic_down": ("green_down", -params.hopping[1] / n_sites),
        "double_occupancy": ("szsz", -2 * jnp.eye(n_sites, dtype=weight.dtype) / n_sites),
        "s_af_z": ("szsz", staggered),
        "s_af_x": ("sxsx", staggered),
        "szsz_nn": ("szsz", params.bonds),
        "sxsx_nn": ("sxsx", params.bonds),
    }
    products = [(matrices[name] * kernel[None]).reshape(2, -1) for name, kernel in kernels.values()]
    values = dict(zip(kernels, sums(products, axis=1), strict=True))
    return values | {"weight": weight, "double_occupancy": weight / 2 + values["double_occupancy"]}


def _by_class(params: Params, matrices: Array) -> Array:
    """Average (..., N, N) over the classes of `Pairs`."""
    counts = params.pair_counts
    flat = matrices.reshape(-1, params.pair_class.size).T
    means = jax.ops.segment_sum(flat, params.pair_class.ravel(), counts.size) / counts.reshape(-1, 1)
    return means.T.reshape(*matrices.shape[:-2], *counts.shape)
