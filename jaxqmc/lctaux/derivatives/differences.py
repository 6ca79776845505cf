"""Derivatives as difference quotients, from one configuration measured in the model and in its variants.

A variant is the model after a small step in one parameter. It is measured with the same vertices and slots as the
model, and with the same denominators in the weights w of the neighbours; see `neighbours`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.derivatives import slopes
from jaxqmc.lctaux.derivatives.types import Variant
from jaxqmc.lctaux.linalg import dot, log_determinant
from jaxqmc.lctaux.measurement import CORRELATIONS, DISTRIBUTION, by_displacement, measure_over, scalar_names, scalars
from jaxqmc.lctaux.neighbours import Neighbours, neighbours
from jaxqmc.lctaux.propagation import green
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Params, Scalar
from jaxqmc.sampling.samples import named


class Product(NamedTuple):
    """A product of windows from one end of the time axis, and its part of the configuration's weight."""

    scattering: Float[Array, "*each r r"]
    log_weight: Float[Array, "*each"]
    """The sum of its windows' terms from `propagation.extend_with_weight`."""


class MeasuringPoint(NamedTuple):
    """A configuration, seen from the start of one window. The products have an entry for each variant."""

    proposal: Proposal
    behind: Product
    ahead: Product
    time: Scalar
    """The length of the time axis."""
    counts: Float[Array, " N"]
    """The number of vertices on each site, over the whole axis."""
    density: Scalar
    """The number of vertices per site and time, in the range of times that is measured."""
    density_step: Scalar
    """What one more vertex in this window adds to that density."""


def shapes(params: Params) -> dict[str, tuple[int, ...]]:
    """The samples whose slopes are measured, in their order, each with its shape."""
    found: dict[str, tuple[int, ...]] = dict.fromkeys((*scalar_names(params), *slopes.FURTHER), ())
    if params.layout.array_slopes:
        found |= dict.fromkeys(CORRELATIONS, params.geometry.counts.shape)
        found |= {DISTRIBUTION.name: (2 * params.n_sites + 1,)} if params.layout.distribution else {}
    return found


def varied(params: Params, variant: Variant) -> Params:
    """The parameters of a variant, set to measure only what is differentiated."""
    distribution = params.layout.distribution and params.layout.array_slopes
    return params._replace(
        **{name: getattr(variant, name) for name in ("modes", "energies", "boundary", "interaction", "shift")},
        geometry=params.geometry._replace(orbitals=variant.orbitals, site_weights=variant.site_weights),
        layout=dataclasses.replace(params.layout, distribution=distribution, functions=()),
    )


def differences(
    params: Params, variants: Variant, beside: Float[Array, "n n"], point: MeasuringPoint
) -> Float[Array, "rows names"]:
    """The samples F = Σ w O at one measuring point, and their slopes along each direction.

    With W the weight of a configuration and Z the partition function, equation (37) of docs/reference/theory.md is

        ∂(Z⟨O⟩)/Z = ⟨Σ w ∂(WO)/W⟩,

    where the sum runs over the sample and its neighbours. The slope estimates the sum as

        [F′ − F + F (ln W′ − ln W)] / step.

    A prime marks the variant, and W is here the sample's own weight, from equation (38). In F′, each neighbour's w
    follows the change of its weight relative to the sample's, while the denominator of w stays fixed.

    Args:
        params: The parameters of the model.
        variants: One variant for each direction.
        beside: `Variations.beside`.
        point: The configuration.

    Returns:
        F in the first row, and a row of slopes for each direction. The columns are the entries of `shapes`.
    """

    def evaluate(variant: Variant, behind: Product, ahead: Product) -> tuple[Green, Neighbours, Scalar]:
        own, middle = varied(params, variant), log_determinant(behind.scattering + ahead.scattering)
        matrix = green(own, behind.scattering, ahead.scattering)
        return matrix, neighbours(own, matrix, point.proposal), behind.log_weight + middle + ahead.log_weight

    matrices, nears, log_weight = jax.vmap(evaluate)(variants, point.behind, point.ahead)
    in_model = Neighbours(*(x[0] for x in nears))

    def sample(variant: Variant, matrix: Green, near: Neighbours) -> Array:
        # Restore the model's denominators: w c² is γ² over the denominator, and γ is the same in every variant.
        restored = in_model.moments[2] / jnp.where(near.moments[2] > 0, near.moments[2], 1)
        added = jnp.where(near.occupied, -1, 1) * variant.couplings[point.proposal.slots.site[: len(near.occupied)]]
        near = near._replace(stay=in_model.stay, moments=near.moments * (restored * (1 + added[None]))[None])
        return _measure(varied(params, variant), matrix, near, beside, point)

    # The first variant is a step in U, which changes no matrix, so the model itself shares its matrices.
    rows = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), (variants, matrices, nears))
    own = {"interaction": params.interaction, "shift": params.shift, "couplings": 0}
    first = rows[0]._replace(**{name: getattr(rows[0], name).at[0].set(x) for name, x in own.items()})
    values = jax.vmap(sample)(first, *rows[1:])
    # The score is the change of ln W. The expansion drops the constant Nδ from H, and with that put back the score's
    # mean is the change of ln Z.
    dropped = (variants.shift - params.shift) * params.n_sites * point.time
    score = log_weight - log_weight[0] + dot(variants.couplings, point.counts) - dropped
    change = values[1:] - values[:1] + jnp.outer(score, values[0])
    return jnp.concatenate([values[:1], change / variants.step[:, None]])


def _measure(
    params: Params, matrix: Green, near: Neighbours, beside: Float[Array, "n n"], point: MeasuringPoint
) -> Float[Array, " names"]:
    """The sweep's scalars, followed by the samples of `slopes.FURTHER`, and by the entries of any arrays.

    The further ones are the spin and charge structure factors beside their peak, the energy, and two control variates
    with a mean of zero. One is the anisotropy. The other is the density of vertices less δ − U(⟨n↑n↓⟩ − ¼), by
    equation (5) of docs/reference/theory.md.
    """
    measured = measure_over(params, jnp.zeros_like(params.width), matrix, near)
    totals = scalars(params, measured)
    values, (fewer, _, more) = dict(zip(scalar_names(params), totals, strict=True)), measured.terms[0]
    weight, coupling = values["weight"], -params.interaction if params.layout.attractive else params.interaction
    spin, charge = weight / 8 + jnp.sum(measured.channels[::2] * beside[None], (1, 2)) / (16 * params.n_sites)
    potential = coupling * (values["interacting_double_occupancy"] - weight / 4)
    energy = values["kinetic_up"] + values["kinetic_down"] + potential
    excess = (point.density - params.shift) * weight + point.density_step * (more - fewer) + potential
    further = jnp.stack([spin, 4 * charge, energy, measured.anisotropy, excess])
    arrays = by_displacement(params, measured, weight).values() if params.layout.array_slopes else ()
    return jnp.concatenate([totals, further, *(x.ravel() for x in (*arrays, *named(measured.extras).values()))])
