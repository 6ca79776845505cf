"""One measurement, at the start of a window."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc.lctaux import wick
from jaxqmc.lctaux.distribution import distribution
from jaxqmc.lctaux.neighbours import draw, neighbours
from jaxqmc.lctaux.types import Params
from jaxqmc.lctaux.updates import Proposal
from jaxqmc.support.errors import InputError

SCALARS = (
    *("weight", "double_occupancy", "kinetic_up", "kinetic_down", "s_af_z", "m4"),
    *("s_af_x", "szsz_nn", "sxsx_nn"),
)


class Measurement(NamedTuple):
    """Every value is a sum Σ w O over the sample and its neighbours."""

    scalars: Array
    """`SCALARS`, then S_AF^x − S_AF^y."""
    terms: Array
    """(scalars, 3) the parts with one vertex fewer than the sample, with as many, and with one more."""
    spins: Array
    hops: Array
    """Like `spins`, from `wick.correlations`."""
    extras: dict[str, Array]


def measure(params: Params, uniform: Array, green: Array, proposal: Proposal) -> Measurement:
    near = neighbours(params, green, proposal)
    site_green, site_rows = wick.to_sites(params, green, near.rows)
    sums = near.moments.sum(1)
    zero = jnp.zeros_like(sums[0])
    quadratics = [
        (jnp.ones((), green.dtype), zero, zero),
        wick.double_occupancy(params, site_green, site_rows),
        *wick.kinetic(params, green, near.rows),
        *wick.moments(params, green, near.rows),
    ]
    constant, linear, square = (jnp.stack(column) for column in zip(*quadratics, strict=True))
    by_slot = jnp.outer(constant, sums[0]) + linear * sums[1][None] + square * sums[2][None]
    fewer, more = (jnp.where(kind[None], by_slot, 0).sum(1) for kind in (near.occupied, ~near.occupied))
    terms = jnp.stack([fewer, constant * near.stay, more], 1)
    totals = terms.sum(1)
    weight = totals[0]
    spins, hops, anisotropy = wick.correlations(params, site_green, site_rows, weight, sums[1], sums[2])
    scalars = jnp.concatenate([totals, wick.spin_sums(params, spins, weight), anisotropy[None]])
    extras = {}
    if params.distribution:
        flat = _flat(site_green), site_rows.swapaxes(1, 2).reshape(2, params.probes, -1)
        extras["magnetisation_distribution"] = distribution(params, *flat, weight, sums[1], sums[2])

    # What is too dear to sum over all the neighbours is measured on one, which stands for them all.
    slot, coefficient, step, weight = draw(uniform, near)
    x, y = site_rows[:, :, slot]
    wedge = x[:, None, :, None] * y[None, :, None, :] - y[:, None, :, None] * x[None, :, None, :]
    drawn = site_green - coefficient * wedge
    single = wick.spin_sums(params, wick.products(params, drawn, weight / 2 * drawn)[:2], weight)
    terms = jnp.concatenate([terms, jnp.where((jnp.arange(-1, 2) == step)[None], single[:, None], 0)])
    for name, function in params.functions:
        value = _real(name, function(_full_green(params, _flat(drawn))), green)
        extras |= {"drawn_weight": weight, f"user_{name}": weight * value}
    return Measurement(scalars, terms, spins, hops, extras)


def _flat(green: Array) -> Array:
    """From (spin, spin, i, j) to (2N, 2N)."""
    return green.swapaxes(1, 2).reshape(2 * green.shape[2], -1)


def _real(name: str, value: Array, like: Array) -> Array:
    if jnp.iscomplexobj(value):
        raise InputError(f"the function {name} returns complex numbers: give the two parts a function each")
    return jnp.asarray(value, like.dtype)


def _full_green(params: Params, green: Array) -> Array:
    """G[σ, i, σ', j] = ⟨c_iσ c†_jσ'⟩ from the (2N, 2N) matrix A."""
    parity = params.geometry.parity
    metric = jnp.concatenate([parity, -parity])
    return ((jnp.eye(len(metric), dtype=green.dtype) + green * metric[None]) / 2).reshape(2, len(parity), 2, -1)
