"""One measurement, at the start of a window."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc.lctaux import wick
from jaxqmc.lctaux.neighbours import draw, neighbours
from jaxqmc.lctaux.types import Params
from jaxqmc.lctaux.updates import Proposal


class Measurement(NamedTuple):
    """Every value is a sum Σ w O over the sample and its neighbours."""

    samples: dict[str, Array]
    matrices: dict[str, Array]
    """The correlations, for every pair of sites."""
    terms: dict[str, Array]
    """(3,) the parts with one vertex fewer than the sample, with as many, and with one more."""


def measure(params: Params, key: Array, green: Array, proposal: Proposal) -> Measurement:
    near = neighbours(params, green, proposal)
    site_green, site_rows = wick.to_sites(params, green, near.rows)
    sums = near.moments.sum(1)
    zero = jnp.zeros_like(sums[0])
    quadratics = {
        "weight": (jnp.ones((), green.dtype), zero, zero),
        "double_occupancy": wick.double_occupancy(params, site_green, site_rows),
        **wick.kinetic(params, green, near.rows),
        **wick.moments(params, green, near.rows),
    }
    terms = {}
    for name, (constant, linear, square) in quadratics.items():
        by_slot = constant * sums[0] + linear * sums[1] + square * sums[2]
        fewer, more = jnp.sum(by_slot, where=near.occupied), jnp.sum(by_slot, where=~near.occupied)
        terms[name] = jnp.stack([fewer, constant * near.stay, more])
    samples = {name: values.sum() for name, values in terms.items()}
    weight = samples["weight"]
    matrices, anisotropy = wick.correlations(params, site_green, site_rows, weight, sums[1], sums[2])
    samples |= _spin_sums(params, matrices) | {"control_anisotropy": anisotropy}

    # What is too dear to sum over all the neighbours is measured on one, which stands for them all.
    slot, coefficient, step = draw(key, near)
    rows = site_rows[:, :, slot, None]
    first, second = weight * coefficient[None], weight * coefficient[None] ** 2
    single, _ = wick.correlations(params, site_green, rows, weight, first, second)
    for name, value in _spin_sums(params, single).items():
        terms[name] = jnp.where(jnp.arange(-1, 2) == step, value, 0)
    x, y = rows.reshape(2, -1)
    drawn = site_green.swapaxes(1, 2).reshape(len(x), -1) - coefficient * (jnp.outer(x, y) - jnp.outer(y, x))
    if params.distribution:
        samples["magnetisation_distribution"] = weight * wick.distribution(params, drawn)
    for name, function in params.functions:
        samples[f"user_{name}"] = weight * jnp.asarray(function(_full_green(params, drawn)), green.dtype)
    return Measurement(samples, matrices, terms)


def _spin_sums(params: Params, matrices: dict[str, Array]) -> dict[str, Array]:
    parity, bonds = params.geometry.parity, params.geometry.bonds
    return {
        "s_af_x": jnp.sum(matrices["sxsx"] * jnp.outer(parity, parity)) / len(parity),
        "szsz_nn": jnp.sum(matrices["szsz"] * bonds),
        "sxsx_nn": jnp.sum(matrices["sxsx"] * bonds),
    }


def _full_green(params: Params, green: Array) -> Array:
    """G[σ, i, σ', j] = ⟨c_iσ c†_jσ'⟩ from the (2N, 2N) matrix A."""
    parity = params.geometry.parity
    metric = jnp.concatenate([parity, -parity])
    return ((jnp.eye(len(metric), dtype=green.dtype) + green * metric[None]) / 2).reshape(
        2, len(parity), 2, -1
    )
