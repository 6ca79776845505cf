"""One measurement, at the start of a window.

A measurement sums over the sampled configuration and its *neighbours*, which have one vertex more or fewer, with the
weights w of `neighbours.py`. A neighbour's Green's function is A − c (x yᵀ − y xᵀ), so each observable is a polynomial
o₀ + o₁c + o₂c² in that neighbour's number c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxqmc.lctaux import wick
from jaxqmc.lctaux.distribution import distribution
from jaxqmc.lctaux.linalg import dot, fusion_barrier, materialise
from jaxqmc.lctaux.moments import Quadratic, moments
from jaxqmc.lctaux.neighbours import Neighbours, draw, neighbours
from jaxqmc.lctaux.operators import equal_time
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Params, Scalar
from jaxqmc.sampling.samples import Kind, Sample, control
from jaxqmc.support.errors import InputError

_BY_SLOT = ("weight", "double_occupancy", "interacting_double_occupancy", "kinetic_up", "kinetic_down", "s_af_z", "m4")
"""The scalars whose polynomials `measure_over` lists, in that order."""
CORRELATIONS = ("szsz", "sxsx", "density_correlation", "pair_correlation", "green_up", "green_down")
"""The arrays by displacement, in the order of `wick.by_pair`."""
DISTRIBUTION = Sample("magnetisation_distribution")


def scalar_names(params: Params) -> tuple[str, ...]:
    """The scalars that are measured: first those with a polynomial for each slot, then the sums of correlations.

    The moments of one-body operators are among the former, and for U < 0 so are those of the charge.
    """
    charge = ("s_cdw", "m4_cdw") * params.layout.attractive
    return (*_BY_SLOT, *charge, *equal_time.names(params.operators), *wick.sum_names(params))


class Measurement(NamedTuple):
    """Every value is a sum Σ w O over the sample and its neighbours."""

    terms: Float[Array, "scalars 3"]
    """The parts of each scalar with one vertex fewer than the sample, with as many, and with one more."""
    anisotropy: Scalar
    channels: wick.Channels
    hops: Float[Array, "2 n n"]
    """`wick.correlations` describes this and the two fields before it."""
    extras: dict[Sample, Array]
    """The control variates from the trial weights, and if wanted the magnetisation's distribution and the functions."""


def measure(params: Params, uniform: Scalar, green: Green, proposal: Proposal) -> Measurement:
    """Σ w O = o₀ Σ w + Σ o₁ w c + Σ o₂ w c² for every observable O: equation (25) of docs/reference/theory.md.

    `green` is A at the start of the window whose slots are in `proposal`. The random number `uniform` draws the one
    neighbour on which the user's functions are measured.
    """
    inputs = params, uniform, green, neighbours(params, green, proposal)
    if params.layout.measures_in_float32:
        return _rounded(measure_over(*_rounded(inputs, jnp.float32)), green.dtype)
    return measure_over(*inputs)


def _rounded(arrays: Any, dtype: DTypeLike) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, arrays)


