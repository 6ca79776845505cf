"""The samples of one configuration, and the observables that their means give."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxqmc import matsubara
from jaxqmc.ctint import estimators
from jaxqmc.ctint.kernels import sums
from jaxqmc.ctint.moves import KINDS
from jaxqmc.ctint.types import Params, State
from jaxqmc.model import Hubbard, Problem
from jaxqmc.observables import CORRELATIONS, derive

SCALARS = ("kinetic_up", "kinetic_down", "double_occupancy", "s_af_z", "s_af_x", "szsz_nn", "sxsx_nn")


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


def observables(model: Hubbard, means: Mapping[str, Any], *, beta: float) -> dict[str, Any]:
    """The observables from the means of `info.samples` over sweeps. Leading axes of the means are kept."""
    problem = Problem(model, beta)
    weight = np.asarray(means["weight"], dtype=float)

    def unweighted(name: str) -> NDArray[np.float64]:
        value = np.asarray(means[name], dtype=float)
        return value / weight.reshape(weight.shape + (1,) * (value.ndim - weight.ndim))

    values = {name: unweighted(name) for name in (*SCALARS, *CORRELATIONS)}
    values |= matsubara.observables(problem, _green(problem, unweighted("scattering")))
    for kind in KINDS:
        proposed = np.maximum(np.asarray(means[f"proposed_{kind}"], dtype=float), np.finfo(float).tiny)
        values[f"acceptance_{kind}"] = np.asarray(means[f"accepted_{kind}"]) / proposed
    return derive(model, values)


def _green(problem: Problem, scattering: NDArray[np.float64]) -> NDArray[Any]:
    """G = G₀ + G₀TG₀ in the stored shape."""
    model, lattice = problem.model, problem.model.lattice
    phase = np.where(np.equal.outer(lattice.parity, lattice.parity), 1j, 1)
    hopping = matsubara.reduce(model, model.hopping_matrices())[:, None]
    omega = 1j * matsubara.frequencies(problem.time)
    if not matsubara.translation_invariant(model):
        free = np.linalg.inv(omega[:, None, None] * np.eye(lattice.n_sites) - hopping)
        return free + free @ (phase * scattering) @ free
    if lattice.name != "honeycomb":
        free = 1 / (omega.reshape(-1, *[1] * len(lattice.shape)) - hopping)
        return free + free**2 * matsubara.from_displacements(model, phase[0].reshape(lattice.shape) * scattering)
    blocks = matsubara.from_displacements(model, phase[:2, :2, None, None] * scattering)
    hopping, blocks = (np.moveaxis(array, (-4, -3), (-2, -1)) for array in (hopping, blocks))
    free = np.linalg.inv(omega.reshape(-1, 1, 1, 1, 1) * np.eye(2) - hopping)
    return np.moveaxis(free + free @ blocks @ free, (-2, -1), (-4, -3))
