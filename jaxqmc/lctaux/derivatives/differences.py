"""One measurement in the model and in its variants, with the vertices, the slots and the denominators of (24) fixed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxqmc.derivatives import slopes
from jaxqmc.lctaux.derivatives.types import Variant
from jaxqmc.lctaux.linalg import dot, log_determinant
from jaxqmc.lctaux.measurement import measure_over, scalar_names, scalars
from jaxqmc.lctaux.neighbours import Neighbours, neighbours
from jaxqmc.lctaux.propagation import green
from jaxqmc.lctaux.proposals import Proposal
from jaxqmc.lctaux.types import Green, Params, Scalar


class Product(NamedTuple):
    scattering: Float[Array, "*each r r"]
    log_weight: Float[Array, "*each"]
    """Its windows' terms in (38)."""


class MeasuringPoint(NamedTuple):
    """A configuration, seen from the start of one window. The products have an entry for each variant."""

    proposal: Proposal
    behind: Product
    ahead: Product
    time: Scalar
    """The length of the time axis."""
    counts: Float[Array, " N"]
    """The vertices on each site."""
    density: Scalar
    """Of vertices, in the range of times that is measured."""
    grain: Scalar
    """What a vertex in this window adds to that."""


def names(params: Params) -> tuple[str, ...]:
    return (*scalar_names(params), *slopes.FURTHER)


def varied(params: Params, variant: Variant) -> Params:
    """With nothing to measure but the built-in scalars."""
    return params._replace(
        **{name: getattr(variant, name) for name in ("modes", "energies", "boundary", "interaction", "shift")},
        geometry=params.geometry._replace(orbitals=variant.orbitals, site_weights=variant.site_weights),
        layout=dataclasses.replace(params.layout, distribution=False, functions=()),
    )


def differences(
    params: Params, variants: Variant, beside: Float[Array, "n n"], stop: MeasuringPoint
) -> Float[Array, "rows names"]:
    """The samples F, and for each direction their slopes (37), with ln W from (38)."""

    def look(variant: Variant, behind: Product, ahead: Product) -> tuple[Green, Neighbours, Scalar]:
        own, middle = varied(params, variant), log_determinant(behind.scattering + ahead.scattering)
        matrix = green(own, behind.scattering, ahead.scattering)
        return matrix, neighbours(own, matrix, stop.proposal), behind.log_weight + middle + ahead.log_weight

    matrices, nears, log_weight = jax.vmap(look)(variants, stop.behind, stop.ahead)
    held = Neighbours(*(x[0] for x in nears))

    def sample(variant: Variant, matrix: Green, near: Neighbours) -> Array:
        # The last moment is γ² over the denominator, and γ is the same in every variant.
        restored = held.moments[2] / jnp.where(near.moments[2] > 0, near.moments[2], 1)
        added = jnp.where(near.occupied, -1, 1) * variant.couplings[stop.proposal.slots.site[: len(near.occupied)]]
        near = near._replace(stay=held.stay, moments=near.moments * (restored * (1 + added[None]))[None])
        return _measure(varied(params, variant), matrix, near, beside, stop)

    # The model itself has the matrices of the first variant.
    rows = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), (variants, matrices, nears))
    own = {"interaction": params.interaction, "shift": params.shift, "couplings": 0}
    first = rows[0]._replace(**{name: getattr(rows[0], name).at[0].set(x) for name, x in own.items()})
    values = jax.vmap(sample)(first, *rows[1:])
    # With the constant that (1) drops, the score's mean is the derivative of ln Z.
    dropped = (variants.shift - params.shift) * params.n_sites * stop.time
    score = log_weight - log_weight[0] + dot(variants.couplings, stop.counts) - dropped
    change = values[1:] - values[:1] + jnp.outer(score, values[0])
    return jnp.concatenate([values[:1], change / variants.step[:, None]])


def _measure(
    params: Params, matrix: Green, near: Neighbours, beside: Float[Array, "n n"], stop: MeasuringPoint
) -> Float[Array, " names"]:
    """The scalars, and then `slopes.FURTHER`."""
    measured = measure_over(params, jnp.zeros_like(params.width), matrix, near)
    totals = scalars(params, measured)
    values, (fewer, _, more) = dict(zip(scalar_names(params), totals, strict=True)), measured.terms[0]
    weight, coupling = values["weight"], -params.interaction if params.layout.attractive else params.interaction
    spin, charge = weight / 8 + jnp.sum(measured.channels[::2] * beside[None], (1, 2)) / (16 * params.n_sites)
    potential = coupling * (values["interacting_double_occupancy"] - weight / 4)
    energy = values["kinetic_up"] + values["kinetic_down"] + potential
    excess = (stop.density - params.shift) * weight + stop.grain * (more - fewer) + potential
    return jnp.concatenate([totals, jnp.stack([spin, 4 * charge, energy, measured.anisotropy, excess])])