def measure_over(params: Params, uniform: Scalar, green: Green, near: Neighbours) -> Measurement:
    """`measure`, with these neighbours and weights."""
    layout, flat = params.layout, wick.to_sites(params, green, near.rows)
    site_green, columns = wick.split(flat[0]), materialise(flat[1].swapaxes(0, 1)).reshape(2, 2, len(green) // 2, -1)
    sums = near.moments.sum(1)
    zero = jnp.zeros_like(sums[0])
    quadratics = [
        (jnp.ones((), green.dtype), zero, zero),
        *wick.double_occupancies(params, site_green, columns),
        *wick.kinetic(params, green, near.rows),
        *moments(params, *flat, charge=layout.attractive),
    ]
    if layout.attractive:
        for scale, (o0, o1, o2) in zip((4, 16), moments(params, *flat, charge=False), strict=True):
            quadratics.append((scale * o0, scale * o1, scale * o2))
    quadratics += equal_time.quadratics(params.operators, *flat) if params.operators else []
    constant, linear, square = (jnp.stack(column) for column in zip(*quadratics, strict=True))
    by_slot = jnp.outer(constant, sums[0]) + linear * sums[1][None] + square * sums[2][None]
    fewer, more = (jnp.where(kind[None], by_slot, 0).sum(1) for kind in (near.occupied, ~near.occupied))
    terms = jnp.stack([fewer, constant * near.stay, more], 1)
    weight = terms[0].sum()
    channels, hops, anisotropy = wick.correlations(params, site_green, columns, weight, sums[1], sums[2])
    order = jnp.concatenate([params.geometry.position, params.geometry.position + len(green) // 2])
    order_parameter = scalar_names(params).index("s_cdw" if layout.attractive else "s_af_z")
    extras = {
        control("balance"): _by_trial_weight(near, 0, quadratics[0]),
        control("second_moment"): _by_trial_weight(near, 1, quadratics[order_parameter]),
        control("fourth_moment"): _by_trial_weight(near, 1, quadratics[order_parameter + 1]) * params.n_sites**2,
    }
    if layout.distribution:
        unsorted = flat[0][order][:, order], flat[1][order].transpose(1, 2, 0)
        extras[DISTRIBUTION] = distribution(params, *unsorted, weight, sums[1], sums[2])

    # What is too expensive to sum over all the neighbours is measured on one, which stands for them all.
    pick, coefficient, weight = draw(uniform, near, quadratics[order_parameter])
    slot = pick % layout.measured_slots
    step = jnp.where(pick == 2 * layout.measured_slots, 0, jnp.where(near.occupied[slot], -1, 1))
    x, y = materialise(columns[..., slot])
    wedge = dot(jnp.stack([x, y], -1)[:, None], coefficient * jnp.stack([y, -x], 1)[None])
    drawn = fusion_barrier(site_green - wedge)
    single = wick.sums(params, wick.products(params, drawn, weight / 2 * drawn), weight)
    terms = jnp.concatenate([terms, jnp.where((jnp.arange(-1, 2) == step)[None], single[:, None], 0)])
    for name, function in layout.functions:
        value = function(_full_green(params, drawn.swapaxes(1, 2).reshape(green.shape)[order][:, order]))
        if jnp.iscomplexobj(value):
            raise InputError(f"the function {name} returns complex numbers: give the two parts a function each")
        extras |= {
            Sample("drawn_weight"): weight,
            Sample(name, Kind.FUNCTION): weight * jnp.asarray(value, green.dtype),
        }
    return Measurement(terms, anisotropy, channels, hops, extras)


def _by_trial_weight(near: Neighbours, trial: int, observable: Quadratic) -> Scalar:
    """Σ w O with one of the trial weights, less Σ w O with the measurement's. Its mean is zero."""
    (own, linear, square), (w, wc, wcc) = observable, near.trial_moments[trial]
    return own * near.trial_stay[trial] + jnp.sum(own * w + linear * wc + square * wcc)


def scalars(params: Params, measured: Measurement) -> Float[Array, " scalars"]:
    """The scalars, each summed over all neighbours. For the sums of correlations, `terms` has only the drawn one."""
    totals = measured.terms.sum(1)
    sums = wick.sums(params, measured.channels, totals[0])
    return totals.at[-len(sums) :].set(sums)


def by_displacement(params: Params, measured: Measurement, weight: Scalar) -> dict[str, Array]:
    """The `CORRELATIONS`, each averaged over the pairs of sites with one displacement."""
    geometry, matrices = params.geometry, wick.by_pair(params, measured.channels, measured.hops, weight)
    flat = jnp.pad(jnp.stack(list(matrices.values())).reshape(len(matrices), -1), ((0, 0), (0, 1)))
    means = flat[:, geometry.members].sum(-1).reshape(-1, *geometry.counts.shape) / geometry.counts[None]
    return dict(zip(CORRELATIONS, means, strict=True))


def _full_green(params: Params, green: Float[Array, "orbitals orbitals"]) -> Float[Array, "2 N 2 N"]:
    """G[σ, i, σ', j] = ⟨c_iσ c†_jσ'⟩ = (1 + AD)/2 with D = diag(η, −η): equation (8) of docs/reference/theory.md."""
    parity = params.geometry.parity
    metric = jnp.concatenate([parity, -parity])
    return ((jnp.eye(len(metric), dtype=green.dtype) + green * metric[None]) / 2).reshape(2, len(parity), 2, -1)
